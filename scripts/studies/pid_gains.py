"""PID gains from logs, on the true plants."""

import warnings
from collections.abc import Iterator

import numpy as np

from agents import ADPAgent
from agents.logs.deploy.controller import Controller
from agents.logs.deploy.gains import Gains
from agents.logs.pid.design import polynomials
from agents.logs.pid.proposal import PID
from tddp_gym import TddpWarning
from tddp_gym.errors import LearningError, MissingExtraError

from .from_outputs import Row, fitted
from .machines.loops import SHAPES, Process, random_log

# Lower seeds served the development.
FIRST_SEED = 1_000
_TESTS = ("steps by hand", "set-point steps", "one step", "averaged", "compressed", "sticky valve")


def proposed(agent: ADPAgent | None) -> PID | None:
    """Return the best PID, or None if the log or the PID is refused."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TddpWarning)
        try:
            return None if agent is None else (pid := agent.pid()).best or pid
        except LearningError:
            return None


class SimplePID:
    """A tuning's printed gains in the `simple-pid` package, which has no filter on its derivative."""

    def __init__(self, tuning: PID, limits: tuple[float, float] | None = None) -> None:
        try:
            import simple_pid
        except ImportError:
            raise MissingExtraError.naming("peers", "The comparison with simple-pid") from None
        kp, ki, kd = (float(f"{gain:.3g}") for gain in (tuning.kp, tuning.ki, tuning.kd))
        self.gains = Gains(kp, ki, kd, 0.0, tuning.dt)
        self._pid = simple_pid.PID(kp, ki, kd, sample_time=None, output_limits=limits or (None, None))

    def reset(self) -> None:
        self._pid.reset()

    def __call__(self, y: float, setpoint: float) -> list[float | None]:
        self._pid.setpoint = setpoint
        return [self._pid(y, dt=self.gains.dt)]


def true_performance(process: Process, gains: Gains) -> tuple[float, float, float]:
    """See `Process.performance`."""
    control_law = polynomials(gains, 1.0)
    return process.performance(Controller(-control_law.control_law, 1.0, ("y", "u"), True), control_law.T)


def quantiles(values: list[float], form: str = ".2f") -> str:
    return "{:{form}} ({:{form}})".format(*np.quantile(values, [0.5, 0.9], method="higher"), form=form)


def pid_gains(seeds: int) -> Iterator[Row]:
    """The PID from a log of each of nine shapes of plant, on the true plant: medians, and 90% quantiles."""
    for test in _TESTS:
        ratios, peaks, to_full, unstable, logs = [], [], [], 0, 0
        for seed, shape in np.ndindex(seeds, len(SHAPES)):
            log, logs = random_log(test, SHAPES[shape], FIRST_SEED + seed), logs + 1
            agent = fitted(log.outputs, log.inputs, setpoints=log.setpoints, track=True)
            if agent is None or (pid := proposed(agent)) is None:
                continue
            _, load_error, peak = true_performance(log.process, pid.gains)
            if np.isinf(peak):
                unstable += 1
                continue
            ratios.append(load_error / log.process.best_pid_load_error(peak))
            peaks.append(peak)
            to_full.append(load_error / log.process.performance(agent.controller())[1])
        yield {
            "Log": test,
            "Gave gains": f"{len(ratios) + unstable} of {logs}",
            "Unstable": str(unstable),
            "True peak sensitivity": quantiles(peaks),
            "Load error over the best PID's at that peak": quantiles(ratios),
            "Over the full controller's": quantiles(to_full),
        }
