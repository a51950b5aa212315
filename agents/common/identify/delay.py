"""Finding the state delay and the dead time in data with noise, loads and hidden lags."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tddp_gym import Task
from tddp_gym.errors import LearningError
from tddp_gym.validation import Array, steps_covering

from ..data import Episode, Trajectories
from ..data.step_tests import is_step_test
from .armax import CONVINCING, LONG_ORDERS, PLAUSIBLE, TAPS, LagModels, Scan
from .delay_placement import placed_state_delay

# How far the search for a dead time goes without a `window`, in steps.
_DEFAULT_STEPS = 100
# More lags are first searched in thinned data, since the work grows with their square.
_MOST_LAGS = 150
# A weak state delay must beat any smooth memory by this much, since a long one also mimics it in part.
_BEATS_SMOOTH_MEMORY = 2.5 * CONVINCING
# Among dead times that fit alike, the score pays this for each e-fold of the lag.
_LATENESS_PENALTY = 4
# The plain model is taken if the models with hidden lags gain less than this share of its evidence.
_PLAIN_SUFFICES = 0.05
# A state delay below this many steps cannot be told from a hidden lag.
_SHORTEST_DISTINCT = 1.5


def _seconds(steps: float, dt: float) -> float:
    return float(f"{steps * dt:.12g}")


def _thinned(data: Trajectories, factor: int) -> Trajectories:
    def means(signal: Array) -> Array:
        return signal[: len(signal) // factor * factor].reshape(-1, factor, signal.shape[1]).mean(1)

    runs = [run for run in data.episodes if len(run.states) >= factor]
    thin = (Episode(means(run.states), means(run.inputs), -(-run.lead_in // factor)) for run in runs)
    return replace(data, episodes=tuple(thin), dt=data.dt * factor)


def _search(
    data: Trajectories, state_lags: Sequence[int], input_lags: Sequence[int], known: bool, from_rest: bool
) -> tuple[LagModels, int, Sequence[int]]:
    """The models, their best input lag and their best state lags, which are all of `state_lags` if `known`."""
    if (factor := -(-max(len(state_lags), len(input_lags)) // _MOST_LAGS)) > 1:
        coarse = (sorted({lag // factor for lag in lags}) for lags in (state_lags, input_lags))
        _, input_lag, found = _search(_thinned(data, factor), next(coarse), next(coarse), known, from_rest)
        reach = max(3 * factor, _MOST_LAGS // 4)
        input_lags = [lag for lag in input_lags if abs(lag - (input_lag + 1) * factor) <= reach]
        if not known:
            state_lags = [lag for lag in state_lags if abs(lag - (sum(found) + 1) * factor) <= reach]
    models = LagModels(data, state_lags, input_lags, from_rest, long=not known)
    if known:
        return models, models.scan_inputs(state_lags).best, state_lags
    outcomes = []
    # Each delay is sought in turn with the other held. Either can mask the other, so there are two starts.
    for input_lag in {models.scan_inputs([]).best, input_lags[0]}:
        for _ in range(2 if len(input_lags) > 1 else 1):
            states = models.scan_states(input_lag)
            found = [states.best] if states.evidence > CONVINCING else []
            input_lag = (inputs := models.scan_inputs(found)).best
        outcomes.append((inputs.scores.min(), input_lag, found))
    _, input_lag, found = min(outcomes)
    if found and (states := models.scan_states(input_lag)).evidence < max(models.rows / 2, 10 * CONVINCING):
        smooth = models.scan_states(input_lag, LONG_ORDERS).without
        found = found if smooth - states.scores.min() > _BEATS_SMOOTH_MEMORY else []
    return models, input_lag, found


def _plausible(scan: Scan) -> tuple[int, int, int]:
    """The lowest, the median and the highest lag around the first one that the data favour.

    A periodic input fits just as well a period later.
    """
    excess = scan.scores - scan.scores.min()
    low = high = int(np.argmin(excess + _LATENESS_PENALTY * np.log1p(scan.lags)))
    while low > 0 and excess[low - 1] < PLAUSIBLE:
        low -= 1
    while high + 1 < len(excess) and excess[high + 1] < PLAUSIBLE:
        high += 1
    weights = np.cumsum(np.exp(-excess[low : high + 1] / 2))
    middle = low + np.searchsorted(weights, weights[-1] / 2)
    return int(scan.lags[low]), int(scan.lags[middle]), int(scan.lags[high])


def estimate_input_delay(task: Task, data: Trajectories, window: float | None) -> tuple[float, tuple[str, ...]]:
    """The dead time, up to `window` seconds, and notices of what is in doubt. The task's delay may be unknown."""
    from_rest, dt = is_step_test(data), task.dt
    longest = max(len(run.states) for run in data.episodes)
    last = min(_DEFAULT_STEPS, longest // 4) if not window else min(steps_covering(window, dt), longest // 2)
    known = [max(int(delay / dt) - 1, 0) for delay in task.delays if delay]
    state_lags: Sequence[int] = range(task.n_samples) if task.delay is None else known
    models, _, state_lags = _search(data, state_lags, range(last + 1), task.delay is not None, from_rest)
    scan = models.scan_inputs(state_lags)
    if scan.evidence < PLAUSIBLE:
        raise LearningError(
            f"The states show no response to the input within {last * dt:g} s, so the dead time cannot be found. "
            "Search further with a longer `window`, or excite the plant harder."
        )
    low, onset, high = _plausible(scan)
    notices = []
    if high - low > 2:
        notices.append(
            f"The data fix the dead time only to between {low * dt:g} and {high * dt:g} s. "
            "An input that switches more often would fix it better."
        )
    if high >= last > 0:
        notices.append(f"The dead time may lie beyond the {last * dt:g} s searched. Give a longer `window`.")

    lag, score = models.fractional_input_lag(onset, state_lags)
    if models.nearly_as_good(score, scan.scores.min(), scan.without):
        return _seconds(lag, dt), tuple(notices)
    # The log lacks some of the plant's state, so the response sets in gradually.
    lag = onset
    # A controller of the logged states cannot make up for a hidden lag, except by taking it for dead time.
    if (apparent := _plausible(models.scan_inputs(state_lags, orders=[1]))[1]) > 2 * lag + 2:
        notices.append(
            f"The states first respond after {lag * dt:g} s, but through a lag that the log does not hold. "
            f"It acts like a dead time of {apparent * dt:g} s, which is used."
        )
        lag = apparent
    return _seconds(lag, dt), tuple(notices)


def estimate_delay(task: Task, data: Trajectories) -> tuple[float, tuple[str, ...]]:
    """The state delay within the window, which is zero if the data show none, and notices of what is in doubt."""
    back, input_lag, notices = task.n_samples - 1, int(min(task.input_delays) / task.dt + 1e-9), []
    models, likeliest, found = _search(data, range(back + 1), sorted({input_lag, *range(back + 1)}), False, False)
    # A dead time that was left out must not pass for a state delay.
    inputs = models.scan_inputs(found)
    if inputs.scores[inputs.lags == input_lag].min(initial=np.inf) > inputs.scores.min() + 2 * PLAUSIBLE:
        if likeliest > task.inputs_in_flight + 1:
            notices.append(
                f"The input seems to act after {likeliest * task.dt:g} s, not {max(task.input_delays):g} s. "
                'Give `input_delay="estimate"`.'
            )
        input_lag = likeliest
    elif likeliest != input_lag:
        models, _, found = _search(data, range(back + 1), [input_lag], False, False)
    # A delay of a few steps is among the terms that stand for hidden lags, so it must win without them.
    plain, best = models.scan_states(input_lag, orders=[1]), models.scan_states(input_lag).scores.min()
    if plain.evidence > models.rows and plain.scores.min() - best < _PLAIN_SUFFICES * plain.evidence:
        found = [plain.best]
    if not found:
        return 0.0, (f"The data show no state delay within {task.window:g} s, so none is used.", *notices)
    lag = placed_state_delay(task, data, max(found[0] - 1, 0), min(found[0] + TAPS, back))
    if lag < _SHORTEST_DISTINCT:
        notices.append(
            "The state delay found is only about one sample, which is also how a hidden lag, a sensor's filter "
            "or a drifting load looks. The plant may have no state delay."
        )
    return _seconds(lag, task.dt), tuple(notices)
