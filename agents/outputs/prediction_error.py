"""The errors with which a process model predicts one output, and the parameters that make them least.

The output is y = Σ G u + v, with a path G from each input. The disturbance v is the sensor's white noise plus a load
that drifts and passes the first path's lags: (1 − d / z) A v = C e, where A is that path's denominator. Only the past
enters the prediction, so feedback in the log does no harm. Time is in steps here.
"""

import cmath
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.optimize import least_squares

from agents.common.analysis.filters import filtered
from agents.common.analysis.process import Process, product, sampled
from tddp_gym.validation import Array

# A lag below this share of a step is dead time, and one of this many times the log's length is an integrator.
SHORTEST_LAG, _LONGEST_LAG = 0.05, 3.0
# In radians a step. Beyond this rate a load is white, or drowns the sensor's noise at every frequency.
_FASTEST = 10.0
# Few plants ring, and a resonance can pass for the colour of a load. So it must gain this much more deviance.
_RINGING = 6.0
# Finite differences must outweigh the rounding of filters with several slow poles.
_DIFFERENCE = 1e-4
# The search ends when the deviance falls by less than this, or after so many steps.
_SETTLED, _MOST_ITERATIONS = 0.3, 20


@dataclass(frozen=True)
class Path:
    """From the input `source`. `times` are the logarithms of the sum of up to two time constants, and of their
    product over their sum, which covers a resonance too. With `slow` = "unstable", that mode's comes before them.
    """

    source: int
    dead_time: float
    times: tuple[float, ...]
    slow: Literal["integrator", "unstable"] | None = None
    zero: bool = False

    @property
    def poles(self) -> list[complex]:
        times = [math.exp(time) for time in self.times]
        poles: list[complex] = [0.0] if self.slow == "integrator" else [1 / times.pop(0)] if self.slow else []
        if len(times) < 2:
            return poles + [-1 / time for time in times]
        root = cmath.sqrt(1 - 4 * times[1] / times[0])
        return [*poles, -2 / (times[0] * (1 + root)), -(1 + root) / (2 * times[1])]


@dataclass(frozen=True)
class Candidate:
    """`noise` has the logarithms of two rates: where the load's effect equals the sensor's noise, and of its fading."""

    paths: tuple[Path, ...]
    noise: tuple[float, float]

    @property
    def vector(self) -> Array:
        return np.array([*self.noise, *(value for path in self.paths for value in (path.dead_time, *path.times))])

    @property
    def dead_times(self) -> np.ndarray:
        """Where each path's dead time stands in the `vector`."""
        return np.cumsum([2, *(1 + len(path.times) for path in self.paths[:-1])])

    @property
    def size(self) -> int:
        """The number of parameters, with the gains and zeros."""
        return len(self.vector) + sum(2 if path.zero else 1 for path in self.paths)

    def at(self, vector: Array) -> "Candidate":
        values = iter(vector.tolist())
        noise = next(values), next(values)
        paths = (
            Path(path.source, next(values), tuple(next(values) for _ in path.times), path.slow, path.zero)
            for path in self.paths
        )
        return Candidate(tuple(paths), noise)

    def with_path(self, index: int, path: Path) -> "Candidate":
        return replace(self, paths=(*self.paths[:index], path, *self.paths[index + 1 :]))

    def noise_filter(self) -> tuple[Array, Array]:
        """1 − d / z, and C by spectral factorisation."""
        return _noise_filter(tuple(self.paths[0].poles), self.noise)


