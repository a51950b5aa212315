"""From a log of outputs to the models that explain it, or to the reason why it shows no plant."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tddp_gym.errors import LearningError
from tddp_gym.validation import Array

from ..data import Episode, Trajectories
from ..data.cleaning.averaging import averaged
from ..data.cleaning.compression import Compression, dithered, find_compression
from ..data.cleaning.feedback import STEP_THE_SET_POINT
from ..data.cleaning.step_tests import has_sharp_moves, is_step_test, with_rest_before
from ..io.progress import STAGES
from .arx import peak_lag
from .excitation import MIN_EXCITATION
from .output_arx import OutputArx, fit_output_arx
from .process_model import MOST_ROWS, Paths, ProcessModel, fit_process
from .timescale import MOST_LAGS, choose_stride, most_lags, usual_lags

FEWEST_STEPS = 30
# The inputs must make an output e¹⁵ times as likely. Chance gave up to e¹³ on 200 logs in which they had no effect.
CLEAR_EFFECT = 15.0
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
# Errors below this share of a typical step are no evidence for or against a model.
_NEGLIGIBLE_ERROR = 1e-2
# The process model explains the data, and is as good as the regression, if its errors' variance is within these shares
# of the regression's. Chance alone makes up to this much deviance.
_EXPLAINS, _AS_GOOD, _BY_CHANCE = 0.2, 0.01, 10.0
# A process model that is run on the inputs and fits this well has the plant's outline.
_ROUGH_FIT = 0.75
# With so many means in the plant's dead time, they cost a controller little.
_MEANS_PER_DEAD_TIME = 10
# This share of the longest run is held out.
_HELD_OUT = 0.25


@dataclass(frozen=True, eq=False)
class HeldOut:
    """A `model` that was fitted without the rows of `run` from `first` on, and the `whole` fit with them."""

    model: OutputArx | ProcessModel
    run: Episode
    first: int
    whole: OutputArx | ProcessModel

    @cached_property
    def _errors(self) -> Array:
        return self.model.errors(self.run, self.first)

    @property
    def variances(self) -> Array:
        """Of each output's errors in those rows, one step ahead."""
        return (self._errors[self.first :] ** 2).mean(0)

    @property
    def error_ratio(self) -> float:
        """Those errors over the usual ones, as far as the whole fit has them too: the rest only says that
        the end is its most telling part. Errors that are negligible beside the outputs' steps do not count.
        """
        usual = (self.model.innovation**2).sum(1) + _NEGLIGIBLE_ERROR**2 * np.diff(self.run.states, axis=0).var(0)
        return float(np.sqrt(np.minimum(self.variances, replace(self, model=self.whole).variances) / usual).max())

    def predicted(self, horizon: int) -> Array:
        """Those rows' outputs, each from the outputs `horizon` rows before it and from the inputs in between."""
        errors, rows = np.pad(self._errors, ((horizon, 0), (0, 0))), np.arange(self.first, len(self.run.states))
        responses = enumerate(self.model.noise_response(horizon))
        return self.run.states[rows] - sum(errors[rows + horizon - lag] @ response.T for lag, response in responses)


