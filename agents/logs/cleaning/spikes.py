"""Finding isolated spikes in the states, and replacing them.

A spike is an additive outlier of an ARX model: correcting that one reading makes all the prediction errors around it
ordinary. No such correction exists for a step, a kick or a rough history, whose effects last.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy.ndimage import maximum_filter1d, median_filter

from agents.common.data.lagged import Regressors
from agents.common.data.trajectories import Episode, Trajectories
from tddp_gym.validation import Array

# The predictor's memory, and the most readings in a row that one spike takes.
_LAGS, _WIDEST = 4, 3
# In deviations of the prediction error. Gaussian noise gets this far once in 10¹¹ rows.
_THRESHOLD = 7.0
# The predictor is fitted so many times, each time without the rows that it missed by so many deviations.
_REFITS, _TRIMMED = 5, 4.0
# A blip below this share of the signal's deviation does no harm.
_HARMLESS = 2e-3
# If a larger share of the rows stands out, that is the signal's nature.
_MOST_SPIKES = 0.05
# An even sample of this many rows fits the predictor well enough.
_FIT_ROWS = 10_000
# Peaks are the input's doing if they follow it within so many steps, with at least this correlation.
_LONGEST_RESPONSE, _FOLLOWS_INPUT = 200, 0.6
# Blocks bound the working memory. They overlap, so that a spike at the edge of one has its neighbours.
_BLOCK_ROWS, _OVERLAP = 100_000, 500


@dataclass(frozen=True, eq=False)
class _Predictor:
    """The error at row k is Σ weights[j] @ signals[k − j] − offset, in units of its usual size `scale`.

    `smallest` is the least that a reading must be off to count as a spike.
    """

    weights: Array
    offset: Array
    scale: Array
    smallest: Array

    def errors(self, signals: Array) -> Array:
        """For each row from `_LAGS` on."""
        end = len(signals)
        return sum(signals[_LAGS - lag : end - lag] @ self.weights[lag].T for lag in range(_LAGS + 1)) - self.offset


def _fit(signals: Array, n: int, usable: np.ndarray) -> _Predictor | None:
    """Least squares on the rows that are far from any suspect, or None if too few are."""
    rough = np.abs(signals[:, :n] - median_filter(signals[:, :n], (2 * _WIDEST + 1, 1), mode="mirror"))
    suspect = (rough > _THRESHOLD * np.quantile(rough[usable], 0.9, axis=0) + 1e-9).any(1)
    rows = np.flatnonzero(usable & ~maximum_filter1d(suspect, 2 * _LAGS + 1))
    rows = rows[:: len(rows) // _FIT_ROWS + 1]
    past = Regressors.by_lag(range(signals.shape[1]), range(1, _LAGS + 1))
    causes = np.column_stack([past.values(signals, rows), np.ones(len(rows))])
    states, kept = signals[rows, :n], np.ones(len(rows), bool)
    # A quantised reading that flickers by one level is no spike, and nor is a blip that the signal dwarfs.
    steps = np.abs(np.diff(signals[:, :n], axis=0))
    level = np.where(steps > 0, steps, np.inf).min(0)
    for _ in range(_REFITS):
        if kept.sum() < 3 * causes.shape[1]:
            return None
        gram = causes[kept].T @ causes[kept]
        solution = np.linalg.solve(gram + 1e-10 * kept.sum() * np.eye(len(gram)), causes[kept].T @ states[kept])
        errors = states - causes @ solution
        scale = np.sqrt((errors[kept] ** 2).sum(0) / (kept.sum() - len(gram)))
        scale = np.maximum(scale, np.maximum(level / 2, _HARMLESS * states.std(0) + 1e-12))
        kept = (np.abs(errors) < _TRIMMED * scale).all(1)
    lagged = -solution[:-1].reshape(_LAGS, -1, n).mT
    weights = np.concatenate([np.eye(n, signals.shape[1])[None], lagged])
    # A sample taken at the wrong time is off by up to a step, and some noise has heavier tails than a Gaussian.
    usual = np.maximum(np.quantile(steps[rows - 1], 0.95, axis=0), 2 * np.quantile(np.abs(errors), 0.98, axis=0))
    smallest = np.maximum(1.5 * usual, 0.7 * _THRESHOLD * scale)
    return _Predictor(weights / scale[:, None], solution[-1] / scale, scale, smallest)


def _standing_out(states: Array, errors: Array, scale: Array, usable: np.ndarray) -> np.ndarray:
    """The readings that the past did not predict, and that lie to one side of both their neighbours."""
    found = np.zeros(states.shape, bool)
    rows, columns = np.nonzero((np.abs(errors) > _THRESHOLD) & usable[:, None])
    jump = errors[rows, columns] * scale[columns]
    for width in range(_WIDEST, 0, -1):
        inside = rows + width < len(states)
        inside[inside] = usable[rows[inside] + width]
        row, column, size = rows[inside], columns[inside], jump[inside]
        around = states[row[:, None] + np.arange(-1, width + 1), column[:, None]] * np.sign(size)[:, None]
        out = around[:, 1:-1].min(1) - around[:, [0, -1]].max(1) > np.abs(size) / 4
        found[row[out, None] + np.arange(width), column[out, None]] = True
    return found


def _sizes(model: _Predictor, errors: Array, usable: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Array:
    """How far each of some neighbouring readings is off; zeros unless that accounts for the errors around them."""
    near = np.arange(max(rows[0] - _LAGS, 0), min(rows[-1] + 2 * _LAGS, len(errors)))
    near = near[usable[near]]
    lags = near[:, None] - rows
    effects = model.weights[np.clip(lags, 0, _LAGS), :, columns]
    effects[(lags < 0) | (lags > _LAGS)] = 0
    effects, seen = effects.mT.reshape(-1, len(rows)), errors[near].ravel()
    sizes = np.linalg.lstsq(effects, seen)[0]
    left = seen - effects @ sizes
    ordinary = left @ left < len(left) + 5 * np.sqrt(2 * len(left)) + 0.01 * seen @ seen
    return np.where(ordinary & (np.abs(sizes) > model.smallest[columns]), sizes, 0)


def _caused_by_input(spikes: Array, inputs: Array) -> bool:
    """A fast plant answers each pulse or switch of an input with a real peak, a fixed time later."""
    # One spike comes some time after one switch whatever its cause, so that counts only if the time is short.
    reach = _LONGEST_RESPONSE if np.count_nonzero(spikes) > 1 else _LAGS
    switches = np.diff(inputs, axis=0, prepend=inputs[:1])
    for causes, lags in ((inputs - np.median(inputs, axis=0), _LONGEST_RESPONSE), (switches, reach)):
        for cause in causes.T:
            overlap = scipy.signal.correlate(spikes, cause, method="fft")[len(cause) - 1 :][: lags + 1]
            if np.abs(overlap).max() > _FOLLOWS_INPUT * np.linalg.norm(spikes) * np.linalg.norm(cause) > 0:
                return True
    return False


def _repaired(states: Array, inputs: Array, usable: np.ndarray) -> Array:
    n, spikes = states.shape[1], np.zeros(states.shape)
    signals = np.hstack([states, inputs])
    low, middle, high = np.quantile(signals, [0.1, 0.5, 0.9], axis=0)
    spread = np.where(high > low, high - low, np.ptp(signals, axis=0) + 1e-300)
    # Taking the spike from a reading of 1e30 would leave no digits.
    signals = np.clip(signals - middle, -1e7 * spread, 1e7 * spread) / spread
    if not usable.any() or (model := _fit(signals, n, usable)) is None:
        return states
    errors = np.vstack([np.zeros((_LAGS, n)), model.errors(signals)])
    rows, columns = np.nonzero(_standing_out(signals[:, :n], errors, model.scale, usable))
    if not 0 < len(np.unique(rows)) <= _MOST_SPIKES * usable.sum():
        return states
    for group in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(rows) > 2 * _LAGS) + 1):
        if len(group) <= 4 * _WIDEST * n:
            spikes[rows[group], columns[group]] = _sizes(model, errors, usable, rows[group], columns[group])
    for column in np.flatnonzero(spikes.any(0)):
        if _caused_by_input(spikes[:, column], signals[:, n:]):
            spikes[:, column] = 0
    return np.where(spikes == 0, states, middle[:n] + (signals[:, :n] - spikes) * spread[:n])


def _laid_end_to_end(
    runs: Sequence[Episode], edges: np.ndarray, start: int, stop: int, input_shift: int
) -> tuple[Array, Array, np.ndarray]:
    """The states, inputs and usable rows from `start` to `stop`, where run i begins at `edges[i]`.

    Each run gets a past, in which its first row stands still.
    """
    parts = []
    for index in range(np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges[:-1], stop)):
        run, places = runs[index], np.arange(max(start, edges[index]), min(stop, edges[index + 1]))
        rows = np.maximum(places - edges[index] - _LAGS, 0)
        usable = (rows > (run.lead_in + _LAGS if run.lead_in else 0)) & (places >= start + _LAGS)
        parts.append((run.states[rows], run.inputs[np.maximum(rows - input_shift, 0)], usable))
    states, inputs, usable = map(np.concatenate, zip(*parts, strict=True))
    return states, inputs, usable


def without_spikes(data: Trajectories, input_lag: int = 0) -> tuple[Trajectories, tuple[str, ...]]:
    """The data with each spike replaced by what the rows around it imply, and a notice if there were any.

    Inputs, initial histories, and the first and last row of a run are never changed. The dead time in steps,
    `input_lag`, need not be known, but makes the replacements exact.
    """
    runs, places = list(data.episodes), []
    edges = np.cumsum([0, *(len(run.states) + _LAGS for run in runs)])
    for first, last in itertools.pairwise(np.linspace(0, edges[-1], edges[-1] // _BLOCK_ROWS + 2, dtype=int)):
        start = max(first - _OVERLAP, 0)
        states, inputs, usable = _laid_end_to_end(data.episodes, edges, start, last + _OVERLAP, max(input_lag - 2, 0))
        repaired = _repaired(states, inputs, usable)
        for at, column in np.argwhere((repaired != states)[: last - start]):
            if start + at < first:
                continue
            index = np.searchsorted(edges, start + at, "right") - 1
            if runs[index] is data.episodes[index]:
                runs[index] = replace(runs[index], states=runs[index].states.copy())
            runs[index].states[start + at - edges[index] - _LAGS, column] = repaired[at, column]
            sample = start + at + 1 - _LAGS * (index + 1)
            places.append(f"{data.signal_names[column]} = {states[at, column]:g} in sample {sample}")
    if not (count := len(places)):
        return data, ()
    more = f" and {count - 3:,} more" if count > 3 else ""
    spikes = "spike" if count == 1 else "spikes"
    notice = f"Replaced {count:,} isolated {spikes}: {', '.join(places[:3])}{more}."
    return replace(data, episodes=tuple(runs)), (notice,)
