"""Each recorded step as one vector, and the second moments of those vectors."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import correlate1d

from tddp_gym import Task
from tddp_gym.basis import Basis, HistorySpace, lag_weights
from tddp_gym.validation import Array, steps_covering

from ..data import Trajectories
from ..data.lagged import windows

# Fewer runs do not show what their first histories are like.
_FEWEST_STARTS = 10
# An even sample of this many runs is as good as all of them, and keeps the working memory bounded.
_MOST_STARTS = 2_000


def delayed_mean(tau: float, dt: float, count: int, cubic: bool) -> Array:
    """Weights on `count` samples for the mean of x(t − τ) over the latest step."""
    # A short delay's signal is close to x itself, and the two must be averaged alike to be told apart.
    if cubic and tau > 3 * dt:
        return Basis((-tau - dt, -tau, 0.0), (1, 1)).sample_weights(dt, count, points=4)[0] / math.sqrt(dt)
    return (lag_weights(tau / dt, count) + lag_weights(tau / dt + 1, count)) / 2


class RecordLayout:
    """A step's record is [z at its middle; z'; u; the signals that the delays deliver during it].

    z at the middle is the mean of z at the two ends and z' their difference over dt, so that
    2 z'P z' dt is exactly the change of the value over the step. A delayed state's mean is that of the lines
    that z assumes, or with `cubic` the more accurate one of cubics.
    """

    def __init__(self, space: HistorySpace, task: Task, cubic: bool = False) -> None:
        dt, delays = task.dt, task.delays
        self.space, self.dt = space, dt
        self.states_back, self.inputs_back = steps_covering(max(delays), dt), task.inputs_in_flight
        samples = self.states_back + 1
        self._moments = np.vstack([lag_weights(0, samples), space.state_basis.sample_weights(dt, samples)])
        self._flight = space.input_basis.held_weights(dt, self.inputs_back)
        self.delays = sorted(set(delays) - {0.0})
        means = [delayed_mean(tau, dt, samples + 1, cubic) for tau in self.delays]
        self._delayed = np.reshape(means, (-1, samples + 1))
        late = {delay: round(delay / dt, 9) for delay in task.input_delays if delay}
        # Those that switch within a step come first.
        self.input_delays = sorted(late, key=lambda delay: (late[delay] % 1 == 0, delay))
        arriving = [lag_weights(late[delay], self.inputs_back + 1) for delay in self.input_delays]
        self._arriving = np.reshape(arriving, (-1, self.inputs_back + 1))
        # The shares of a step at which one delayed input gives way to the next.
        switching = np.array([late[delay] for delay in self.input_delays if late[delay] % 1])
        self.switches = switching % 1
        self._switching = np.diff(np.eye(self.inputs_back + 1), axis=0)[-1 - switching.astype(int)]
        ends = [[lag_weights(tau / dt + back, samples + 1) for tau in self.delays] for back in (0, 1)]
        self._delayed_change = np.reshape(np.subtract(ends[0], ends[1]), (-1, samples + 1))
        size, m = space.size, space.n_inputs
        self.z, self.rate = np.arange(size), size + np.arange(size)
        self.u = 2 * size + np.arange(m)
        self.delivered = 2 * size + m + np.arange(len(self.delays) * space.n_states + len(self._arriving) * m)
        changes = len(self.delays) * space.n_states + len(self._switching) * m
        self.delivered_change = 2 * size + m + len(self.delivered) + np.arange(changes)
        self.size = 2 * size + m + len(self.delivered) + changes
        self.x, self.x_rate = self.z[: space.n_states], self.rate[: space.n_states]
        self.delayed_states = self.delivered[: len(self.delays) * space.n_states]
        switched = self.delivered_change[len(self.delayed_states) :]
        # What the rate of a plant with point delays depends on.
        self.prompt_inputs = self.u if 0 in task.input_delays else self.u[:0]
        self.causes = np.concatenate([self.x, self.delivered, switched, self.prompt_inputs])

    @property
    def before_step(self) -> Array:
        """The rows that give z at the start of a record's step."""
        entries = np.eye(self.size)
        return entries[self.z] - self.dt / 2 * entries[self.rate]

    def ends(self, records: Array) -> Array:
        """For each record: x at the step's start, its change over the step, and that of the delayed signals."""
        start = records @ self.before_step[: len(self.x)].T
        return np.hstack([start, self.dt * records[:, self.x_rate], records[:, self.delivered_change]])

    def sensor_covariance(self, variances: Array, taper: Array) -> Array:
        """What independent errors of the state samples add to the covariance of the tapered records."""
        before, after = np.pad(self._moments, ((0, 0), (0, 1))), np.pad(self._moments, ((0, 0), (1, 0)))
        states = self.space.state_moments.stop
        effect = np.vstack([(before + after) / 2, self._delayed, (after - before) / self.dt, self._delayed_change])
        effect = np.array([np.convolve(row, taper) for row in effect])
        entries = np.concatenate(
            [
                self.z[:states],
                self.delayed_states,
                self.rate[:states],
                self.delivered_change[: len(self.delayed_states)],
            ]
        )
        covariance = np.zeros((self.size, self.size))
        covariance[np.ix_(entries, entries)] = np.kron(effect @ effect.T, np.diag(variances))
        return covariance

    def records(self, states: Array, inputs: Array) -> Array:
        """Shape (steps, size), from a chunk of `windows`."""

        def apply(weights: Array, signal: Array) -> Array:
            return (weights @ signal).reshape(len(signal), -1)

        before = np.hstack([apply(self._moments, states[:, :-1]), apply(self._flight, inputs[:, :-1])])
        after = np.hstack([apply(self._moments, states[:, 1:]), apply(self._flight, inputs[:, 1:])])
        delayed = apply(self._delayed, states)
        middle, rate = (before + after) / 2, (after - before) / self.dt
        return np.hstack(
            [
                middle,
                rate,
                inputs[:, -1],
                delayed,
                apply(self._arriving, inputs),
                apply(self._delayed_change, states),
                apply(self._switching, inputs),
            ]
        )


