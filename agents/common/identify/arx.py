"""The posterior of an ARX model: every linear plant that the data leave possible.

The next states or outputs are regressed on earlier ones and on the inputs. With enough memory that holds for any
hidden lag, dead time, filter or coloured disturbance, and in closed loop too. What makes so long a memory affordable
is the prior of `kernel_prior.py`. `state_arx.py` and `output_arx.py` choose the regressors for their kinds of log.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.linalg import block_diag, cholesky

from tddp_gym.validation import Array

from ..data import Trajectories
from ..data.lagged import Regressors, scatter
from .drift import RULED_OUT, given_drift
from .kernel_prior import Prior, Regression

# The chosen prior is surer than the data: it has ruled out whatever they do not show. So the draws allow every lag
# this share of the variance that it gives its signal on average.
_OPEN_SHARE = 0.01


def peak_lag(plant: Array) -> int:
    """The lag at which the inputs tell most, which is a little beyond the dead time. Signals should be of size one."""
    return int(np.abs(plant[:, :, plant.shape[1] :]).sum(axis=(1, 2)).argmax())


@dataclass(frozen=True, eq=False)
class Arx:
    """x[k + 1] = coefficients' regressors[k] + e[k + 1], with the operating point taken out.

    e has the covariance `innovation` @ `innovation`'. The coefficients are `mean` + D @ `mixing`', where column i of D
    is `spreads`[i] times standard normal numbers. One spread may serve for all columns. `steps` were fitted.
    """

    # The disturbances' modes are among the plant's.
    has_drifts: ClassVar[bool] = True

    regressors: Regressors
    mean: Array
    spreads: Array
    mixing: Array
    innovation: Array
    steps: int

    def _weights(self, coefficients: Array) -> Array:
        return self.regressors.weights(coefficients, self.regressors.signal.max() + 1)

    def plant(self) -> Array:
        """The likeliest weights (lags, n, n + m) of [x; u] at k − lag in x[k + 1]."""
        return self._weights(self.mean)

    def extremes(self) -> list[Array]:
        """A normal posterior has no edge."""
        return []

    def noise_gains(self, angles: Array) -> Array:
        """The frequency response (angles, n, n) of x in open loop to white errors of size one."""
        plant, n = self.plant(), len(self.innovation)
        waves = np.exp(-1j * np.outer(angles, 1 + np.arange(len(plant))))
        return np.linalg.solve(np.eye(n) - np.tensordot(waves, plant[:, :, :n], 1), self.innovation[None])

    def draws(self, count: int, widening: float = 1.0) -> Iterator[Array]:
        """Other possible weights, in mirrored pairs, spread `widening` times as far as the posterior."""
        for pair in range(count // 2):
            normal = np.random.default_rng(pair).standard_normal(self.mean.shape)
            deviation = widening * (self.spreads @ normal.T[:, :, None])[:, :, 0].T @ self.mixing.T
            yield self._weights(self.mean + deviation)
            yield self._weights(self.mean - deviation)


class Moments:
    """The scatter of [the `regressors`; the next states] about its mean, with the signals in units of their `sizes`.

    No reading is trusted beyond the share `resolution` of a typical step, or the rounding of a simulation would pass
    for dynamics. That adds the variances `blur` to the states. `produced` is that of `scatter`.
    """

    def __init__(
        self,
        data: Trajectories,
        regressors: Regressors,
        origin: Array,
        sizes: Array,
        resolution: float,
        produced: int = 1,
    ) -> None:
        n, self.regressors = data.n_states, regressors
        columns = regressors + Regressors.by_signal(range(n), [-1])
        self.units = sizes[columns.signal]
        found = scatter(data, columns, origin, sizes, produced)
        self.count, self.means, matrix = found.count, found.means, found.matrix
        now, self.following = np.flatnonzero(regressors.near == 0)[:n], len(regressors) + np.arange(n)
        variances = np.diag(matrix)
        changes = variances[now] + variances[self.following] - 2 * matrix[now, self.following]
        blur = resolution**2 * np.abs(changes) / max(self.count, 1)
        self.blur = blur * sizes[:n] ** 2
        by_column = np.pad(blur, (0, data.n_inputs))[columns.signal] / columns.widths
        self.matrix = matrix + np.diag(self.count * (by_column + 1e-12))

    def regressions(self, jointly: bool, kept: np.ndarray | None = None) -> list[Regression]:
        """One for all states, or one for each, on the regressors that a mask has `kept`."""
        causes = np.arange(len(self.regressors)) if kept is None else np.flatnonzero(kept)
        size, order = len(causes), np.append(causes, self.following)
        root = cholesky(self.matrix[np.ix_(order, order)], check_finite=False)
        groups = np.hsplit(root[:, size:], 1 if jointly else len(self.following))
        signal = self.regressors.signal[causes]
        return [
            Regression(root[:size, :size], each[:size], each[size:].T @ each[size:], self.count - 1, signal)
            for each in groups
        ]

    def choose_priors(self, distance: np.ndarray, price: float, jointly: bool) -> tuple[int, tuple[Prior, ...]]:
        """The least bound on the regressors' `distance` that loses less than `price` of the logarithm of the marginal
        likelihood, and the likeliest priors within it.
        """
        priors = [regression.likeliest_prior() for regression in self.regressions(jointly)]

        def evidence(memory: int) -> float:
            pairs = zip(self.regressions(jointly, distance < memory), priors, strict=True)
            return sum(regression.evidence(prior.of(distance < memory)) for regression, prior in pairs)

        low, high = 0, int(distance.max()) + 1
        enough = evidence(high) - price
        while high > low + 1 + high // 16:
            middle = (low + high) // 2
            if evidence(middle) >= enough:
                high = middle
            else:
                low = middle
        return high, tuple(prior.of(distance < high) for prior in priors)

    def posterior(self, priors: Sequence[Prior], drifts: bool = False) -> Arx:
        """Under one prior for all states, or one for each. Only the latter can allow for `drifts`."""
        parts = []
        for index, (regression, prior) in enumerate(zip(self.regressions(len(priors) == 1), priors, strict=True)):
            mean, spread, noise = regression.posterior(prior)
            wide_mean, wide, _ = regression.posterior(prior.opened(_OPEN_SHARE))
            if drifts:
                place = index, self.regressors.reach, self.count
                mean = given_drift(mean, spread * noise, *place, RULED_OUT)[0]
                # Slow modes scatter more than a normal distribution says, and in the draws would raise false alarms.
                wide = given_drift(wide_mean, wide * noise, *place, RULED_OUT**2)[1] / noise
            parts.append((mean, wide, noise))
        means, spreads, noises = zip(*parts, strict=True)
        mean, (causes, effects) = np.hstack(means), np.split(self.units[:, None], [len(self.regressors)])
        errors = np.vstack([-mean, np.eye(len(effects))])
        return Arx(
            self.regressors,
            mean * effects.T / causes,
            spreads=np.array(spreads) / causes,
            mixing=effects * block_diag(*noises),
            innovation=effects * np.linalg.cholesky(errors.T @ self.matrix @ errors / self.count),
            steps=self.count,
        )
