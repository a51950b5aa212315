"""A process model for each output of a log, with the others that the log leaves possible."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.ndimage import uniform_filter1d

from agents.common.analysis.filters import filtered
from agents.common.analysis.process import Process, plant_of
from agents.common.data import Episode, Trajectories
from agents.common.data.step_tests import is_switched
from tddp_gym.validation import Array

from .prediction_error import SHORTEST_LAG, Fit, Record, Run
from .structures import PLAUSIBLE, covariance, extremes, first_guesses, fit_structures

Paths = list[list[Process]]
"""For each output, the path from each input."""

# These bound the time. A few parameters need no more rows.
MOST_ROWS, _MOST_RUNS, MOST_PATHS = 3_000, 4, 9
# A shorter run shows little but its own start.
_FEWEST_ROWS = 25
# The dead time may turn out this many times its first guess.
_LATER = 1.3
# No reading is trusted beyond this share of a typical step.
_RESOLUTION = 1e-3
# An input that changes in more than this share of the rows may also move between them.
_MOVING = 0.5
# A plant that is not stable is run on its inputs for about this share of the log at a time.
_UNSTABLE_HORIZON = 0.05
# Any plant is also run for so many of its settling times at a time, so that a drift does not hide a sound model.
_DRIFT_TIMES = (0.5, 2.0)


@dataclass(frozen=True, eq=False)
class _Output:
    """The `fits` of several structures to a `record`, the best first. `inflation` rows' errors count as one."""

    record: Record
    fits: list[Fit]
    inflation: float = 1.0

    @property
    def best(self) -> Fit:
        return self.fits[0]

    @cached_property
    def extremes(self) -> tuple[Fit, ...]:
        return tuple(extremes(self.record, self.fits, self.inflation))

    @cached_property
    def _spread(self) -> Array:
        return np.linalg.cholesky(self.inflation * covariance(self.record, self.best))

    def drawn(self, random: np.random.Generator, widening: float) -> Iterator[Fit]:
        """A mirrored pair from the normal approximation to the posterior, pulled in where that is too wide."""
        candidate = self.best.candidate
        normal = widening * random.standard_normal(len(self._spread))
        change, of_numerators = self._spread @ normal, widening * random.standard_normal(len(self.best.gram))
        limit = self.best.deviance + self.inflation * (normal @ normal + PLAUSIBLE / 2)
        for sign in (1, -1):
            vectors = (candidate.vector + sign * share * change for share in (1, 0.5, 0.25))
            fits = (self.record.fitted(candidate.at(np.clip(each, *self.record.bounds(candidate)))) for each in vectors)
            fit = next((fit for fit in fits if fit.deviance < limit), self.best)
            root = np.linalg.cholesky(fit.gram / (self.inflation * fit.variance))
            yield replace(fit, numerators=fit.numerators + sign * np.linalg.solve(root.T, of_numerators))

    def noise_model(self) -> tuple[Array, Array]:
        """The numerator and denominator from the errors to the output."""
        drift, C = self.best.candidate.noise_filter()
        A = np.poly(np.exp(self.best.candidate.paths[0].poles)).real
        return C, np.convolve(np.convolve(A, drift), self.record.whitening)

    def share_explained(self) -> float:
        """See `Process.fit`."""
        best, record = self.best, replace(self.record, whitening=np.ones(1))
        outputs = np.concatenate([run.output[run.first :] for run in record.runs])
        response, shares = max(5, *(path.settling_time for path in best.processes(1.0))), []
        # The filter takes what changes more slowly than over so many steps for a drift.
        for steps in np.minimum(response * np.array(_DRIFT_TIMES), record.longest / 10):
            drifting = replace(best.candidate, noise=(-math.log(steps), -math.log(1e2 * record.longest)))
            with_inputs, without = (
                self.record.errors(replace(best, candidate=drifting, numerators=share * best.numerators))
                for share in (1, 0)
            )
            # Means over half the response leave little of the sensor's noise.
            width = round(min(response / 2, steps))
            shares.append(uniform_filter1d(with_inputs, width).std() / uniform_filter1d(without, width).std())
        horizon = (_UNSTABLE_HORIZON if best.candidate.paths[0].slow else 1e2) * record.longest
        calm = replace(best.candidate, noise=(-math.log(horizon), 2.0))
        shares.append(record.errors(replace(best, candidate=calm)).std() / outputs.std())
        return max(1 - float(min(shares)), 0.0)