def plain_layout(task: Task) -> RecordLayout:
    """With no basis, so that z is x."""
    return RecordLayout(HistorySpace(task.n_states, task.n_inputs), task)


def plain_weights(task: Task) -> Array:
    """Shape (lags, entries, n + m): what [x; u] at k − lag adds to the plain record of the step that ends at k."""
    layout, n, size = plain_layout(task), task.n_states, task.n_states + task.n_inputs
    lags = max(layout.states_back, layout.inputs_back) + 2
    # A window for each signal at each lag that a record reads, with a one there and zeros elsewhere.
    ends = [steps_covering(delay, task.dt) for delay in (0, *task.delays, *task.input_delays)]
    read = np.unique(np.maximum(np.add.outer(ends, [-1, 0, 1]), 0))
    units = np.kron(np.arange(lags)[::-1] == read[:, None], np.eye(size)).reshape(-1, lags, size)
    records = layout.records(units[:, -layout.states_back - 2 :, :n], units[:, -layout.inputs_back - 2 : -1, n:])
    weights = np.zeros((lags, layout.size, size))
    weights[read] = records.reshape(len(read), size, -1).mT
    return weights


@dataclass(frozen=True, eq=False)
class Moments:
    """Sums of outer products of [record; 1], for two halves of the data that alternate in time.

    `lagged` is the same sum for each record with the one before it, over all the data, if it was asked for.
    """

    halves: Array
    lagged: Array
    steps: int

    def covariance(self, shift: float = 0.0) -> Array:
        """Centred, so that a constant offset of a sensor or of the operating point drops out.

        The halves have the weights 1 ± `shift`, so 1 and −1 give each half alone.
        """
        return _centred((1 + shift) * self.halves[0] + (1 - shift) * self.halves[1])

    def lag_covariance(self) -> Array:
        return _centred(self.lagged)


def _centred(sums: Array) -> Array:
    means = sums / (sums[-1, -1] or 1.0)
    return means[:-1, :-1] - np.outer(means[:-1, -1], means[-1, :-1])


def split_fresh(data: Trajectories, states_back: int) -> tuple[Trajectories, Trajectories]:
    """The steps that look back on a history which the plant did not produce, or on its end, and the later ones."""
    fresh, later = [], []
    for run in data.episodes:
        cut = run.lead_in and run.lead_in + states_back + 1
        fresh.append(run[: cut + 1])
        if cut < len(run.states):
            later.append(replace(run, lead_in=cut))
    return replace(data, episodes=tuple(fresh)), replace(data, episodes=tuple(later))


def accumulate(
    layout: RecordLayout, data: Trajectories, taper: Array, *, later_weight: float = 1.0, with_lag: bool = False
) -> Moments:
    """One pass over the data, in memory that does not grow with it. Neighbouring records are summed under `taper`.

    `later_weight` is that of the steps after a fresh history; see `split_fresh`.
    """
    halves, lagged, steps = (np.zeros((2, layout.size + 1, layout.size + 1)), np.zeros((layout.size + 1,) * 2), 0)
    origin = None
    parts = [data] if later_weight == 1 else split_fresh(data, layout.states_back)
    for part, weight in zip(parts, (1.0, later_weight), strict=False):
        for states, inputs, labels in windows(part, layout.states_back, layout.inputs_back, len(taper)):
            records, steps = layout.records(states, inputs), steps + len(labels)
            starts = np.flatnonzero(labels[len(taper) - 1 :] == labels[: max(len(labels) - len(taper) + 1, 0)])
            if not len(starts):
                continue
            if len(taper) > 1:
                records, labels = correlate1d(records, taper, axis=0)[starts + len(taper) // 2], labels[starts]
            # Centring roughly first keeps a large offset from swamping the sums.
            origin = np.median(records[:100], axis=0) if origin is None else origin
            rows = math.sqrt(weight) * np.column_stack([records - origin, np.ones(len(records))])
            for half, sums in enumerate(halves):
                # The Thue–Morse order alternates without ever falling in step with the episodes.
                chosen = rows[np.bitwise_count(labels) % 2 == half]
                sums += chosen.T @ chosen
            if with_lag:
                follows = np.flatnonzero(labels[1:] == labels[:-1])
                lagged += rows[follows + 1].T @ rows[follows]
    return Moments(halves, lagged, steps)


def start_covariance(layout: RecordLayout, data: Trajectories) -> Array | None:
    """The covariance of z at the first usable step of a run, or None if the runs are too few to tell."""
    lookback = max(layout.states_back, layout.inputs_back)
    runs = [run for run in data.episodes if run.usable_steps(lookback)]
    if len(runs) < _FEWEST_STARTS:
        return None
    ends = [(run, max(run.lead_in, lookback) + 2) for run in runs[:: math.ceil(len(runs) / _MOST_STARTS)]]
    firsts = tuple(run[:end] for run, end in ends)
    before = layout.before_step
    return before @ accumulate(layout, replace(data, episodes=firsts), np.ones(1)).covariance() @ before.T