@lru_cache(maxsize=8)
def _noise_filter(poles: tuple[complex, ...], noise: tuple[float, float]) -> tuple[Array, Array]:
    crossover, fading = map(math.exp, noise)
    discrete = [*map(cmath.exp, poles), math.exp(-fading)]
    # In x = |1 − z|², slow poles keep their digits.
    spectrum = product([pole, (1 - pole) ** 2] for pole in discrete)
    spectrum[-1] += math.prod(abs(1 - pole) ** 2 + crossover**2 * max(abs(pole), SHORTEST_LAG) for pole in discrete)
    # The reciprocals of the roots, since a fast pole leaves next to nothing of the highest power.
    companion = np.eye(len(discrete), k=-1)
    companion[0] = -spectrum[-2::-1] / spectrum[-1]
    roots = (cmath.sqrt(1 - 4 * inverse) for inverse in np.linalg.eigvals(companion).tolist())
    return np.array([1, -discrete[-1].real]), product([1, (1 - root) / (1 + root)] for root in roots)


@lru_cache(maxsize=8)
def _sampled(path: Path) -> tuple[int, Array, Array]:
    return sampled(path.poles, path.dead_time)


@dataclass(frozen=True, eq=False)
class Run:
    """One `output` and the `inputs`, of which the rows from `first` on are predicted."""

    output: Array
    inputs: Array
    first: int


@dataclass(frozen=True, eq=False)
class Fit:
    """A `candidate` with its best `numerators`: the first coefficient of each path, and the second if it has a zero.

    `gram` has the sums of products of their regressors, and `errors` runs through all predicted rows.
    """

    candidate: Candidate
    numerators: Array
    gram: Array
    errors: Array
    variance: float

    @property
    def deviance(self) -> float:
        """Minus twice the logarithm of the likelihood, up to a constant."""
        return len(self.errors) * math.log(self.variance)

    @property
    def criterion(self) -> float:
        """The Bayesian information criterion, with the prior odds against a resonance."""
        rings = sum(any(pole.imag > -pole.real > 0 for pole in path.poles) for path in self.candidate.paths)
        return self.deviance + math.log(len(self.errors)) * self.candidate.size + _RINGING * rings

    def processes(self, dt: float) -> list[Process]:
        """In the order of the inputs, for steps of `dt` seconds."""
        found, coefficients = {}, iter(self.numerators.tolist())
        for path in self.candidate.paths:
            poles = [pole / dt for pole in path.poles]
            numerator = next(coefficients), next(coefficients) * dt if path.zero else 0.0
            scaled = numerator[0] / dt ** len(poles), numerator[1] / dt ** len(poles)
            found[path.source] = Process.from_poles(poles, scaled, path.dead_time * dt)
        return [found[source] for source in sorted(found)]


def _delayed(signal: Array, polynomial: Array, delay: int, first: int) -> Array:
    """The rows from `first` on of polynomial(1 / z) on a signal that is `delay` steps late and starts from zero."""
    start = first - delay - len(polynomial) + 1
    part = signal[max(start, 0) : max(len(signal) - delay, 0)]
    if start < 0:
        part = np.concatenate([np.zeros(len(signal) - delay - start - len(part)), part])
    return np.convolve(part, polynomial, "valid")


def _gram(rows: Array) -> Array:
    """Their sums of products, made safe to invert where rows are alike or zero."""
    gram = rows @ rows.T
    return gram + np.diag(1e-10 * gram.diagonal() + 1e-300)


def _orthonormal(rows: Array) -> Array:
    return dtrtri(dpotrf(_gram(rows), lower=True)[0], lower=True)[0] @ rows


