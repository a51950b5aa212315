"""How the state moves between two samples, which the cost of a step depends on.

A straight line is wrong once dt nears a time constant. Within a step the input is constant, so the rate changes only
with the state and with the delayed signals. Its dependence on them is read from the steps' mean rates, and gives the
one curve that joins two samples.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm, logm, matrix_balance

from tddp_gym.basis import gauss_rule
from tddp_gym.validation import Array

from .records import RecordLayout
from .regression import regress


@dataclass(frozen=True, eq=False)
class Interpolation:
    """x at a step's i-th Gauss point is `paths[i]` @ (x at the start; the change of x; those of the delayed signals).

    `fastest` is dt over the shortest time constant.
    """

    paths: Array
    weights: Array
    fastest: float

    @property
    def mean(self) -> Array:
        """Gives the mean of x over the step."""
        return np.tensordot(self.weights, self.paths, 1)

    def mean_square(self, Q: Array) -> Array:
        """The form that gives the mean of x'Qx over the step."""
        return np.tensordot(self.weights, self.paths.mT @ Q @ self.paths, 1)


def interpolation(layout: RecordLayout, covariance: Array) -> Interpolation:
    n, delayed = len(layout.x), len(layout.delayed_states)
    slopes = layout.dt * regress(covariance, layout.x_rate, layout.causes)
    slope, units = matrix_balance(slopes[:, :n], permute=False)
    implicit = np.eye(n) - slope / 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # A mode that dies within a step can come out with either sign, and then has no real logarithm.
        exponent = logm(np.linalg.solve(implicit, np.eye(n) + slope / 2) + 1e-9 * np.eye(n))
    generator = np.eye(3 * n, k=n)
    generator[:n, :n] = exponent.real

    # Time is in steps. The pieces are short just after an input switches, where a fast mode moves.
    edges = np.add.outer([0, *layout.switches], [0, 0.05, 0.25, 1])
    times, weights = gauss_rule(np.unique(np.minimum(edges, 1)), 4)
    times = np.append(times, 1)
    # The responses to a constant forcing, to a ramp, and to a constant that starts at each switch.
    constant, ramp = np.split(expm(times[:, None, None] * generator)[:, :n, n:], 2, axis=2)
    since = (np.maximum(times - switch, 0)[:, None, None] for switch in layout.switches)
    late = [expm(time * generator[: 2 * n, : 2 * n])[:, :n, n:] for time in since]

    shares = constant @ np.linalg.inv(constant[-1])
    gains = np.linalg.solve(units @ implicit @ constant[-1], slopes[:, n : n + len(layout.delivered_change)])
    of_states, *of_inputs = np.hsplit(gains, delayed + len(layout.u) * np.arange(len(late)))
    bends = np.concatenate([ramp @ of_states, *map(np.matmul, late, of_inputs)], axis=2)
    parts = [
        np.broadcast_to(np.eye(n), shares.shape),
        units @ shares @ np.linalg.inv(units),
        units @ (bends - shares @ bends[-1]),
    ]
    return Interpolation(np.concatenate(parts, axis=2)[:-1], weights, float(np.abs(np.linalg.eigvals(exponent)).max()))
