"""From a log of outputs to the models that explain it, or to the reason why it shows no plant."""

from dataclasses import dataclass, replace

import numpy as np

from tddp_gym.errors import LearningError
from tddp_gym.validation import Array

from ..data import Episode, Trajectories
from ..data.cleaning.averaging import averaged
from ..data.cleaning.step_tests import is_step_test, with_rest_before
from .arx import peak_lag
from .excitation import MIN_EXCITATION
from .output_arx import OutputArx, fit_output_arx, refitted
from .timescale import MOST_LAGS, choose_stride, most_lags, usual_lags

FEWEST_STEPS = 30
# The inputs must make an output e¹⁵ times as likely. Chance gave up to e¹³ on 200 logs in which they had no effect.
_CLEAR_EFFECT = 15.0
# With less of their innovation independent of the outputs, the inputs count as pure feedback.
_LEAST_EXCITATION = 0.02
# The window must go on for this many lags after the inputs' strongest one, or as long again.
_LAGS_AFTER_PEAK = 12
# The static gain's sign must hold on all but one of so many draws, spread this much wider than the posterior.
_SIGN_DRAWS, _SIGN_WIDENING = 24, 2.0
# A window that shows less than this share of the inputs' effect has lost the dead time, or an echo.
_KEPT_EFFECT = 0.8
# A log is clean if its outputs are predicted to this share of a typical step.
_CLEAN = 2e-3
# This share of the longest run is held out.
_HELD_OUT = 0.25


@dataclass(frozen=True, eq=False)
class HeldOut:
    """A `model` that was fitted without the rows of `run` from `first` on."""

    model: OutputArx
    run: Episode
    first: int

    def predicted(self, horizon: int) -> Array:
        """Those rows' outputs, each from the outputs `horizon` rows before it and from the inputs in between."""
        errors = np.pad(self.model.errors(self.run), ((horizon, 0), (0, 0)))
        rows = np.arange(self.first, len(self.run.states))
        unforeseen = (
            errors[rows + horizon - lag] @ part.T for lag, part in enumerate(self.model.noise_response(horizon))
        )
        return self.run.states[rows] - sum(unforeseen)


@dataclass(frozen=True, eq=False)
class Models:
    """- `data`: what they were fitted to. A row is the mean of `stride` rows of the log.
    - `arx`: the long regression, which could choose from `lags`.
    - `step_test`: whether the log is one, and `from_rest` whether the plant is taken to have been at rest before it.
    - `held_out`: None if too little moves early in the log to hold its end out.
    """

    data: Trajectories
    stride: int
    arx: OutputArx
    lags: int
    step_test: bool
    from_rest: bool
    held_out: HeldOut | None

    @property
    def best(self) -> OutputArx:
        """The model to design on."""
        return self.arx

    @property
    def plausible(self) -> tuple[OutputArx, ...]:
        """Every model that explains the data, the best first. A controller must hold on them all."""
        return (self.arx,)

    @property
    def sizes(self) -> Array:
        """How far each signal moves in the log."""
        return self.arx.sizes

    @property
    def shows_disturbances(self) -> bool:
        steps = np.vstack([np.diff(run.states, axis=0) for run in self.data.episodes]).std(0)
        return not self.step_test and bool((np.linalg.norm(self.arx.innovation, axis=1) >= _CLEAN * steps).any())


def _require_usable(data: Trajectories) -> None:
    if data.steps < FEWEST_STEPS:
        raise LearningError(f"The data are too short: {data.steps} steps, and at least {FEWEST_STEPS} are needed.")
    signals = data.stacked()
    for name, span in zip(data.signal_names, np.ptp(signals, axis=0), strict=True):
        if not span:
            raise LearningError(
                f"{name} never changes, so the data show nothing of it. Leave it out, or move it; "
                "a step test must include a row from before the step."
            )
    if np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(signals[:, data.n_states :].T)))[0] < (10 * MIN_EXCITATION) ** 2:
        raise LearningError(
            "One input follows from another, so the data do not show the effect of each. "
            "Excite the plant with an independent random signal on every input."
        )


