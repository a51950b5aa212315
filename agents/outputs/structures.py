"""Choosing a process model's structure, and finding the others that explain the data about as well."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_toeplitz

from agents.common.analysis.filters import filtered
from tddp_gym.validation import Array

from .prediction_error import Candidate, Fit, Path, Record, Run

# The first search tries dead times up to this share of the longest run, and this many steps.
_LATEST_SHARE, _LATEST = 1 / 3, 150
# It tries so many time constants and periods of a resonance, and the noise at these crossovers, in radians a step.
_TIME_CONSTANTS, _PERIODS, _CROSSOVERS = 7, 8, (0.01, 0.3)
# Any load that outlasts the response, and any damping that rings, is near enough to start from.
_FIRST_FADING, _FIRST_DAMPING = 0.02, 0.3
# A second lag starts as this share of the dead time.
_SECOND_LAG = 0.3
# A lag that is this many times the rest of the response may be an integrator, or unstable.
_DOMINANT = 6
# The errors are whitened by an autoregression of up to this order.
_MOST_WHITENING = 8
# A dead time is moved by up to so many whole steps, to see whether a search has stalled.
_MOST_MOVES = 3
# So many of the best structures are fitted again after that.
_FINALISTS = 3
# A model explains the data if its deviance is within this of the best: three deviations.
PLAUSIBLE = 9.0
# A slow mode beside a quick one counts with this much evidence. Two drifts agree by chance far more than noise does.
_DRIVEN = 30.0
# The edge of the plausible dead times is sought in at most so many fits.
_PROFILE_FITS = 3


def latest_dead_time(record: Record) -> int:
    return min(int(_LATEST_SHARE * record.longest), _LATEST)


def rough_candidates(record: Record, source: int, resonances: bool) -> list[Candidate]:
    """Return models of one input's effect without dead time, of which one is near enough to start from."""
    lags = np.log(np.geomspace(0.5, record.longest / 3, _TIME_CONSTANTS)).tolist()
    paths = [*(Path(source, 0, (lag,)) for lag in lags), Path(source, 0, (), "integrator")]
    for time in np.geomspace(1, min(record.longest / 20, 40), _PERIODS) if resonances else ():
        paths.append(Path(source, 0, (math.log(2 * _FIRST_DAMPING * time), math.log(time / 2 / _FIRST_DAMPING))))
    noises = [(math.log(crossover), math.log(_FIRST_FADING)) for crossover in _CROSSOVERS]
    return [Candidate((path,), noise) for path in paths for noise in noises]


def _first_paths(record: Record, source: int, alone: bool) -> list[tuple[float, Candidate]]:
    """Return the rough models at their best dead times, with their sums of squares, the best first."""
    scans = (record.best_dead_time(each, latest_dead_time(record)) for each in rough_candidates(record, source, alone))
    return sorted(scans, key=lambda scan: scan[0])


def _without(record: Record, fit: Fit, source: int) -> Record:
    """With the effects of the fit's other inputs taken from the output."""
    sources = sorted(path.source for path in fit.candidate.paths)
    others = [
        (index, path.sampled(1.0)) for index, path in zip(sources, fit.processes(1.0), strict=True) if index != source
    ]

    def rest(run: Run) -> Array:
        return run.output - sum(filtered(*path, run.inputs[:, index] - run.inputs[0, index]) for index, path in others)

    return replace(record, runs=tuple(replace(run, output=rest(run)) for run in record.runs))


def first_guesses(record: Record) -> list[Candidate]:
    """A candidate with one lag or an integrator in each path, and with one input also the best resonance."""
    if (inputs := record.runs[0].inputs.shape[1]) == 1:
        found = [candidate for _, candidate in _first_paths(record, 0, alone=True)]
        return [next(each for each in found if len(each.paths[0].times) in counts) for counts in ((0, 1), (2,))]
    # The strongest input comes first. Each then gets another look, once the others no longer hide it.
    scans = sorted((_first_paths(record, source, alone=False)[0] for source in range(inputs)), key=lambda scan: scan[0])
    found = [candidate for _, candidate in scans]
    joint = Candidate(tuple(candidate.paths[0] for candidate in found), found[0].noise)
    for index in (*range(1, inputs), 0):
        source = joint.paths[index].source
        _, better = _first_paths(_without(record, record.fitted(joint), source), source, alone=False)[0]
        joint = joint.with_path(index, better.paths[0])
    return [joint]


