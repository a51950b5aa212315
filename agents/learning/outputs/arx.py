"""The regression of the next outputs on the window, and what it leaves open."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import cholesky
from scipy.special import chdtri

from tddp_gym.validation import Array

from ...data import Trajectories
from .prior import Regression, broad_prior, likeliest_prior

_CHUNK_NUMBERS = 2_000_000
# No reading is trusted beyond this share of a typical step, or the rounding of a simulation would pass for dynamics.
_RESOLUTION = 1e-4
# Far lags are dropped while that lowers the logarithm of the marginal likelihood by less than this.
_NEGLIGIBLE_EVIDENCE = 1.0
# The draws allow every lag this share of the variance that the chosen prior gives its signal on average.
_OPEN_SHARE = 0.01
# A drift fades by at most this share a step, and is assumed unless the data leave it less than this chance.
# Slow modes scatter more than a normal law says, and in the draws would raise false alarms, so these take its square.
_FASTEST_DRIFT, _RULED_OUT = 0.05, 1e-3


@dataclass(frozen=True, eq=False)
class Arx:
    """y[k + 1] = Σ `weights`[lag] @ [y; u][k − lag] + `offset` + e, about the data's mean `origin`.

    e has the covariance `innovation` @ `innovation`'. Output i's weights scatter by `spreads`[i] @ (normal numbers).
    `sizes` are the signals' deviations in the data. `effects`[i] is the logarithm of how much likelier output i is
    with the inputs than without them. `excitation` is the least share of the inputs' news, beyond their own
    past, that is not feedback from the outputs.
    """

    weights: Array
    offset: Array
    spreads: Array
    innovation: Array
    origin: Array
    sizes: Array
    effects: Array
    excitation: float
    steps: int

    @property
    def scaled(self) -> Array:
        """The weights for signals in units of their `sizes`."""
        return self.weights * self.sizes / self.sizes[: len(self.innovation), None]

    def plant(self, draw: int | None = None, widening: float = 1.0) -> Array:
        """The likeliest weights, or drawn ones. Draws come in mirrored pairs."""
        if draw is None:
            return self.weights
        normal = np.random.default_rng(draw // 2).standard_normal((len(self.spreads), 1, 1, self.spreads.shape[-1]))
        return self.weights + (-1) ** draw * widening * np.vecdot(self.spreads, normal).swapaxes(0, 1)


class _Moments:
    """The scatter of [each signal at each lag; the next outputs] about its mean, with signals scaled to size one."""

    def __init__(self, data: Trajectories, lags: int, centre: Array, sizes: Array) -> None:
        self.lags, self.p, self.signals = lags, data.n_states, len(sizes)
        self.size = size = lags * self.signals
        sums, chunk = np.zeros((size + self.p + 1,) * 2), max(_CHUNK_NUMBERS // size, 1)
        for run in data.episodes:
            for first in range(max(run.lead_in, lags - 1), len(run.states) - 1, chunk):
                span = slice(first - lags + 1, first + chunk + 1)
                rows = (np.hstack([run.states[span], run.inputs[span]]) - centre) / sizes
                windows = sliding_window_view(rows[:-1], lags, axis=0)[:, :, ::-1].reshape(-1, size)
                table = np.column_stack([windows, rows[lags:, : self.p], np.ones(len(windows))])
                sums += table.T @ table
        self.count, self.means = sums[-1, -1], sums[-1, :-1] / sums[-1, -1]
        self.scatter = sums[:-1, :-1] - np.outer(sums[-1, :-1], self.means)
        now, following = lags * np.arange(self.p), size + np.arange(self.p)
        changes = self.scatter[now, now] + self.scatter[following, following] - 2 * self.scatter[now, following]
        blur = _RESOLUTION**2 * np.concatenate([np.repeat(changes, lags), np.zeros(size - self.p * lags), changes])
        self.scatter += np.diag(np.abs(blur) + 1e-12 * self.count)

    def regressions(self, lags: int, signals: int | None = None) -> list[Regression]:
        """One for each output, on the first `lags` of the first `signals`."""
        kept = np.add.outer(self.lags * np.arange(signals or self.signals), np.arange(lags)).ravel()
        size, kept = len(kept), np.append(kept, self.size + np.arange(self.p))
        root = cholesky(self.scatter[np.ix_(kept, kept)], check_finite=False)
        return [
            Regression(root[:size, :size], column[:size], column[size:] @ column[size:], self.count - 1)
            for column in root[:, size:].T
        ]

    def excitation(self) -> float:
        # With nearly as many regressors as rows, the outputs would explain any input.
        lags = np.arange(max(min(self.lags, int(self.count) // (8 * self.signals)), 1))
        present = self.lags * np.arange(self.p, self.signals)

        def news(first: int) -> Array:
            known = np.add.outer(self.lags * np.arange(first, self.signals), lags)
            order = np.append(np.setdiff1d(known, present), present)
            return cholesky(self.scatter[np.ix_(order, order)], check_finite=False)[-len(present) :, -len(present) :]

        return float(np.linalg.svd(news(0) @ np.linalg.inv(news(self.p)), compute_uv=False)[-1])


def _evidence(regressions: list[Regression], priors: list[tuple[Array, float]], lags: int) -> float:
    pairs = zip(regressions, priors, strict=True)
    return sum(regression.solved(prior[:, :lags, :lags], variance)[2] for regression, (prior, variance) in pairs)


def _memory(moments: _Moments, priors: list[tuple[Array, float]]) -> int:
    """The fewest lags that explain the data about as well as all of them."""
    enough = _evidence(moments.regressions(moments.lags), priors, moments.lags) - _NEGLIGIBLE_EVIDENCE
    low, high = 1, moments.lags
    while high > low + 1 + high // 16:
        middle = (low + high) // 2
        if _evidence(moments.regressions(middle), priors, middle) >= enough:
            high = middle
        else:
            low = middle
    return high


def _given_drift(mean: Array, spread: Array, output: int, moments: _Moments, ruled_out: float) -> tuple[Array, Array]:
    """An output's posterior, given that one slow and stable mode is a disturbance's alone, unless that is ruled out.

    A drifting load is a factor that the weights of all signals share. Left to chance, its copies differ a little, which
    reads as a slow pole and zero of the plant, often unstable ones, and leaves the static gain open even in sign.
    """
    signals, lags, options = moments.signals, moments.lags, []
    for rate in np.geomspace(1 / moments.count, min(4 / lags, _FASTEST_DRIFT), 16):
        # Each signal's part in the prediction of a motion that decays at this rate.
        rows = np.kron(np.eye(signals), np.exp(rate * (1 + np.arange(lags))))
        axes, scatter, directions = np.linalg.svd(rows @ spread, full_matrices=False)
        kept = scatter > 1e-9 * scatter[0]
        misses = (np.eye(signals)[output] - rows @ mean) @ axes[:, kept] / scatter[kept]
        options.append((misses @ misses / 2 + np.log(scatter[kept]).sum(), misses, directions[kept]))
    # A drift that lasts longer than expected costs much, and one that fades sooner little, so take the slowest likely.
    likely = min(option[0] for option in options) + _NEGLIGIBLE_EVIDENCE
    _, misses, directions = next(option for option in options if option[0] <= likely)
    if misses @ misses > chdtri(signals, ruled_out):
        return mean, spread
    along = spread @ directions.T
    return mean + along @ misses, spread - along @ directions


def fit_arx(data: Trajectories, most_lags: int) -> Arx:
    """The posterior under the likeliest prior. No signal may be constant."""
    p, signals = data.n_states, data.stacked()
    centre, sizes = signals.mean(0), signals.std(0)
    moments = _Moments(data, most_lags, centre, sizes)
    priors = [likeliest_prior(regression, len(sizes)) for regression in moments.regressions(most_lags)]
    if (lags := _memory(moments, priors)) < most_lags:
        moments = _Moments(data, lags, centre, sizes)

    means: list[Array] = []
    spreads, effects = [], []
    for regression, alone, (prior, variance) in zip(
        moments.regressions(lags), moments.regressions(lags, p), priors, strict=True
    ):
        prior = prior[:, :lags, :lags]
        # The chosen prior is surer than the data: it has ruled out whatever they do not show.
        typical = np.trace(prior, axis1=1, axis2=2)[:, None, None] / lags
        wide = regression.posterior(prior + _OPEN_SHARE * typical * broad_prior(lags), variance)
        spreads.append(_given_drift(*wide, len(means), moments, _RULED_OUT**2)[1])
        means.append(_given_drift(*regression.posterior(prior, variance), len(means), moments, _RULED_OUT)[0])
        effects.append(regression.solved(prior, variance)[2] - alone.solved(*likeliest_prior(alone, p))[2])
    errors = np.hstack([-np.array(means), np.eye(p)])
    innovation = sizes[:p, None] * np.linalg.cholesky(errors @ moments.scatter @ errors.T / moments.count)
    scale = sizes[:p, None] / sizes
    return Arx(
        weights=np.reshape(means, (p, -1, lags)).transpose(2, 0, 1) * scale,
        offset=sizes[:p] * (errors @ moments.means),
        spreads=np.reshape(spreads, (p, len(sizes), lags, -1)).swapaxes(1, 2) * scale[:, None, :, None],
        innovation=innovation,
        origin=centre,
        sizes=sizes,
        effects=np.array(effects),
        excitation=moments.excitation(),
        steps=int(moments.count),
    )
