"""A plant with its noise and its cost: the best controller, and how far another is from it."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are, solve_discrete_lyapunov

from agents.logs.deploy.controller import Controller
from tddp_gym.theory.riccati import discrete_riccati
from tddp_gym.validation import Array

from .plant import Plant


@dataclass(frozen=True, eq=False)
class NoisyPlant(Plant):
    """x⁺ = Ax + Bu + Gw and y = Cx + Dw, for white w with no entry in both. A step costs [x; u]' cost [x; u]."""

    G: Array
    D: Array
    cost: Array

    def regulator(self) -> tuple[Array, Array]:
        """The value and the gain of the best controller that sees all of x."""
        size = len(self.A)
        Q, R, cross = self.cost[:size, :size], self.cost[size:, size:], self.cost[:size, size:]
        try:
            P = solve_discrete_are(self.A, self.B, Q, R, s=cross, balanced=False)
        except ValueError:
            # SciPy cannot always order the many eigenvalues at zero that a dead time brings. Doubling needs no order.
            P = discrete_riccati(np.hstack([self.A, self.B]), self.cost)
        return P, np.linalg.solve(R + self.B.T @ P @ self.B, self.B.T @ P @ self.A + cross.T)

    def kalman_filter(self, input_variance: float = 0.0) -> tuple[Array, Array]:
        """The covariance of its errors after a reading, and its gain. It may also allow for noise at the inputs."""
        C, W, V = self.C, self.G @ self.G.T + input_variance * self.B @ self.B.T, self.D @ self.D.T
        before = solve_discrete_are(self.A.T, C.T, W, V, balanced=False)
        gain = np.linalg.solve(C @ before @ C.T + V, C @ before).T
        return before - gain @ C @ before, gain

    def run(
        self, test: Array, pushes: Array, errors: Array, gains: tuple[Array, Array] | None, dead_band: float = 0.0
    ) -> tuple[Array, Array, Array]:
        """The states, readings and commands from rest, under a `test` input, `pushes` on x and the sensors' `errors`.

        `gains` are those of a regulator and a Kalman filter, which close the loop as a real one would: on the readings.
        """
        states, readings, commands = np.zeros(pushes.shape), errors.copy(), test[: len(pushes)].copy()
        state, estimate = np.zeros((2, len(self.A)))
        for row, (push, reading, u) in enumerate(zip(pushes, readings, commands, strict=True)):
            states[row] = state
            reading += self.C @ state
            if gains is not None:
                estimate += gains[1] @ (reading - self.C @ estimate)
                u -= gains[0] @ estimate
                estimate = self.A @ estimate + self.B @ u
            state = self.A @ state + self.B @ (u - np.clip(u, -dead_band, dead_band) if dead_band else u) + push
        return states, readings, commands

    def _closed_loop(self, controller: Controller) -> tuple[Array, Array, Array] | None:
        """The next state from the loop's own, that from w, and the cost on both. None if the loop is unstable."""
        (p, n), m = self.C.shape, self.B.shape[1]
        later = np.pad(controller.weights[1:], ((0, 1), (0, 0), (0, 0))).reshape(-1, p + m)
        x, memory, w = np.split(np.eye(n + len(later) + self.G.shape[1]), [n, n + len(later)])
        y = self.C @ x + self.D @ w
        u = memory[:m] + controller.weights[0, :, :p] @ y
        remembered = np.eye(len(later), k=m) @ memory + later @ np.vstack([y, u])
        A, G = np.hsplit(np.vstack([self.A @ x + self.B @ u + self.G @ w, remembered]), [n + len(later)])
        signals = np.vstack([x, u])
        return (A, G, signals.T @ self.cost @ signals) if np.abs(np.linalg.eigvals(A)).max() < 1 else None

    def steady_excess(self, controller: Controller) -> float:
        """Of the mean cost over that of the Kalman filter and regulator; infinite for an unstable loop."""
        if (loop := self._closed_loop(controller)) is None:
            return np.inf
        (A, G, cost), (P, K), size = loop, self.regulator(), len(self.A)
        curvature = self.cost[size:, size:] + self.B.T @ P @ self.B
        best = np.vdot(P, self.G @ self.G.T) + np.vdot(K.T @ curvature @ K, self.kalman_filter()[0])
        return float(np.vdot(cost, block_diag(solve_discrete_lyapunov(A, G @ G.T), np.eye(G.shape[1]))) / best - 1)

    def excess_from(self, controller: Controller, states: Array, inputs: Array) -> float:
        """Of the cost of the decay from the `states` of a run, with the noise off; infinite for an unstable loop."""
        if (loop := self._closed_loop(controller)) is None:
            return np.inf
        (A, _, cost), weights, size = loop, controller.weights, len(self.A)
        signals, rows = np.hstack([states @ self.C.T, inputs]), np.arange(len(weights), len(states))
        # Block i of the controller's memory is what the past adds to the input i steps ahead.
        memory = np.zeros((len(rows), *weights.shape[:2]))
        for lag in range(1, len(weights)):
            memory[:, :-lag] += np.tensordot(signals[rows - lag], weights[lag:], (1, 2))
        spread = np.cov(np.hstack([states[rows], memory.reshape(len(rows), -1)]).T)
        value = solve_discrete_lyapunov(A.T, cost[: len(A), : len(A)])
        return float(np.vdot(value, spread) / np.vdot(self.regulator()[0], spread[:size, :size]) - 1)
