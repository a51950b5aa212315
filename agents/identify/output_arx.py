"""The ARX posterior for logs of outputs, whose structure is unknown."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cholesky
from scipy.special import chdtri

from tddp_gym.validation import Array

from ..data import Episode, Trajectories
from ..data.lagged import Regressors, scatter
from .arx import Arx
from .kernel_prior import Prior, Regression, broad_prior, likeliest_prior

# No reading is trusted beyond this share of a typical step, or the rounding of a simulation would pass for dynamics.
_RESOLUTION = 1e-4
# Far lags are dropped while that lowers the logarithm of the marginal likelihood by less than this.
_NEGLIGIBLE_EVIDENCE = 1.0
# The draws allow every lag this share of the variance that the chosen prior gives its signal on average.
_OPEN_SHARE = 0.01
# A drift fades by at most this share a step, and is assumed unless the data leave it less than this chance.
# Slow modes scatter more than a normal law says, and in the draws would raise false alarms, so these take its square.
_FASTEST_DRIFT, _RULED_OUT = 0.05, 1e-3
# The rates of a drift that are tried.
_DRIFT_RATES = 16
# With fewer rows for each regressor, the outputs would explain any input.
_ROWS_PER_REGRESSOR = 8


@dataclass(frozen=True, eq=False)
class OutputArx(Arx):
    """The prediction is about the data's mean `origin`, and adds `offset`.

    - `sizes`: the signals' deviations in the data.
    - `effects`: for each output, the logarithm of how much likelier it is with the inputs than without them.
    - `excitation`: the least share of the inputs' innovation, beyond their own past, that is not feedback.
    - `priors`: each output's.
    """

    origin: Array
    offset: Array
    sizes: Array
    effects: Array
    excitation: float
    priors: tuple[Prior, ...]

    @property
    def lags(self) -> int:
        return self.regressors.reach

    @property
    def freedom(self) -> Array:
        """For each output, the effective number of parameters. Choosing the prior fits about as many again."""
        return 2 * np.array([prior.freedom for prior in self.priors])

    def first_row(self, run: Episode) -> int:
        """The first that is predicted from a whole window."""
        return max(run.lead_in + 1, self.lags)

    def errors(self, run: Episode, known: int | None = None) -> Array:
        """Those of the prediction of each row's outputs from the rows before it, whichever of them are `known`."""
        signals = np.pad(run.signals - self.origin, ((self.lags, 0), (0, 0)), "edge")
        rows = len(run.states)
        predicted = sum(signals[-rows - 1 - lag : -1 - lag] @ weights.T for lag, weights in enumerate(self.plant()))
        return signals[self.lags :, : len(self.offset)] - predicted - self.offset

    def _response(self, forces: Array) -> Array:
        """The outputs (length, p, columns) from rest, where `forces` are added to their predictions."""
        response, on_outputs = forces.copy(), self.plant()[:, :, : len(self.offset)]
        for row in range(1, len(response)):
            earlier = response[row - 1 :: -1][: self.lags]
            response[row] += (on_outputs[: len(earlier)] @ earlier).sum(0)
        return response

    def noise_response(self, length: int) -> Array:
        """The outputs (length, p, p) after a unit error of the prediction."""
        return self._response(np.pad([np.eye(len(self.offset))], ((0, length - 1), (0, 0), (0, 0))))

    def step_responses(self, length: int) -> Array:
        """The outputs (length, p, m) after a unit step of each input."""
        on_inputs = np.pad(self.plant()[:, :, len(self.offset) :], ((1, length), (0, 0), (0, 0)))
        return self._response(np.cumsum(on_inputs[:length], axis=0))

    def refitted(self, data: Trajectories) -> "OutputArx":
        """With the likeliest weights for other data, under the same prior."""
        likeliest = _likeliest(_Moments(data, self.lags, self.origin, self.sizes), self.priors, self.sizes)
        return replace(self, mean=likeliest["mean"], offset=likeliest["offset"], innovation=likeliest["innovation"])