def _with_second_lag(path: Path) -> Path:
    """Part of the dead time becomes a lag."""
    lag = _SECOND_LAG * max(path.dead_time, 1)
    return replace(path, dead_time=max(path.dead_time - lag, 0), times=(*path.times, math.log(lag)))


def _slow_mode_evidence(fit: Fit) -> float:
    """Return the deviance by which the input moves the slowest mode beside a zero. The load alone may move it."""
    weights = np.array([1, max(pole.real for pole in fit.candidate.paths[0].poles)])
    return float((weights @ fit.numerators) ** 2 / (weights @ np.linalg.solve(fit.gram, weights)) / fit.variance)


def _path_structures(record: Record, fit: Fit, index: int, resonance: Candidate | None) -> list[Fit]:
    """The fits with each structure of one path that is worth trying. `fit` has one lag or an integrator there."""
    fits, alone = [fit], len(fit.candidate.paths) == 1

    def tried(base: Fit, path: Path) -> Fit:
        fits.append(record.refined(base.candidate.with_path(index, path)))
        return fits[-1]

    def path_of(some: Fit) -> Path:
        return some.candidate.paths[index]

    path = path_of(fit)
    lag = tried(fit, replace(path, slow=None, times=(math.log(record.longest / 3),))) if path.slow else fit
    second = tried(lag, _with_second_lag(path_of(lag)))
    if resonance is not None and record.fitted(resonance).deviance < lag.deviance + record.rows / 2:
        second = min(
            second, tried(replace(fit, candidate=resonance), resonance.paths[0]), key=lambda each: each.deviance
        )
    slowest, rest = (math.exp(time) for time in path_of(second).times)
    if path.slow or slowest > _DOMINANT * (path_of(second).dead_time + rest):
        integrator = fit if path.slow else tried(lag, replace(path_of(lag), slow="integrator", times=()))
        lagging = tried(integrator, _with_second_lag(path_of(integrator)))
        # Richer structures are worth their time only where the simpler one is ahead.
        if alone and lagging.deviance < min(integrator.deviance - PLAUSIBLE, second.deviance + 2):
            tried(lagging, _with_second_lag(path_of(lagging)))
        if alone and lagging.deviance < second.deviance + 2:
            slow_time = math.log(min(record.longest, 10 * (path_of(integrator).dead_time + 2)))
            for base in (integrator, lagging):
                tried(base, replace(path_of(base), slow="unstable", times=(slow_time, *path_of(base).times)))
    if alone:
        # An inverse response looks like dead time, so it starts earlier.
        starts = [
            replace(path_of(second), zero=True, dead_time=share * path_of(second).dead_time) for share in (1, 0.6, 0.3)
        ]
        if resonance is not None:
            # The lead of a resonance's velocity starts earlier too.
            starts.append(replace(resonance.paths[0], zero=True, dead_time=0.0))
        tried(second, min(starts, key=lambda start: record.fitted(second.candidate.with_path(index, start)).deviance))
        # A slow lag beside a quick one is a lead that nearly cancels it. A drifting load can stand in for it.
        slow = math.log(min(_DOMINANT * sum(map(math.exp, path_of(lag).times)), record.longest))
        two_speeds = tried(lag, replace(path_of(lag), zero=True, times=(slow, *path_of(lag).times)))
        # Unless it explains more than one lag does, its two modes only share that lag's work, at any static gain.
        if _slow_mode_evidence(two_speeds) < _DRIVEN or two_speeds.deviance > lag.deviance - PLAUSIBLE:
            fits.pop()
    return fits