@dataclass(frozen=True, eq=False)
class ProcessModel:
    """The fits to `data`, which may be a part of the log. Its plants are for the period of those data.

    If the inputs move `between_rows`, the log may show a dead time that is off by half a step. And if the rows are
    means, it shows a quick lag that the plant does not have. `rivals` are further plants that the data leave possible.
    """

    data: Trajectories
    outputs: tuple[_Output, ...]
    between_rows: bool
    rivals: tuple[Paths, ...] = ()

    def _paths(self, fits: list[Fit]) -> Paths:
        return [fit.processes(self.data.dt) for fit in fits]

    @cached_property
    def paths(self) -> Paths:
        """The likeliest."""
        names, p = self.data.signal_names, self.data.n_states
        return [
            [
                replace(path, fit=output.share_explained(), output=name, input=source)
                for path, source in zip(row, names[p:], strict=True)
            ]
            for row, output, name in zip(
                self._paths([output.best for output in self.outputs]), self.outputs, names, strict=False
            )
        ]

    @cached_property
    def extreme_paths(self) -> list[Paths]:
        """Return the plants at the edge of what explains the data. A controller must hold on every one."""
        found = [
            [*self.paths[:index], fit.processes(self.data.dt), *self.paths[index + 1 :]]
            for index, output in enumerate(self.outputs)
            for fit in output.extremes
        ]
        if self.between_rows:
            found += _half_a_row_off(self.paths, self.data.dt)
        return [*found, *self.rivals]

    def drawn_paths(self, count: int, widening: float = 1.0) -> Iterator[Paths]:
        """From the posterior of the likeliest structure, spread `widening` times as far."""
        for pair in range(count // 2):
            if (pair, widening) not in self._drawn:
                random = np.random.default_rng(pair)
                mirrored = zip(*(list(output.drawn(random, widening)) for output in self.outputs), strict=True)
                self._drawn[pair, widening] = [self._paths(list(fits)) for fits in mirrored]
            yield from self._drawn[pair, widening]

    @cached_property
    def _drawn(self) -> dict[tuple[int, float], list[Paths]]:
        """The design, the verdict and the figure all ask for the same draws."""
        return {}

    @property
    def has_drifts(self) -> bool:
        """Each output has an integrator of its own, though one input may be all that drives them."""
        return len(self.outputs) > 1

    @property
    def least_fit(self) -> float:
        return min(row[0].fit for row in self.paths)

    @property
    def steps(self) -> int:
        return self.data.steps

    @property
    def innovation(self) -> Array:
        return np.diag([math.sqrt(output.best.variance) for output in self.outputs])

    @property
    def freedom(self) -> Array:
        """For each output, the number of parameters."""
        return np.array([output.best.candidate.size + len(output.record.whitening) - 1 for output in self.outputs])

    def first_row(self, run: Episode) -> int:
        """The first that is predicted."""
        return max(_run(run, index, output.record).first for index, output in enumerate(self.outputs))

    def plant(self) -> Array:
        return plant_of(self.paths, self.data.dt)

    def draws(self, count: int, widening: float = 1.0) -> Iterator[Array]:
        return (plant_of(paths, self.data.dt) for paths in self.drawn_paths(count, widening))

    def extremes(self) -> list[Array]:
        return [plant_of(paths, self.data.dt) for paths in self.extreme_paths]

    def noise_gains(self, angles: Array) -> Array:
        delay, models = np.exp(-1j * angles), [output.noise_model() for output in self.outputs]
        gains = np.transpose([polyval(delay, above) / polyval(delay, below) for above, below in models])
        return gains[:, :, None] * self.innovation

    def noise_response(self, length: int) -> Array:
        pulses = np.transpose([filtered(*output.noise_model(), np.eye(1, length)[0]) for output in self.outputs])
        return pulses[:, :, None] * np.eye(len(self.outputs))

    def errors(self, run: Episode, known: int | None = None) -> Array:
        """As `OutputArx.errors`, and zero before `first_row`. The run's start is fitted to the rows before `known`."""
        errors = np.zeros(run.states.shape)
        for index, output in enumerate(self.outputs):
            own = _run(run, index, output.record)
            record = replace(output.record, runs=(own,))
            errors[own.first :, index] = record.errors(output.best, known and known - own.first)
        return errors

    def refitted(self, data: Trajectories) -> "ProcessModel":
        """With the likeliest parameters for other data, in the same structure."""
        outputs, data = [], _liveliest(data)
        for index, output in enumerate(self.outputs):
            runs = tuple(_run(run, index, output.record) for run in data.episodes)
            record = replace(output.record, runs=runs)
            outputs.append(_Output(record, [record.refined(output.best.candidate)]))
        return replace(self, data=data, outputs=tuple(outputs))


def _half_a_row_off(paths: Paths, dt: float) -> Iterator[Paths]:
    """With shorter and with longer dead times, both as they are and sharpened."""
    sharp = [[_sharpened(path, dt) for path in row] for row in paths]
    for some, shift in product([paths] if sharp == paths else [paths, sharp], (-dt / 2, dt / 2)):
        yield [[replace(path, dead_time=max(path.dead_time + shift, 0)) for path in row] for row in some]


def _sharpened(path: Process, dt: float) -> Process:
    """With dead time in place of the lags and the resonance that are quicker than a step."""
    if not (quick := [pole for pole in path.poles if pole.real < 0 and abs(pole) * dt > 1]):
        return path
    lags = tuple(lag for lag in path.time_constants if -1 / lag not in quick)
    frequency = 0.0 if any(pole.imag for pole in quick) else path.frequency
    dead_time = path.dead_time - sum(1 / pole for pole in quick).real
    sharp = replace(path, time_constants=lags, frequency=frequency, dead_time=dead_time)
    # A path needs a mode, and one more for a zero.
    missing = max((2 if path.zero else 1) - len(sharp.poles), 0)
    return path if path.zero and missing else replace(sharp, time_constants=lags + missing * (SHORTEST_LAG * dt,))


def _run(run: Episode, index: int, record: Record) -> Run:
    """Unless it starts from rest, its first rows show inputs that are not on record, and are left out."""
    unknown = 0 if record.from_rest else min(record.unknown_rows, run.usable_steps(0) // 4)
    return Run(run.states[:, index] - run.states[0, index], run.inputs, run.lead_in + 1 + unknown)


def _liveliest(data: Trajectories) -> Trajectories:
    """The longest runs, and of a very long one the part where the inputs move most."""
    most = MOST_ROWS if len(data.signal_names) == 2 else MOST_ROWS // 2
    runs, room = [], most
    for run in sorted(data.episodes, key=lambda run: -run.usable_steps(0))[:_MOST_RUNS]:
        if run.usable_steps(0) < _FEWEST_ROWS or room < most / 2:
            break
        starts = range(run.lead_in, max(len(run.states) - room, run.lead_in + 1), room // 2)
        start = max(starts, key=lambda start: run.inputs[start : start + room].std(0).prod())
        runs.append(run[: start + room] if start == run.lead_in else replace(run[start : start + room], lead_in=0))
        room -= runs[-1].usable_steps(0)
    return replace(data, episodes=tuple(runs))


def _fit_output(data: Trajectories, index: int, from_rest: bool, inflation: float) -> _Output:
    steps = np.concatenate([np.diff(run.states[run.lead_in :, index]) for run in data.episodes])
    record = Record((), from_rest, _RESOLUTION**2 * float(np.mean(steps**2)) + 1e-300)

    def with_runs(record: Record) -> Record:
        return replace(record, runs=tuple(_run(run, index, record) for run in data.episodes))

    guesses = first_guesses(with_runs(record))
    dead_time = max(path.dead_time for path in guesses[0].paths)
    record = with_runs(replace(record, unknown_rows=round(_LATER * dead_time) + record.unknown_rows))
    return _Output(*fit_structures(record, guesses), inflation)


def fit_process(data: Trajectories, from_rest: bool, inflation: float = 1.0) -> ProcessModel | None:
    """None if there are too many paths, or if no run is long enough.

    `inflation` is the number of rows whose errors count as one.
    """
    part = _liveliest(data)
    if data.n_states * data.n_inputs > MOST_PATHS or not part.episodes or not np.ptp(part.stacked(), axis=0).all():
        return None
    from_rest = from_rest and all(run.lead_in for run in part.episodes)
    outputs = tuple(_fit_output(part, index, from_rest, inflation) for index in range(data.n_states))
    changes = np.vstack([np.diff(run.inputs[run.lead_in :], axis=0) for run in part.episodes])
    moving = np.count_nonzero(changes, axis=0).max() > _MOVING * len(changes)
    # An env holds its inputs.
    held = data.task is not None or is_switched(part)
    return ProcessModel(part, outputs, bool(moving) and not held)
