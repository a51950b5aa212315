"""From the models of one loop to a PID, its verdict, and how it compares."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agents.common.analysis.report import Margins, Report, Status
from agents.common.analysis.verdict import unresolved_growth, verdict
from agents.common.data import Trajectories
from agents.common.objective import Objective
from agents.outputs.fitting import design_doubts
from agents.outputs.models import Models
from agents.outputs.robustness import Bounds
from agents.outputs.taps import coarsened
from tddp_gym.errors import InvalidInputError, LearningError
from tddp_gym.system import MAX_OBSERVATION_SIZE
from tddp_gym.validation import Array

from ..deploy.c_header import Origin
from ..deploy.gains import Gains
from ..deploy.pid import PIDController
from ..feedforward import FeedforwardDesign
from ..feeding_forward import feedforward_for
from ..fitting import models_of
from ..periods import AtPeriod
from ..present_tuning import present_tuning
from .design import PIDDesigner, polynomials
from .single_loop import Performance, Polynomials, performance

# If the best gains do not hold, the speed is lowered by the second factor.
_BACK_OFFS = (1, 4)
# A first step raises kp and ki by at most this factor, which leaves room for rounding below two.
_FIRST_STEP = 1.98


@dataclass(frozen=True, eq=False)
class Tuning:
    """A PID's `gains`, and their `performance` on the fitted plant.

    `PID` gives their meaning.
    """

    gains: Gains
    performance: Performance

    @property
    def kp(self) -> float:
        return self.gains.kp

    @property
    def ti(self) -> float:
        return self.gains.ti

    @property
    def td(self) -> float:
        return self.gains.td

    @property
    def ki(self) -> float:
        return self.gains.ki

    @property
    def kd(self) -> float:
        return self.gains.kd

    @property
    def derivative_filter(self) -> float:
        return self.gains.derivative_filter

    @property
    def setpoint_weight(self) -> float:
        return self.gains.setpoint_weight

    @property
    def dt(self) -> float:
        """The period that the gains are for."""
        return self.gains.dt

    @property
    def margins(self) -> Margins | None:
        """None if the loop is unstable, which only a recovered tuning can be."""
        return self.performance.margins

    def __str__(self) -> str:
        derivative = f", td {self.td:.3g} s, filter {self.derivative_filter:.3g} s" if self.td else ""
        weight = f", set-point weight {self.setpoint_weight:.2g}" if self.setpoint_weight != 1 else ""
        margins = "unstable on the fitted plant" if self.margins is None else f"margins: {self.margins}"
        return f"kp {self.kp:.3g}, ti {self.ti:.3g} s{derivative}{weight}, every {self.dt:g} s; {margins}"


@dataclass(frozen=True, eq=False)
class PID(Tuning):
    """A PID holds the gains that an agent's `pid` proposes, which are confirmed as stable. With e = setpoint − y::

        u = kp (b setpoint − y + ∫ e dt / ti − td dy/dt) = kp (b setpoint − y) + ki ∫ e dt − kd dy/dt

    b is the `setpoint_weight`, and dy/dt passes a lag of `derivative_filter`. Times are in seconds, and kp is in the
    input's unit over the output's.

    Attributes:
        gains: all of these numbers in one object.
        performance: its `load_error`, `setpoint_error`, `overshoot` and `jitter` on the fitted plant.
        problems: what is in doubt, as in a `Report`.
        present: the tuning that ran during the log, if that was in automatic and has its set points.
        full: the performance of the agent's own controller, if that holds set points.
        feedforward: for measured disturbances, its `blocks` and the share of the error that is `left`.
        names: those of the signals.
        best: where these gains are only a first step from the present ones, the tuning without that bound.
        source: what it was learned from.

    Example:
        >>> random = np.random.default_rng(0)
        >>> u = random.choice([-1.0, 1.0], 60).repeat(10)
        >>> y = lfilter([0, 0, 0, 0.2], [1, -0.9], u) + random.normal(0, 0.02, 600)
        >>> pi = ADPAgent.from_data(outputs=y, inputs=u, dt=1, track=True).pid(derivative=False)
        >>> pi.td, pi.margins.peak_sensitivity < 1.8
        (0.0, True)
    """

    problems: tuple[str, ...] = ()
    present: Tuning | None = None
    full: Performance | None = None
    feedforward: FeedforwardDesign | None = None
    names: tuple[str, ...] = field(default=("y", "u"), repr=False)
    best: "PID | None" = None
    source: str = field(default="unknown", repr=False)

    @property
    def status(self) -> Status:
        return verdict(Report("failed"), self.problems).status

    def controller(
        self,
        limits: Any = None,
        *,
        rate: ArrayLike | None = None,
        timeout: float | None = None,
        safe: ArrayLike | None = None,
    ) -> PIDController:
        """One that runs these gains. The arguments are those of the agent's `controller`."""
        options: dict[str, Any] = {"limits": limits, "rate": rate, "timeout": timeout, "safe": safe}
        options["feedforward"] = None if self.feedforward is None else self.feedforward.blocks
        options |= {"dt": self.dt, "names": self.names, "setpoint_weight": self.setpoint_weight}
        controller = PIDController(self.kp, self.ti, self.td, self.derivative_filter, **options)
        controller.origin = Origin(self.source, self.status, self.problems)
        return controller