@dataclass(frozen=True, eq=False)
class Record:
    """Runs whose outputs start at zero.

    - `from_rest`: whether the plant was at rest at the start of each. If not, its state there is fitted too.
    - `floor`: the variance below which smaller errors are no better evidence.
    - `whitening`: a polynomial in 1 / z that takes out of the errors what colour the noise model leaves.
    - `unknown_rows`: how many at the start of a run still show what came before it.
    """

    runs: tuple[Run, ...]
    from_rest: bool
    floor: float
    whitening: Array = field(default_factory=lambda: np.ones(1))
    unknown_rows: int = 4

    @cached_property
    def rows(self) -> int:
        return sum(len(run.output) - run.first for run in self.runs)

    @cached_property
    def longest(self) -> int:
        return max(len(run.output) - run.first for run in self.runs)

    def with_inputs(self, change: Callable[[Array], Array]) -> "Record":
        return replace(self, runs=tuple(replace(run, inputs=change(run.inputs)) for run in self.runs))

    def _starts(self, candidate: Candidate, A: Array, C: Array, numerator: Array, rows: int) -> Array:
        """Rows that span what the unknown operating point and initial state add to the errors."""
        if self.from_rest:
            level = filtered(np.convolve(A, numerator), C, np.ones(rows))
            # An integrator may have been filling or draining at a steady rate.
            return np.array([level, np.cumsum(level)] if candidate.paths[0].slow == "integrator" else [level])
        starts = np.empty((len(C), rows))
        starts[0] = filtered([1.0], C, np.ones(rows))
        for order in range(1, len(C)):
            starts[order, 0], starts[order, 1:] = 1.0, starts[order - 1, 1:] - starts[order - 1, :-1]
        return starts

    def tables(self, candidate: Candidate) -> Iterator[tuple[Array, Array]]:
        """For each run, the filtered [output; the numerators' regressors], and the rows of `_starts`."""
        drift, C = candidate.noise_filter()
        numerator = np.convolve(drift, self.whitening)
        discrete = [_sampled(path) for path in candidate.paths]
        A = discrete[0][2]
        for run in self.runs:
            # The filter has run for as long as its numerator, or its start would not be among `_starts`.
            early = 0 if self.from_rest else len(numerator) - 1
            first, rows = run.first - early, len(run.output) - run.first
            signals, starts = [_delayed(run.output, A, 0, first)], [self._starts(candidate, A, C, numerator, rows)]
            for path, (delay, numerators, denominator) in zip(candidate.paths, discrete, strict=True):
                source = run.inputs[:, path.source] - run.inputs[0, path.source]
                if path is not candidate.paths[0]:
                    source = filtered(A, denominator, source)
                    if not self.from_rest:
                        free = filtered(np.convolve(A, numerator), denominator, np.eye(1, len(run.output))[0])
                        starts.append(filtered([1.0], C, free[run.first :])[None])
                signals += [_delayed(source, part, delay, first) for part in numerators[: 2 if path.zero else 1]]
            yield filtered(numerator, C, signals)[:, early:], _orthonormal(np.concatenate(starts))

    def fitted(self, candidate: Candidate) -> Fit:
        """With the best numerators, which enter linearly."""
        table = np.hstack([table - (table @ starts.T) @ starts for table, starts in self.tables(candidate)])
        gram = _gram(table[1:])
        numerators = np.linalg.solve(gram, table[1:] @ table[0])
        errors = table[0] - numerators @ table[1:]
        return Fit(candidate, numerators, gram, errors, float(errors @ errors) / len(errors) + self.floor)

    def errors(self, fit: Fit, known: int | None = None) -> Array:
        """With the fit's own numerators. Each run's start is fitted to its first `known` errors."""
        errors = []
        for table, starts in self.tables(fit.candidate):
            missed = table[0] - fit.numerators @ table[1:]
            errors.append(missed - np.linalg.lstsq(starts[:, :known].T, missed[:known])[0] @ starts)
        return np.concatenate(errors)

    def effects(self, candidate: Candidate, weights: Array) -> tuple[Array, Array]:
        """The filtered output, and what each column of the inputs adds to it through one path with these numerators."""
        (drift, C), (delay, numerators, _) = candidate.noise_filter(), _sampled(candidate.paths[0])
        numerator = np.convolve(weights @ numerators[: len(weights)], np.convolve(drift, self.whitening))
        parts = []
        for run, (table, starts) in zip(self.runs, self.tables(candidate), strict=True):
            late = np.pad((run.inputs - run.inputs[0]).T, ((0, 0), (delay, 0)))[:, : len(run.output)]
            rows = np.vstack([table[0], filtered(numerator, C, late)[:, run.first :]])
            parts.append(rows - (rows @ starts.T) @ starts)
        whole = np.hstack(parts)
        return whole[0], whole[1:]

    def bounds(self, candidate: Candidate) -> tuple[Array, Array]:
        size, dead_times = len(candidate.vector), candidate.dead_times
        low, high = np.full(size, math.log(SHORTEST_LAG)), np.full(size, math.log(_LONGEST_LAG * self.longest))
        low[:2], high[:2] = -math.log(self.longest), math.log(_FASTEST)
        low[dead_times], high[dead_times] = 0.0, self.longest / 2
        for path, index in zip(candidate.paths, dead_times, strict=True):
            if path.slow == "unstable":
                # No controller could hold a mode that more than doubles within a step.
                low[index + 1] = 0.0
        return low, high

    def jacobian(self, fit: Fit, free: np.ndarray | None = None) -> Array:
        """Of the errors, for the entries `free` of the candidate's vector."""
        vector = fit.candidate.vector
        steps = _DIFFERENCE * np.eye(len(vector))[slice(None) if free is None else free]
        moved = np.array([self.fitted(fit.candidate.at(vector + step)).errors for step in steps])
        return (moved - fit.errors).T / _DIFFERENCE

    def refined(self, candidate: Candidate, fixed: Sequence[int] = ()) -> Fit:
        """The local optimum, where the entries `fixed` of the vector stay as they are."""
        low, high = self.bounds(candidate)
        start = np.clip(candidate.vector, low, high)
        free, latest = np.setdiff1d(np.arange(len(start)), fixed), [self.fitted(candidate.at(start))]
        size = math.sqrt(latest[0].variance)
        if not len(free):
            return latest[0]

        def fit_at(change: Array) -> Fit:
            vector = start.copy()
            vector[free] += change
            if not np.array_equal(vector, latest[0].candidate.vector):
                latest[0] = self.fitted(candidate.at(vector))
            return latest[0]

        found = least_squares(
            lambda change: np.append(fit_at(change).errors, math.sqrt(self.rows * self.floor)) / size,
            np.zeros(len(free)),
            lambda change: np.vstack([self.jacobian(fit_at(change), free), np.zeros(len(free))]) / size,
            bounds=((low - start)[free], (high - start)[free]),
            method="dogbox",
            ftol=_SETTLED / self.rows,
            max_nfev=_MOST_ITERATIONS,
        )
        return fit_at(found.x)

    def best_dead_time(self, candidate: Candidate, most: int) -> tuple[float, Candidate]:
        """The least sum of squares of a candidate with one path, over whole dead times up to `most`, and that one."""
        (path,) = candidate.paths
        total, cross, own = 0.0, np.zeros(most + 1), np.zeros(most + 1)
        # Filtering commutes with a delay, but for its start, which `_starts` takes up.
        padded = tuple(
            Run(np.zeros(most + len(run.output)), np.pad(run.inputs, ((most, 0), (0, 0)), "edge"), run.first)
            for run in self.runs
        )
        prompt = candidate.with_path(0, replace(path, dead_time=0.0))
        earlier = replace(self, runs=padded).tables(prompt)
        for (table, starts), (longer, _) in zip(self.tables(prompt), earlier, strict=True):
            target, source = table[0] - (starts @ table[0]) @ starts, longer[1]
            energy = np.append(0, np.cumsum(source**2))
            energy = energy[len(target) :] - energy[: most + 1]
            total += target @ target
            cross += np.correlate(source, target)[::-1]
            own += ((1 + 1e-9) * energy - sum(np.correlate(source, start) ** 2 for start in starts))[::-1]
        left = total - cross**2 / (np.abs(own) + 1e-300)
        return float(left.min()), candidate.with_path(0, replace(path, dead_time=float(left.argmin())))
