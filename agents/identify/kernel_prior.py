"""A Gaussian prior on a long regression's coefficients, with its shape taken from the data.

A signal's coefficients, lag by lag, are a sum of pulses that fade. A component of the prior lets pulses of one shape
start from one lag on, ever smaller. Dead times, echoes and slow filters then each need only a component or two, and
the marginal likelihood says which. This is the multiple-kernel method of Chen, Andersen, Ljung, Chiuso and Pillonetto.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.linalg.blas import dtrmm

from tddp_gym.validation import Array

# The share of a pulse that is left after a step, and that of the later pulses' size.
_PULSE_DECAYS = (0.0, 0.6, 0.85, 0.95)
_ENVELOPE_DECAYS = (0.4, 0.8, 0.93)
# There are so many late components that some fit the noise. One must explain this many times what chance would.
_LATE_PENALTY = 3.0
# MacKay's updates, and the most that one changes a weight by.
_UPDATES, _LARGEST_CHANGE = 25, 1e2
# They end early once two of them change the logarithm of the marginal likelihood by less than this.
_SETTLED = 1.0
# The weights to start from, of the components that begin at once and of all the late ones together.
_FIRST_WEIGHT, _FIRST_LATE_WEIGHT = 1e-1, 1e-3


@lru_cache(maxsize=8)
def _components(lags: int) -> tuple[Array, Array]:
    """The pulses (lags, shapes × starts), and each component's variances (starts, envelopes × onsets)."""
    since = np.subtract.outer(np.arange(lags), np.arange(lags))
    pulses = [np.tril(decay ** np.abs(since)) for decay in _PULSE_DECAYS]
    return np.hstack(pulses), np.hstack([np.tril(decay ** np.abs(2 * since)) for decay in _ENVELOPE_DECAYS])


@dataclass(frozen=True, eq=False)
class Prior:
    """The `covariance` (signals, lags, lags) of each signal's coefficients, and the `variance` of the noise.

    `freedom` is how many of the coefficients the data then determine.
    """

    covariance: Array
    variance: float
    freedom: float

    def shortened(self, lags: int) -> "Prior":
        return Prior(self.covariance[:, :lags, :lags], self.variance, self.freedom)


@dataclass(frozen=True, eq=False)
class Regression:
    """‖target − regressors θ‖² = ‖projection − root θ‖² + `rest` over `count` rows. θ runs by signal, then by lag."""

    root: Array
    projection: Array
    rest: float
    count: float

    def covariance_root(self, prior: Prior) -> Array:
        """The lower Cholesky factor of the projection's covariance under the prior."""
        size = len(self.root)
        by_signal = self.root.reshape(size, len(prior.covariance), -1).swapaxes(0, 1)
        half = (by_signal @ prior.covariance).swapaxes(0, 1).reshape(size, -1)
        spread = dtrmm(1.0, self.root.T, half.T, lower=True, trans_a=True, overwrite_b=True)
        # The second term outweighs what rounding does to the first.
        spread[np.diag_indices(size)] += prior.variance + 1e-14 * np.diag(spread)
        return cholesky(spread, lower=True, overwrite_a=True, check_finite=False)

    def evidence(self, prior: Prior, factor: Array | None = None) -> float:
        """The logarithm of the marginal likelihood. `factor` is the `covariance_root`, if that is at hand."""
        factor = self.covariance_root(prior) if factor is None else factor
        white = solve_triangular(factor, self.projection, lower=True, check_finite=False)
        misfit = white @ white + self.rest / prior.variance + (self.count - len(factor)) * np.log(prior.variance)
        return float(-misfit / 2 - np.log(np.diag(factor)).sum())

    def posterior(self, prior: Prior) -> tuple[Array, Array]:
        """The mean of θ, and a root of its covariance."""
        values, vectors = np.linalg.eigh(prior.covariance)
        factor = block_diag(*vectors * np.sqrt(np.maximum(values, 0))[:, None])
        stacked = np.vstack(
            [
                np.column_stack([self.root @ factor, self.projection]),
                np.sqrt(prior.variance) * np.eye(len(factor), len(factor) + 1),
            ]
        )
        upper = np.asarray(np.linalg.qr(stacked, mode="r"))[: len(factor)]
        spread = solve_triangular(upper[:, :-1], factor.T, trans="T", check_finite=False).T
        return spread @ upper[:, -1], spread * np.sqrt(prior.variance)


def _covariances(variances: Array) -> Array:
    """Of the coefficients, for pulses with the `variances` (signals, shapes, starts).

    Pulses of one shape all fade alike, so what a lag shares with later ones is its own variance, faded.
    """
    lags = variances.shape[-1]
    pulses = _components(lags)[0].reshape(lags, -1, lags)
    own = np.einsum("lps,gps->gpl", pulses**2, variances)
    lower = np.einsum("lps,gps->gls", pulses, own)
    return lower + np.tril(lower, -1).mT


def broad_prior(lags: int) -> Array:
    """Every component alike, scaled to variances of about one."""
    (covariance,) = _covariances(np.tile(_components(lags)[1].sum(1), (1, len(_PULSE_DECAYS), 1)))
    return covariance / np.diag(covariance).mean()


def likeliest_prior(regression: Regression, signals: int) -> Prior:
    """By MacKay's updates. Signals should be of size one."""
    size = len(regression.root)
    lags = size // signals
    pulses, envelopes = _components(lags)
    late = np.tile(np.arange(lags), len(_ENVELOPE_DECAYS)) > 0
    weights = np.tile(np.where(late, _FIRST_LATE_WEIGHT / lags, _FIRST_WEIGHT), (signals, len(_PULSE_DECAYS), 1))
    # The start is what least squares leaves, if there are rows enough for it.
    variance = regression.rest / (regression.count - size) if regression.count > 1.2 * size else 1e-2

    freedom = 0.0

    def prior() -> Prior:
        return Prior(_covariances(weights @ envelopes.T), float(variance), float(freedom))

    evidences: list[float] = []
    for _ in range(_UPDATES):
        latest = prior()
        factor = regression.covariance_root(latest)
        evidences.append(regression.evidence(latest, factor))
        if len(evidences) > 2 and np.ptp(evidences[-3:]) < _SETTLED:
            break
        root = solve_triangular(factor, regression.root, lower=True, check_finite=False)
        projection = solve_triangular(factor, regression.projection, lower=True, check_finite=False)
        by_signal = root.reshape(size, signals, lags).swapaxes(0, 1)
        slopes, precisions = projection @ by_signal, by_signal.mT @ by_signal
        explained = ((slopes @ pulses) ** 2).reshape(signals, -1, lags) @ envelopes
        by_chance = ((precisions @ pulses) * pulses).sum(1).reshape(signals, -1, lags) @ envelopes
        change = explained / (np.where(late, _LATE_PENALTY, 1.0) * by_chance + 1e-300)
        weights *= np.clip(change, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
        error = regression.projection - regression.root @ (latest.covariance @ slopes[:, :, None]).ravel()
        freedom = np.vdot(latest.covariance, precisions)
        variance = (regression.rest + error @ error) / max(regression.count - freedom, 1)
    return prior()