def require_one_loop(n_outputs: int, n_inputs: int) -> None:
    if (n_outputs, n_inputs) != (1, 1):
        raise InvalidInputError(
            f"A PID is for one output and one input, and there are {n_outputs} and {n_inputs}. "
            "Fit each loop apart, and name the other loops' inputs as `disturbances`."
        )


def models_for_pid(data: Trajectories) -> Models:
    """For an agent that has none, or none for set points: one that was loaded, or that is a regulator."""
    if not data.episodes:
        raise LearningError("Nothing has been learned yet; call learn().")
    return models_of(data, MAX_OBSERVATION_SIZE // 2, track=True)[0]


def fit_pid(
    data: Trajectories, objective: Objective, models: Models, full: Array | None, period: float, derivative: bool
) -> PID:
    """`models` are those of the `data`, and `full` is a controller for the data's period to compare with."""
    views = [AtPeriod(models, model, period) for model in models.plausible]
    growth = unresolved_growth(models.data) / models.data.dt
    designer = PIDDesigner(views, models.sizes, growth)

    def on_best(gains: Gains) -> Performance:
        best = views[0]
        return performance(best, polynomials(gains, best.dt), best.dt, growth * best.dt)

    of_full, dt = None, models.data.dt
    if full is not None:
        of_full = performance(
            models.best, Polynomials.of_controller(coarsened(full, 1, models.stride)), dt, growth * dt
        )
    ran, names = present_tuning(data), (*data.signal_names, *data.disturbance_names)
    present = None if ran is None else Tuning(ran.at(period), on_best(ran.at(period)))

    def proposal(most: tuple[float, float]) -> PID | None:
        for back_off in _BACK_OFFS:
            gains = designer.tune(Bounds.at_speed(objective.speed / back_off), derivative, most)
            if gains is not None and designer.holds(gains):
                own = on_best(gains)
                peak = np.inf if own.margins is None else own.margins.peak_sensitivity
                problems = (*models.doubts(), *design_doubts(objective, back_off, peak, designer.peak_spread(gains)))
                feedforward = feedforward_for(models, polynomials(gains, views[0].dt).control_law, period)
                return PID(gains, own, problems, present, of_full, feedforward, names, source=data.source)
        return None

    if (best := proposal((np.inf, np.inf))) is None:
        raise LearningError(
            f"The data do not confirm that any {'PID' if derivative else 'PI'} that runs every {period:g} s "
            "stabilises the plant. It may need a shorter period, or the full controller."
        )
    if present is None:
        return best
    # A controller that ran without integral action sets no bound on it.
    integrates = 0 < present.ti < data.steps * data.dt
    most = _FIRST_STEP * abs(present.kp), _FIRST_STEP * abs(present.ki) if integrates else np.inf
    first = proposal(most) if abs(best.kp) > most[0] or abs(best.ki) > most[1] else None
    return best if first is None else replace(first, best=best)