def _problem(arx: OutputArx, data: Trajectories, lags: int, track: bool) -> str | None:
    """Why a fit that could choose from so many `lags` does not show the plant, if it does not."""
    if arx.excitation < _LEAST_EXCITATION:
        return (
            "The inputs follow from the outputs, so the log shows the controller that ran and not the plant. "
            "Add an independent random signal to each input, or move the set point often."
        )
    silent = [name for name, effect in zip(data.signal_names, arx.effects, strict=False) if effect < _CLEAR_EFFECT]
    if len(silent) >= (1 if track else data.n_states):
        return (
            f"The data show no clear effect of the inputs on {' or '.join(silent)} within {lags * data.dt:.3g} s. "
            "Check the columns, or record more rows with a stronger input."
        )
    peak = peak_lag(arx.plant() * arx.sizes / arx.sizes[: data.n_states, None])
    if lags - peak < min(peak, _LAGS_AFTER_PEAK):
        return (
            f"The inputs take about {peak * data.dt:.3g} s to act, which is too near the longest memory that "
            f"can be fitted, {lags * data.dt:.3g} s. Record more rows, or use a longer `window` if you gave one."
        )
    return None


def _has_clear_static_gain(arx: OutputArx) -> bool:
    """Whether nearly all drawn plants end up moving the way that the likeliest does, as integral action needs."""
    p, plants = len(arx.innovation), (arx.plant(), *arx.draws(_SIGN_DRAWS, _SIGN_WIDENING))
    likeliest, *drawn = (plant[:, :, p:].sum(0) * arx.sizes[p:] for plant in plants)
    ratios = np.linalg.eigvals(np.array(drawn) @ np.linalg.pinv(likeliest)).real
    return bool(np.count_nonzero(ratios.min(1) <= 0) <= arx.outliers)


def _regression(data: Trajectories, room: int, track: bool) -> tuple[OutputArx, int]:
    """The fit, and how many lags it could choose from. The longest window is tried only if the usual one fails."""
    for lags in sorted({min(usual_lags(data), room), min(most_lags(data), room)}):
        arx = fit_output_arx(data, lags)
        if (problem := _problem(arx, data, lags, track)) is None:
            break
    else:
        raise LearningError(problem)
    if not track or _has_clear_static_gain(arx):
        return arx, lags
    # Far lags leave room for slow modes that a log this long cannot pin down, and that blur the static gain.
    for shorter in (max(lags // 2, 1), max(lags // 4, 1)):
        simpler = fit_output_arx(data, shorter)
        shows_as_much = (simpler.effects > _KEPT_EFFECT * arx.effects).all()
        if shows_as_much and _has_clear_static_gain(simpler) and not _problem(simpler, data, shorter, track):
            return simpler, shorter
    return arx, lags


def _held_out(arx: OutputArx, data: Trajectories) -> HeldOut | None:
    run = max(data.episodes, key=lambda run: run.usable_steps(0))
    first = len(run.states) - max(int(_HELD_OUT * run.usable_steps(0)), 1)
    known = replace(data, episodes=tuple(run[:first] if other is run else other for other in data.episodes))
    if not (np.ptp(known.stacked(), axis=0).all() and known.usable_steps(arx.lags) > 1):
        return None
    return HeldOut(refitted(arx, known), run, first)


def lags_within(samples: int, stride: int) -> int:
    """How many lags of means a law may have, to fit a window of `samples`."""
    return max((samples + 1) // stride - 1, 1)


def identify(data: Trajectories, samples: int, track: bool, fixed_window: bool) -> Models:
    """The models for a controller that reads up to `samples` rows. With a `fixed_window`, the data are an env's.

    It raises LearningError if the log does not show the plant.
    """
    _require_usable(data)
    step_test = not fixed_window and is_step_test(data)
    rested = with_rest_before(data, max(data.steps // 2, MOST_LAGS)) if step_test else None
    data = rested or data
    stride = 1 if fixed_window else choose_stride(data)
    data = averaged(data, stride)
    arx, lags = _regression(data, lags_within(samples, stride), track)
    return Models(data, stride, arx, lags, step_test, rested is not None, _held_out(arx, data))