@dataclass(frozen=True, eq=False)
class Models:
    """- `data`: what they were fitted to. A row is the mean of `stride` rows of the log.
    - `arx`: the long regression, which could choose from `lags`.
    - `process`: the low-order model, if the log allows one. It need not explain the data.
    - `plausible`: every model that does, the best first. A controller must hold on them all.
    - `held_out`: the best one's test; None if too little moves early in the log to hold its end out.
    - `step_test`: whether the log is one, and `from_rest` whether the plant is taken to have been at rest before it.
    - `whole`: with measured disturbances, the same models with those as further inputs.
    """

    data: Trajectories
    stride: int
    arx: OutputArx
    lags: int
    process: ProcessModel | None
    plausible: tuple[OutputArx | ProcessModel, ...]
    held_out: HeldOut | None
    step_test: bool
    from_rest: bool
    compressions: tuple[Compression, ...]
    whole: "Models | None" = None

    @property
    def best(self) -> OutputArx | ProcessModel:
        """The model to design on."""
        return self.plausible[0]

    @property
    def sizes(self) -> Array:
        """How far each signal moves in the log. One step's size says more than its deviation."""
        return np.ptp(self.data.stacked(), axis=0) if self.step_test else self.arx.sizes

    @property
    def shows_disturbances(self) -> bool:
        steps = np.vstack([np.diff(run.states, axis=0) for run in self.data.episodes]).std(0)
        return not self.step_test and bool((np.linalg.norm(self.arx.innovation, axis=1) >= _CLEAN * steps).any())

    @property
    def averaging_lag(self) -> float:
        """By how many seconds the models' dead times are longer than the plant's."""
        return self.data.dt * (1 - 1 / self.stride) / 2

    def in_log_time(self, paths: Paths) -> Paths:
        """Some paths of `process`, as they are for the log itself."""
        lag = self.averaging_lag
        return [[replace(path, dead_time=max(path.dead_time - lag, 0.0)) for path in row] for row in paths]

    def designing_on(self, model: OutputArx | ProcessModel) -> "Models":
        return replace(self, plausible=(model, *(other for other in self.plausible if other is not model)))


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
            + STEP_THE_SET_POINT
        )
    silent = [name for name, effect in zip(data.signal_names, arx.effects, strict=False) if effect < CLEAR_EFFECT]
    if len(silent) >= (1 if track else data.n_states):
        return (
            f"The data show no clear effect of the inputs on {' or '.join(silent)} within {lags * data.dt:.3g} s. "
            "Check the columns, or record more rows with a stronger input. In automatic, step the set point."
        )
    peak = peak_lag(arx.plant() * arx.sizes / arx.sizes[: data.n_states, None])
    if lags - peak < min(peak, _LAGS_AFTER_PEAK):
        return (
            f"The inputs take about {peak * data.dt:.3g} s to act, which is too near the longest memory that "
            f"can be fitted, {lags * data.dt:.3g} s. Record more rows, or use a longer `window` if you gave one."
        )
    return None


def _opposite_signs(arx: OutputArx, widening: float) -> int:
    """How many of the drawn plants do not end up moving the way that the likeliest does, as integral action needs."""
    p, plants = len(arx.innovation), (arx.plant(), *arx.draws(_SIGN_DRAWS, widening))
    likeliest, *drawn = (plant[:, :, p:].sum(0) * arx.sizes[p:] for plant in plants)
    ratios = np.linalg.eigvals(np.array(drawn) @ np.linalg.pinv(likeliest)).real
    return int(np.count_nonzero(ratios.min(1) <= 0))


def _has_clear_static_gain(arx: OutputArx) -> bool:
    return _opposite_signs(arx, _SIGN_WIDENING) <= 1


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


def _held_out(model: OutputArx | ProcessModel, data: Trajectories) -> HeldOut | None:
    run = max(data.episodes, key=lambda run: run.usable_steps(0))
    first = len(run.states) - max(min(int(_HELD_OUT * run.usable_steps(0)), MOST_ROWS), 1)
    known = replace(data, episodes=tuple(run[:first] if other is run else other for other in data.episodes))
    if not np.ptp(known.stacked(), axis=0).all() or first < model.first_row(run) + FEWEST_STEPS:
        return None
    return HeldOut(model.refitted(known), run, first, model)


def _shortfall(process: ProcessModel, arx: OutputArx) -> tuple[float, int]:
    """The logarithm of how much larger a variance the process model's errors are expected to have on new rows than the
    regression's, for the output where that is most; and the number of rows that say so.
    """
    runs = [(run, max(process.first_row(run), arx.first_row(run))) for run in process.data.episodes]
    rows = sum(max(len(run.states) - first, 0) for run, first in runs)
    if rows < FEWEST_STEPS // 2:
        return np.inf, rows
    floor = (_NEGLIGIBLE_ERROR * np.diff(runs[0][0].states, axis=0).std(0)) ** 2

    def expected(model: OutputArx | ProcessModel, fitted: int) -> Array:
        """Akaike's final prediction error."""
        errors = np.vstack([model.errors(run)[first:] for run, first in runs])
        return np.log((errors**2).mean(0) + floor) + 2 * model.freedom / fitted

    return float((expected(process, process.data.steps) - expected(arx, arx.steps)).max()), rows


