"""Actuators that do not do as they are told: a valve that sticks, and a gain that changes with the level.

A fault is a block before the process model. It counts if the two together explain the log clearly better than any
linear model does.
"""

import math
from dataclasses import astuple, dataclass, replace

import numpy as np
from scipy import fft

from agents.common.data import Trajectories
from agents.outputs.output_arx import fit_output_arx
from agents.outputs.prediction_error import Fit, Record
from agents.outputs.process_model import Paths, ProcessModel, fit_process
from agents.outputs.ranking import shortfall
from agents.outputs.structures import latest_dead_time, rough_candidates
from agents.outputs.timescale import usual_lags
from tddp_gym.validation import Array

# The valves that are tried: the share of the band that they jump, whether they stick again, and the number of bands.
# Where one jumps far and sticks again, a band that is off by a few percent puts the later jumps in the wrong rows.
_VALVES = (
    (0, False, 55),
    (0.3, False, 30),
    (0.6, False, 30),
    (1, False, 40),
    (0.25, True, 30),
    (0.5, True, 45),
    (0.75, True, 70),
    (1, True, 200),
)
# The narrowest band, as a share of the input's range. The widest only just lets the valve move.
_NARROWEST = 0.01
# The logarithms of the gain at the top of the input's range over that in its middle.
_CURVATURES = np.outer([-1, 1], np.geomspace(0.1, 1.2, 12)).ravel()
# A fault is named if it lowers the deviance by this much, and the ARX model's variance by this share.
_CLEAR, _BEYOND_REGRESSION = 20.0, 0.01
# The loser of the comparison still counts as possible within so many times that deviance.
_OPEN = 2.0
# Under a slow controller, a narrower band and a longer dead time look alike. Each e-fold of it costs this much.
_LATENESS = 4.0
# So the best band is also tried at these multiples.
_NEAR_BANDS = (0.9, 1.08, 1.16, 1.25)
# No valve is quite one of ours, so the plant behind any that gains this share of the best one's lead stays possible.
_RIVAL_SHARE = 0.5


