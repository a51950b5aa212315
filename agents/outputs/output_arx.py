"""The ARX posterior for logs of outputs, whose structure is unknown."""

from dataclasses import dataclass, replace

import numpy as np

from agents.common.data import Episode, Trajectories
from agents.common.data.lagged import Regressors, partial_out
from agents.common.identify.arx import Arx, Moments
from agents.common.identify.kernel_prior import NEGLIGIBLE_EVIDENCE, Prior
from tddp_gym.validation import Array

# That of `Moments`.
_RESOLUTION = 1e-4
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
        """Return the errors in predicting each row's outputs from the rows before it, whichever are `known`."""
        signals = np.pad(run.signals - self.origin, ((self.lags, 0), (0, 0)), "edge")
        rows, past = len(run.states), signals[:-1].T
        by_output = (
            sum(np.convolve(signal, kernel, "valid")[-rows:] for signal, kernel in zip(past, kernels, strict=True))
            for kernels in self.plant().transpose(1, 2, 0)
        )
        predicted = np.column_stack(list(by_output))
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
        """The posterior for other data, under the same prior."""
        moments = _moments(data, self.lags, self.origin, self.sizes)
        arx = moments.posterior(self.priors, drifts=True)
        return replace(self, **vars(arx), offset=_offset(moments, arx))


def _moments(data: Trajectories, lags: int, origin: Array, sizes: Array) -> Moments:
    return Moments(data, Regressors.by_signal(range(len(sizes)), range(lags)), origin, sizes, _RESOLUTION)


def _excitation(moments: Moments) -> float:
    """See `OutputArx.excitation`."""
    signal, lag = moments.regressors.signal, moments.regressors.near
    is_input = signal >= len(moments.following)
    recent = lag < max(moments.count // (_ROWS_PER_REGRESSOR * (signal[-1] + 1)), 1)
    present = is_input & (lag == 0)

    def innovation(known: np.ndarray) -> Array:
        left = partial_out(moments.matrix, np.flatnonzero(known & ~present), np.flatnonzero(present))
        return np.linalg.cholesky(left)

    shares = np.linalg.solve(innovation(recent & is_input), innovation(recent))
    return float(np.linalg.svd(shares, compute_uv=False)[-1])


def _offset(moments: Moments, arx: Arx) -> Array:
    """The mean error of the weights alone."""
    causes, effects = np.split(moments.means * moments.units, [len(arx.mean)])
    return effects - causes @ arx.mean


def fit_output_arx(data: Trajectories, most_lags: int) -> OutputArx:
    """The posterior under the likeliest prior. No signal may be constant."""
    p, signals = data.n_states, data.stacked()
    origin, sizes = signals.mean(0), signals.std(0)
    moments = _moments(data, most_lags, origin, sizes)
    lags, priors = moments.choose_priors(moments.regressors.near, NEGLIGIBLE_EVIDENCE, jointly=False)
    excitation = _excitation(moments)
    if lags < most_lags:
        moments = _moments(data, lags, origin, sizes)
    arx = moments.posterior(priors, drifts=True)
    without_inputs = moments.regressions(jointly=False, kept=moments.regressors.signal < p)
    by_output = zip(moments.regressions(jointly=False), priors, without_inputs, strict=True)
    effects = [whole.evidence(prior) - alone.evidence(alone.likeliest_prior()) for whole, prior, alone in by_output]
    return OutputArx(
        **vars(arx),
        origin=origin,
        offset=_offset(moments, arx),
        sizes=sizes,
        effects=np.array(effects),
        excitation=excitation,
        priors=priors,
    )