def _ranked(
    arx: OutputArx, process: ProcessModel | None, data: Trajectories
) -> tuple[tuple[OutputArx | ProcessModel, ...], HeldOut | None]:
    """The models that explain the data, the best first, and that one's test. The simpler one wins a tie."""
    of_arx = _held_out(arx, data)
    if process is None:
        return (arx,), of_arx
    shortfall, rows = _shortfall(process, arx)
    if shortfall > _EXPLAINS + _BY_CHANCE / max(rows, 1):
        # A smooth input leaves the regression's fast response to its prior, so even a rough second opinion is needed.
        follows = min(row[0].fit for row in process.paths) > _ROUGH_FIT
        return (arx, process) if follows and not has_sharp_moves(data) else (arx,), of_arx
    of_process = _held_out(process, data)
    if of_arx is not None and of_process is not None:
        # Fewer rows were held out, so the ratio of their variances scatters more.
        by_chance = 3 * np.sqrt(_EXPLAINS / (len(of_arx.run.states) - of_arx.first))
        shortfall = max(shortfall, np.log(of_process.variances / of_arx.variances).max() - _EXPLAINS - by_chance)
    if shortfall > _AS_GOOD + _BY_CHANCE / rows:
        return (arx, process), of_arx
    return (process, arx), of_process


def lags_within(samples: int, stride: int) -> int:
    """How many lags of means a law may have, to fit a window of `samples`."""
    return max((samples + 1) // stride - 1, 1)


def identify(data: Trajectories, samples: int, track: bool, fixed_window: bool) -> Models:
    """The models for a controller that reads up to `samples` rows. With a `fixed_window`, the data are an env's.

    It raises LearningError if the log does not show the plant.
    """
    _require_usable(data)
    compressions = () if fixed_window else find_compression(data)
    inflation = max((compression.spacing for compression in compressions), default=1.0)
    step_test = not fixed_window and is_step_test(data)
    data = dithered(data, compressions)
    rested = with_rest_before(data, max(data.steps // 2, MOST_LAGS)) if step_test else None
    data, from_rest = rested or data, rested is not None

    def at_stride(stride: int) -> Models:
        means = averaged(data, stride)
        STAGES.info("Fitting the long regression to %s rows", f"{means.steps:,}")
        arx, lags = _regression(means, lags_within(samples, stride), track)
        STAGES.info("Fitting the process model")
        process = fit_process(means, from_rest, max(inflation / stride, 1.0))
        # What a linear regression explains as well is no fault of the actuator, but more than the process model has.
        if process is not None and any(process.faults) and _shortfall(process, arx)[0] > -_AS_GOOD:
            process = process.without_faults()
        return Models(
            means, stride, arx, lags, process, *_ranked(arx, process, means), step_test, from_rest, compressions
        )

    models = at_stride(1 if fixed_window else choose_stride(data))
    if track and len(models.plausible) == 1 and _opposite_signs(models.arx, 1.0) > 1:
        raise LearningError(
            "The data do not show which way the outputs end up moving when an input is held, so no set point can be "
            "held. Hold the inputs for longer at a time, or leave out `track` if the outputs only show changes."
        )
    if models.process is None or models.best is not models.process:
        return models
    # The long regression needs means for a slow tail, but they also delay the controller.
    paths = models.in_log_time(models.process.paths)
    quickest = min(path.apparent_dead_time for row in paths for path in row) / data.dt
    stride = max(int(quickest / _MEANS_PER_DEAD_TIME), -(-data.steps // MOST_ROWS))
    if stride < models.stride:
        with suppress(LearningError):
            finer = at_stride(stride)
            return finer if finer.best is finer.process else models
    return models