@dataclass(frozen=True)
class Stiction:
    """The valve stays until the input is `band` away, and then goes to `band` (1 − `jump`) short of the input.

    From there it follows the input until that turns round, unless it `sticks_again` at once.
    """

    band: float
    jump: float
    sticks_again: bool = False

    def __call__(self, inputs: Array) -> Array:
        return _positions(inputs, [self])

    def extremes(self, paths: Paths, dt: float) -> list[Paths]:
        """Return the plant with its dead time at each of the next two whole rows, and also with a sharper response.

        The row in which a valve slips is only estimated, which blurs the response and hides its gain at the highest
        frequencies.
        """
        ((path,),) = paths
        later = [replace(path, dead_time=dt * (path.dead_time // dt + rows)) for rows in (1, 2)]
        sharper = tuple(max(lag - dt, lag / 4) for lag in path.time_constants)
        return [[[plant]] for plant in (*later, replace(later[0], time_constants=sharper))]

    def described(self, name: str) -> str:
        return (
            f"The actuator stands still until {name} is about {self.band:.2g} away from it: it has stiction or a dead "
            "band. That can make any loop with integral action cycle, whatever its tuning. Have the valve serviced."
        )


@dataclass(frozen=True)
class Curvature:
    """The gain is e^`size` times as large at the input `high` as midway, and as much smaller at `low`."""

    size: float
    low: float
    high: float

    def __call__(self, inputs: Array) -> Array:
        rate, middle = 2 * self.size / (self.high - self.low), (self.low + self.high) / 2
        return middle + np.expm1(rate * (inputs - middle)) / rate

    def extremes(self, paths: Paths, dt: float) -> list[Paths]:
        """Return the plant at both ends of the input's range."""
        ((path,),) = paths
        return [[[replace(path, gain=path.gain * math.exp(size))]] for size in (-self.size, self.size)]

    def described(self, name: str) -> str:
        return (
            f"The gain changes with the level: at {name} = {self.high:.3g} it is about {math.exp(2 * self.size):.2g} "
            f"times that at {self.low:.3g}. The margins are those midway. Log nearer to where the loop will run, or "
            "linearise the actuator."
        )


Fault = Stiction | Curvature


def behind(fault: Fault | None, data: Trajectories) -> Trajectories:
    """Return the data with what the actuator does in place of what it is told."""
    if fault is None:
        return data
    return replace(data, episodes=tuple(replace(run, inputs=fault(run.inputs)) for run in data.episodes))


def _positions(inputs: Array, valves: list[Stiction]) -> Array:
    """Return what each of many valves does, shape (rows, valves)."""
    bands, jumps, sticks_again = np.array([astuple(valve) for valve in valves]).T.squeeze()
    slack, position, direction, positions = bands * (1 - jumps), inputs[0, 0] + 0 * bands, 0 * bands, []
    for wanted in inputs[:, 0].tolist():
        gap = wanted - position
        way = 2.0 * (gap > 0) - 1
        moves = (way * gap > bands) | (direction * gap > slack)
        position = position + moves * (gap - way * slack)
        direction = direction + moves * (way * (1 - sticks_again) - direction)
        positions.append(position)
    return np.reshape(positions, (len(inputs), -1))


def _price(fault: Fault) -> float:
    """Return the deviance that a jump must gain, since so many are tried that one will fit by chance."""
    return _CLEAR / 2 if isinstance(fault, Stiction) and fault.jump else 0.0


def _all_faults(record: Record) -> tuple[list[Stiction], list[Curvature]]:
    inputs = np.vstack([run.inputs for run in record.runs])
    low, high = float(inputs.min()), float(inputs.max())
    valves = [
        Stiction(float(share) * (high - low), jump, sticks_again)
        for jump, sticks_again, count in _VALVES
        for share in np.geomspace(_NARROWEST, 1 / (2 - jump), count)
    ]
    return valves, [Curvature(float(size), low, high) for size in _CURVATURES]


def _valves_around(valve: Stiction) -> list[Stiction]:
    jumps = np.unique(np.clip(valve.jump + np.linspace(-0.3, 0.3, 13), 0, 1)).tolist()
    return [
        replace(valve, band=share * valve.band, jump=jump) for share in np.geomspace(0.7, 1.3, 20) for jump in jumps
    ]


class _Search:
    """Scores a sound actuator and many faults at once."""

    def __init__(self, record: Record, valves: list[Stiction], curves: list[Curvature]) -> None:
        self._faults: list[Fault] = [*valves, *curves]
        self._acting = record.with_inputs(
            lambda told: np.hstack([told, _positions(told, valves), *(curve(told) for curve in curves)])
        )

    def _best(self, squares: Array, worthwhile: float) -> Fault | None:
        record = self._acting
        sound, *faulty = record.rows * np.log(np.maximum(squares, 0) / record.rows + record.floor)
        best = np.argmin(np.add(faulty, list(map(_price, self._faults))))
        return self._faults[best] if faulty[best] < sound - worthwhile else None

    def under_any_dynamics(self, worthwhile: float) -> Fault | None:
        """Try each with every rough lag and dead time, since a dead band can pass for a far longer dead time."""
        record, squares = replace(self._acting, whitening=np.ones(1)), []
        most = latest_dead_time(record)
        length = fft.next_fast_len(record.rows + most, real=True)
        for candidate in rough_candidates(record, 0, resonances=False):
            target, effects = record.effects(candidate, np.ones(1))
            spectra = fft.rfft(effects.astype(np.float32), length).conj() * fft.rfft(target.astype(np.float32), length)
            shared, own = fft.irfft(spectra, length)[:, : most + 1], np.cumsum(effects**2, 1)[:, : -most - 2 : -1]
            squares.append(target @ target - (shared.astype(float) ** 2 / (own + 1e-9 * own[0, 0])).max(1))
        return self._best(np.min(squares, axis=0), worthwhile)

    def near(self, record: Record, fit: Fit, worthwhile: float) -> Fault | None:
        """Try each with the dynamics of a fit to `record`, which may move to first order."""
        runs = (replace(run, first=own.first) for run, own in zip(self._acting.runs, record.runs, strict=True))
        target, effects = replace(record, runs=tuple(runs)).effects(fit.candidate, fit.numerators)
        directions = np.linalg.qr(record.jacobian(fit))[0]
        target, effects = (part - (part @ directions) @ directions.T for part in (target, effects))
        return self._best(target @ target - (effects @ target) ** 2 / ((effects**2).sum(1) + 1e-300), worthwhile)


def _implausibility(model: ProcessModel) -> float:
    """Return what its parameters and its dead time cost beyond Akaike's allowance, too lenient for a search."""
    fit = model.outputs[0].best
    lateness = math.log1p(fit.candidate.paths[0].dead_time)
    return fit.criterion - fit.deviance - 2 * fit.candidate.size + _LATENESS * lateness


class _Comparison:
    """Whole fits behind some faults. `gains` has by how much each lowers the deviance of the `linear` model."""

    def __init__(self, linear: ProcessModel) -> None:
        self._linear = linear
        self.gains: dict[Fault, float] = {}
        self.models: dict[Fault, ProcessModel] = {}

    def add(self, fault: Fault | None) -> None:
        if fault is None or fault in self.models:
            return
        (output,), data = self._linear.outputs, self._linear.data
        if (model := fit_process(behind(fault, data), output.record.from_rest, output.inflation)) is not None:
            loss, rows = shortfall(model, self._linear, data)
            saved = _implausibility(self._linear) - _implausibility(model)
            self.gains[fault], self.models[fault] = saved - loss * rows / output.inflation, model

    @property
    def best(self) -> Fault:
        return max(self.gains, key=lambda fault: self.gains[fault] - _price(fault))


def _beats_regression(model: ProcessModel, data: Trajectories) -> bool:
    """What an ARX model explains as well is no fault, but more than a process model can do."""
    return shortfall(model, fit_output_arx(data, usual_lags(data)), data)[0] < -_BEYOND_REGRESSION


def find_fault(linear: ProcessModel | None, may_cycle: bool = False) -> tuple[Fault | None, list[Paths]]:
    """Return the fault that the data of a model of one loop show, and the plants of other views that stay possible.

    An ARX model predicts any cycle, so where the loop `may_cycle`, a wide lead over the linear model is enough.
    """
    # Between two levels, any actuator is linear.
    if linear is None or len(linear.data.signal_names) > 2 or len(np.unique(linear.data.stacked()[:, 1])) < 3:
        return None, []
    (output,), data = linear.outputs, linear.data
    search = _Search(output.record, *_all_faults(output.record))
    tried, hint = _Comparison(linear), output.inflation * _CLEAR / 2
    # These searches are rough, so a hint is worth a whole fit.
    tried.add(search.near(output.record, output.best, hint))
    tried.add(search.under_any_dynamics(hint))
    if not tried.gains:
        return None, []
    # The dynamics behind the fault show its size better than those that mimicked it.
    (likeliest,) = tried.models[tried.best].outputs
    tried.add(search.near(likeliest.record, likeliest.best, 0.0))
    if isinstance(valve := tried.best, Stiction) and tried.gains[valve] > _CLEAR / 2:
        tried.add(_Search(output.record, _valves_around(valve), []).under_any_dynamics(0.0))
        for factor in _NEAR_BANDS:
            tried.add(replace(valve, band=factor * valve.band))

    gained, model = tried.gains[tried.best], tried.models[tried.best]
    is_open = gained < _OPEN * _CLEAR
    if not (gained > _CLEAR and ((may_cycle and not is_open) or _beats_regression(model, data))):
        return None, [model.paths] if gained > -_CLEAR else []
    if isinstance(tried.best, Curvature):
        return tried.best, [linear.paths] if is_open else []
    # A wide band can mimic dynamics that the linear model missed, so that model stays possible beside a valve.
    rivals = [tried.models[fault].paths for fault, own in tried.gains.items() if _RIVAL_SHARE * gained < own < gained]
    return tried.best, [linear.paths, *rivals]
