"""A Gaussian prior on an ARX model's coefficients, with its shape taken from the data.

A signal's coefficients, lag by lag, are a sum of pulses that fade. A component of the prior lets pulses of one shape
start from one lag on, ever smaller. Dead times, echoes and slow filters then each need only a component or two, and
the marginal likelihood says which. This is the multiple-kernel method of Chen, Andersen, Ljung, Chiuso and Pillonetto.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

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
# A smaller change in the logarithm of the marginal likelihood is worth no further update, and no further lag.
NEGLIGIBLE_EVIDENCE = 1.0
# The variances to start from, of the components that begin at once, of all the late ones together, and of the noise.
_FIRST_WEIGHT, _FIRST_LATE_WEIGHT, _FIRST_NOISE = 1e-1, 1e-3, 1e-2


@lru_cache(maxsize=8)
def _components(lags: int) -> tuple[Array, Array]:
    """The pulses (lags, shapes × starts), and each component's variances (starts, envelopes × onsets)."""
    since = np.subtract.outer(np.arange(lags), np.arange(lags))
    pulses = [np.tril(decay ** np.abs(since)) for decay in _PULSE_DECAYS]
    return np.hstack(pulses), np.hstack([np.tril(decay ** np.abs(2 * since)) for decay in _ENVELOPE_DECAYS])


def _covariance(variances: Array) -> Array:
    """Of one signal's coefficients, for pulses with the `variances` (shapes, starts).

    Pulses of one shape all fade alike, so what a lag shares with later ones is its own variance, faded.
    """
    lags = variances.shape[1]
    pulses = _components(lags)[0].reshape(lags, -1, lags)
    own = np.einsum("lps,ps->pl", pulses**2, variances)
    lower = np.einsum("lps,ps->ls", pulses, own)
    return lower + np.tril(lower, -1).T


@dataclass(frozen=True, eq=False)
class Prior:
    """The `covariances` of each signal's coefficients, in units of the noise's variance.

    `freedom` is how many of a target's coefficients the data then determine.
    """

    covariances: tuple[Array, ...]
    freedom: float = 0.0

    def of(self, kept: np.ndarray) -> "Prior":
        """For the regressors that a mask has `kept`."""
        masks = np.split(kept, np.cumsum([len(block) for block in self.covariances])[:-1])
        blocks = (block[np.ix_(mask, mask)] for block, mask in zip(self.covariances, masks, strict=True))
        return Prior(tuple(blocks), self.freedom)

    def opened(self, share: float) -> "Prior":
        """With every component added alike, to that `share` of each signal's mean variance."""

        def wider(block: Array) -> Array:
            broad = _covariance(np.tile(_components(len(block))[1].sum(1), (len(_PULSE_DECAYS), 1)))
            return block + share * np.trace(block) / np.trace(broad) * broad

        return Prior(tuple(map(wider, self.covariances)), self.freedom)