def _whitening(errors: Array) -> Array:
    """The autoregression with the best Bayesian information criterion."""
    orders = min(_MOST_WHITENING, len(errors) // 20)
    products = np.array([errors[lag:] @ errors[: len(errors) - lag] for lag in range(orders + 1)]) + 1e-300
    products[0] *= 1 + 1e-6
    options = [
        np.ones(1),
        *(np.append(1, -solve_toeplitz(products[:k], products[1 : k + 1])) for k in range(1, orders + 1)),
    ]
    rows = len(errors)
    return min(options, key=lambda each: rows * math.log(each @ products[: len(each)]) + math.log(rows) * len(each))


def _across_whole_steps(record: Record, fit: Fit) -> Fit:
    """Where a step response starts with a slope, the errors have a corner at each whole step of the dead time. A search
    can stall there.
    """
    (path,) = fit.candidate.paths
    if len(path.poles) > (2 if path.zero else 1):
        return fit
    for move in (-1, 1):
        for _ in range(_MOST_MOVES):
            (path,) = fit.candidate.paths
            dead_time = max(math.floor(path.dead_time) + 0.5 + move, 0.0)
            moved = record.refined(fit.candidate.with_path(0, replace(path, dead_time=dead_time)))
            if moved.deviance > fit.deviance - 1:
                break
            fit = moved
    return fit


def fit_structures(record: Record, guesses: list[Candidate]) -> tuple[Record, list[Fit]]:
    """The record with its whitening, and the fits of each structure, the best first."""
    fits = [record.refined(guesses[0])]
    for index in range(len(guesses[0].paths)):
        fits = _path_structures(record, fits[0], index, guesses[1] if guesses[1:] else None)
        fits.sort(key=lambda fit: fit.criterion)
    if len(guesses[0].paths) == 1:
        fits[0] = _across_whole_steps(record, fits[0])
    if len(whitening := _whitening(fits[0].errors)) > 1:
        record = replace(record, whitening=whitening)
        fits = sorted((record.refined(fit.candidate) for fit in fits[:_FINALISTS]), key=lambda fit: fit.criterion)
    return record, fits


def covariance(record: Record, fit: Fit) -> Array:
    """Of the candidate's vector. Where the data say nothing, a logarithm may be off by 1 and a dead time by itself."""
    jacobian, vector = record.jacobian(fit), fit.candidate.vector
    widths = np.ones(len(vector))
    widths[fit.candidate.dead_times] += vector[fit.candidate.dead_times]
    return np.linalg.inv(jacobian.T @ jacobian / fit.variance + np.diag(widths**-2.0))


def _edge(record: Record, fit: Fit, entry: int, change: Array, limit: float) -> Fit | None:
    """The fit whose `entry` lies as far along `change` as a deviance of `limit` allows: the profile likelihood's."""
    found, scale, room = None, 1.0, limit - fit.deviance
    # With several paths a new fit takes long, and `change` already moves the other entries to first order.
    fixed = [0, 1, entry] if len(fit.candidate.paths) == 1 else range(len(change))
    for _ in range(_PROFILE_FITS):
        moved = record.refined(fit.candidate.at(fit.candidate.vector + scale * change), fixed)
        used = max((moved.deviance - fit.deviance) / room, 0.1)
        if used < 1.5:
            found = moved
            if used > 0.5 or moved.candidate.vector[entry] == 0:
                break
        scale /= math.sqrt(used)
    return found


def extremes(record: Record, fits: list[Fit], inflation: float) -> Iterator[Fit]:
    """The fits of other structures that explain the data, and those with the shortest and the longest dead times.

    A log says least about how its lag divides into dead time and small time constants. `inflation` is how many rows'
    errors count as one.
    """
    best = fits[0]
    limit = best.deviance + inflation * PLAUSIBLE
    # Akaike's allowance for what more parameters gain by chance.
    plausible = [
        fit for fit in fits if fit.deviance + 2 * inflation * (fit.candidate.size - best.candidate.size) < limit
    ]
    yield from plausible[1:]
    richer = [
        fit for fit in plausible if fit.candidate.size == best.candidate.size + 1 and not fit.candidate.paths[0].zero
    ]
    for fit in [best, *richer[:1]]:
        spread = covariance(record, fit)
        for entry in fit.candidate.dead_times:
            change = spread[entry] * math.sqrt((limit - fit.deviance) / spread[entry, entry])
            change[:2] = 0
            yield from filter(None, (_edge(record, fit, entry, sign * change, limit) for sign in (1, -1)))