class _Moments:
    """The scatter of [each signal at each lag; the next outputs] about its mean, with signals scaled to size one."""

    def __init__(self, data: Trajectories, lags: int, origin: Array, sizes: Array) -> None:
        self.lags, self.p, self.signals = lags, data.n_states, len(sizes)
        self.regressors = Regressors.by_signal(range(self.signals), range(lags))
        self.size = size = len(self.regressors)
        found = scatter(data, self.regressors + Regressors.by_signal(range(self.p), [-1]), origin, sizes)
        self.count, self.means, matrix = found.count, found.means, found.matrix
        now, following = lags * np.arange(self.p), size + np.arange(self.p)
        changes = matrix[now, now] + matrix[following, following] - 2 * matrix[now, following]
        blur = _RESOLUTION**2 * np.concatenate([np.repeat(changes, lags), np.zeros(size - self.p * lags), changes])
        self.matrix = matrix + np.diag(np.abs(blur) + 1e-12 * self.count)

    def regressions(self, lags: int, signals: int | None = None) -> list[Regression]:
        """One for each output, on the first `lags` of the first `signals`."""
        kept = np.add.outer(self.lags * np.arange(signals or self.signals), np.arange(lags)).ravel()
        size, kept = len(kept), np.append(kept, self.size + np.arange(self.p))
        root = cholesky(self.matrix[np.ix_(kept, kept)], check_finite=False)
        return [
            Regression(root[:size, :size], column[:size], column[size:] @ column[size:], self.count - 1)
            for column in root[:, size:].T
        ]

    def excitation(self) -> float:
        lags = np.arange(max(min(self.lags, self.count // (_ROWS_PER_REGRESSOR * self.signals)), 1))
        present = self.lags * np.arange(self.p, self.signals)

        def innovation(first_signal: int) -> Array:
            known = np.add.outer(self.lags * np.arange(first_signal, self.signals), lags)
            order = np.append(np.setdiff1d(known, present), present)
            return cholesky(self.matrix[np.ix_(order, order)], check_finite=False)[-len(present) :, -len(present) :]

        return float(np.linalg.svd(innovation(0) @ np.linalg.inv(innovation(self.p)), compute_uv=False)[-1])


def _memory(moments: _Moments, priors: list[Prior]) -> int:
    """The fewest lags that explain the data about as well as all of them."""

    def evidence(lags: int) -> float:
        pairs = zip(moments.regressions(lags), priors, strict=True)
        return sum(regression.evidence(prior.shortened(lags)) for regression, prior in pairs)

    enough = evidence(moments.lags) - _NEGLIGIBLE_EVIDENCE
    low, high = 1, moments.lags
    while high > low + 1 + high // 16:
        middle = (low + high) // 2
        if evidence(middle) >= enough:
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
    by_signal = np.column_stack([spread, mean]).reshape(signals, lags, -1)
    for rate in np.geomspace(1 / moments.count, min(4 / lags, _FASTEST_DRIFT), _DRIFT_RATES):
        # Each signal's part in the prediction of a motion that decays at this rate.
        parts = np.exp(rate * (1 + np.arange(lags))) @ by_signal
        axes, deviations, directions = np.linalg.svd(parts[:, :-1], full_matrices=False)
        kept = deviations > 1e-9 * deviations[0]
        misses = (np.eye(signals)[output] - parts[:, -1]) @ axes[:, kept] / deviations[kept]
        options.append((misses @ misses / 2 + np.log(deviations[kept]).sum(), misses, directions[kept]))
    # A drift that lasts longer than expected costs much, and one that fades sooner little, so take the slowest likely.
    likely = min(option[0] for option in options) + _NEGLIGIBLE_EVIDENCE
    _, misses, directions = next(option for option in options if option[0] <= likely)
    if misses @ misses > chdtri(signals, ruled_out):
        return mean, spread
    along = spread @ directions.T
    return mean + along @ misses, spread - along @ directions


def _likeliest(moments: _Moments, priors: tuple[Prior, ...], sizes: Array) -> dict[str, Array]:
    """The fields of an `OutputArx` that the posterior's mean gives, in the signals' own units."""
    p, regressions = moments.p, moments.regressions(moments.lags)
    posteriors = (regression.posterior(prior) for regression, prior in zip(regressions, priors, strict=True))
    means = np.array([_given_drift(*each, output, moments, _RULED_OUT)[0] for output, each in enumerate(posteriors)])
    errors = np.hstack([-means, np.eye(p)])
    return {
        "mean": means.T * sizes[:p] / sizes[moments.regressors.signal, None],
        "offset": sizes[:p] * (errors @ moments.means),
        "innovation": sizes[:p, None] * np.linalg.cholesky(errors @ moments.matrix @ errors.T / moments.count),
    }


def fit_output_arx(data: Trajectories, most_lags: int) -> OutputArx:
    """The posterior under the likeliest prior. No signal may be constant."""
    p, signals = data.n_states, data.stacked()
    origin, sizes = signals.mean(0), signals.std(0)
    moments = _Moments(data, most_lags, origin, sizes)
    long_priors = [likeliest_prior(regression, len(sizes)) for regression in moments.regressions(most_lags)]
    if (lags := _memory(moments, long_priors)) < most_lags:
        moments = _Moments(data, lags, origin, sizes)
    priors = tuple(prior.shortened(lags) for prior in long_priors)

    spreads, effects = [], []
    by_output = zip(moments.regressions(lags), moments.regressions(lags, p), priors, strict=True)
    for output, (regression, alone, prior) in enumerate(by_output):
        # The chosen prior is surer than the data: it has ruled out whatever they do not show.
        typical = np.trace(prior.covariance, axis1=1, axis2=2)[:, None, None] / lags
        wide = replace(prior, covariance=prior.covariance + _OPEN_SHARE * typical * broad_prior(lags))
        spread = _given_drift(*regression.posterior(wide), output, moments, _RULED_OUT**2)[1]
        spreads.append(spread * sizes[output] / sizes[moments.regressors.signal, None])
        effects.append(regression.evidence(prior) - alone.evidence(likeliest_prior(alone, p)))
    return OutputArx(
        regressors=moments.regressors,
        spreads=np.array(spreads),
        mixing=np.eye(p),
        steps=moments.count,
        origin=origin,
        sizes=sizes,
        effects=np.array(effects),
        excitation=moments.excitation(),
        priors=priors,
        **_likeliest(moments, priors, sizes),
    )
