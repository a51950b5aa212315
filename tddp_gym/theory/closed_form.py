"""The optimal gain in closed form, for a plant whose delayed part the input does not reach."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm, solve_continuous_are

from .. import validation
from ..errors import InvalidInputError
from ..system import DelaySystem
from ..validation import Array


@dataclass(frozen=True, eq=False)
class CascadeGain:
    """K0, and K1(θ) = Σᵢ output · e^{generator (θ + τᵢ)} · sourcesᵢ over the delays with τᵢ ≥ −θ."""

    K0: Array
    output: Array
    generator: Array
    sources: Array
    delays: tuple[float, ...]

    def K1(self, theta: ArrayLike) -> Array:
        elapsed = np.add.outer(theta, self.delays)[..., None, None]
        flows = (elapsed >= 0) * expm(np.maximum(elapsed, 0) * self.generator)
        return self.output @ (flows @ self.sources).sum(-3)


def cascade_gain(system: DelaySystem, Q: ArrayLike, R: ArrayLike, n_controlled: int) -> CascadeGain:
    """The optimum when x = (w, y), where w ignores y and u, and the last `n_controlled` states y have no delay.

    The rows of P2 that belong to y vanish. The paper's equations then leave a Riccati equation for P_yy,
    the flow P1_y(θ) = e^{Ac'(θ + τ)} P_yw Ad_ww with Ac = A_yy − B_y K_y, and the linear equation

        Ac' P_yw + P_yw A_ww + e^{Ac' τ} P_yw Ad_ww + P_yy A_yw + Q_yw = 0.
    """
    n = system.n_states
    Q, R = validation.cost_weights(Q, R, n, system.n_inputs)
    w, y = slice(n - n_controlled), slice(n - n_controlled, n)
    A, Ad, B = system.A, system.delay_matrices, system.input_matrices.sum(0)
    if A[w, y].any() or B[w].any() or Ad[:, y].any() or Ad[:, :, y].any() or any(system.input_delays):
        raise InvalidInputError("The closed form needs a plant whose delayed part the input does not reach.")
    P_yy = solve_continuous_are(A[y, y], B[y], Q[y, y], R)
    output = np.linalg.solve(R, B[y].T)
    generator = (A[y, y] - B[y] @ output @ P_yy).T
    operator = np.kron(generator, np.eye(w.stop)) + np.kron(np.eye(n_controlled), A[w, w].T)
    for tau, matrix in zip(system.delays, Ad, strict=True):
        operator += np.kron(expm(generator * tau), matrix[w, w].T)
    P_yw = np.linalg.solve(operator, -(P_yy @ A[y, w] + Q[y, w]).ravel()).reshape(n_controlled, -1)
    return CascadeGain(output @ np.hstack([P_yw, P_yy]), output, generator, P_yw @ Ad[:, w], system.delays)