@dataclass(frozen=True, eq=False)
class Regression:
    """The errors of `count` rows have the scatter E'E + `rest`, where E = `projection` − `root` θ.

    θ has a column for each target, and `signal` says to which signal each of its rows belongs, in ascending order.
    The targets share one prior, each on the scale of its own noise.
    """

    root: Array
    projection: Array
    rest: Array
    count: float
    signal: np.ndarray

    @cached_property
    def blocks(self) -> list[slice]:
        edges = np.searchsorted(self.signal, np.arange(self.signal[-1] + 2))
        return list(map(slice, edges[:-1], edges[1:]))

    def _whitened(self, prior: Prior) -> tuple[Array, Array, Array]:
        """The Cholesky factors of the projection's covariance under the prior and of the likeliest noise's, and the
        projection over the first.
        """
        half = np.hstack([self.root[:, at] @ block for at, block in zip(self.blocks, prior.covariances, strict=True)])
        spread = dtrmm(1.0, self.root.T, half.T, lower=True, trans_a=True, overwrite_b=True)
        # The second term outweighs what rounding does to the first.
        spread[np.diag_indices(len(spread))] += 1 + 1e-14 * np.diag(spread)
        factor = cholesky(spread, lower=True, overwrite_a=True, check_finite=False)
        white = solve_triangular(factor, self.projection, lower=True, check_finite=False)
        return factor, np.linalg.cholesky((white.T @ white + self.rest) / self.count), white

    def evidence(self, prior: Prior) -> float:
        """The logarithm of the marginal likelihood."""
        return self._evidence(*self._whitened(prior)[:2])

    def _evidence(self, factor: Array, noise: Array) -> float:
        return float(-len(noise) * np.log(np.diag(factor)).sum() - self.count * np.log(np.diag(noise)).sum())

    def posterior(self, prior: Prior) -> tuple[Array, Array, Array]:
        """The mean of θ, and roots of the covariances of its rows and of its columns. The latter is the noise's."""
        spectra = map(np.linalg.eigh, prior.covariances)
        factor = block_diag(*(vectors * np.sqrt(np.maximum(values, 0)) for values, vectors in spectra))
        size, data = len(factor), np.hstack([self.root @ factor, self.projection])
        upper = np.asarray(np.linalg.qr(np.vstack([data, np.eye(*data.shape)]), mode="r"))
        spread = solve_triangular(upper[:size, :size], factor.T, trans="T", check_finite=False).T
        misfit = upper[size:, size:].T @ upper[size:, size:] + self.rest
        return spread @ upper[:size, size:], spread, np.linalg.cholesky(misfit / self.count)

    def likeliest_prior(self) -> Prior:
        """By MacKay's updates. Signals should be of size one."""
        (size, targets), precision = self.projection.shape, 1 / _FIRST_NOISE
        if self.count > 1.2 * size:
            # There are rows enough to start from the noise that least squares leaves.
            precision = (self.count - size) * np.trace(np.linalg.inv(self.rest)) / targets
        lags = [at.stop - at.start for at in self.blocks]
        weights = [precision * _first_weights(count) for count in lags]
        evidences, freedom = [], 0.0
        for _ in range(_UPDATES):
            variances = (each @ _components(count)[1].T for each, count in zip(weights, lags, strict=True))
            prior = Prior(tuple(map(_covariance, variances)), freedom)
            factor, noise, white = self._whitened(prior)
            evidences.append(self._evidence(factor, noise))
            if len(evidences) > 2 and np.ptp(evidences[-3:]) < NEGLIGIBLE_EVIDENCE:
                break
            root = solve_triangular(factor, self.root, lower=True, check_finite=False)
            slopes = solve_triangular(noise, white.T @ root, lower=True, check_finite=False)
            precisions = [root[:, at].T @ root[:, at] for at in self.blocks]
            weights = list(map(_updated, weights, [slopes[:, at] for at in self.blocks], precisions))
            freedom = float(sum(map(np.vdot, prior.covariances, precisions)))
        return prior


def _is_late(lags: int) -> np.ndarray:
    return np.tile(np.arange(lags), len(_ENVELOPE_DECAYS)) > 0


def _first_weights(lags: int) -> Array:
    """Return the first weights of one signal's components (shapes, envelopes × onsets)."""
    return np.tile(np.where(_is_late(lags), _FIRST_LATE_WEIGHT / lags, _FIRST_WEIGHT), (len(_PULSE_DECAYS), 1))


def _updated(weights: Array, slopes: Array, precision: Array) -> Array:
    """Each component grows by how much more it explains than it would by chance."""
    lags, (pulses, envelopes) = len(precision), _components(len(precision))
    explained = ((slopes @ pulses) ** 2).mean(0).reshape(-1, lags) @ envelopes
    by_chance = ((precision @ pulses) * pulses).sum(0).reshape(-1, lags) @ envelopes
    change = explained / (np.where(_is_late(lags), _LATE_PENALTY, 1.0) * by_chance + 1e-300)
    return weights * np.clip(change, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
