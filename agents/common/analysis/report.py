"""What the data say of a learned controller."""

from dataclasses import asdict, dataclass
from math import inf, isfinite, nan
from typing import Any, Literal

from tddp_gym import TddpWarning

from ..identify.excitation import MIN_EXCITATION
from .process import Process

Status = Literal["good", "doubtful", "failed"]
# The estimate scatters severalfold, so the alarm sits well below the 0.2% that counts as a miss.
DEFAULT_TOLERANCE = 5e-4
# The chances of the lags are counted, which takes many more steps than a plant does.
DEFAULT_TOLERANCE_UNDER_LAGS = 5e-3
# From outputs even a good log leaves a few percent.
DEFAULT_TOLERANCE_FROM_OUTPUTS = 0.1
# This excess is over a controller that is told the lag, which none can reach.
DEFAULT_TOLERANCE_WITHOUT_STAMPS = 0.3
_PROCESS_ROLES = {
    "design": "The controller was designed on this model, and holds on an ARX model too.",
    "check": "The controller was designed on an ARX model, and holds on this model too.",
    "none": "The plant does more than this model can, so the controller rests on an ARX model alone.",
}


class DoubtWarning(TddpWarning):
    """Repeats the problems of a report."""


def percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.995 else f"{100 * share:,.0f}%"


@dataclass(frozen=True)
class Margins:
    """Tells how far the loop is from instability, at the plant's input. With several inputs, the worst one counts.

    Attributes:
        gain: the factor nearest to 1 that destabilises it. It is below 1 where too little gain is the nearer danger.
        phase: in degrees.
        delay: the added dead time that destabilises it, in seconds.
        peak_sensitivity: the most that the loop amplifies a disturbance of the input, at any frequency.

    Example:
        >>> print(Margins(gain=3, phase=60, delay=2, peak_sensitivity=1.6))
        gain 3, phase 60 deg, delay 2 s, peak sensitivity 1.6
    """

    gain: float = inf
    phase: float = inf
    delay: float = inf
    peak_sensitivity: float = inf

    def __str__(self) -> str:
        return (
            f"gain {self.gain:.3g}, phase {self.phase:.3g} deg, delay {self.delay:.3g} s, "
            f"peak sensitivity {self.peak_sensitivity:.3g}"
        )


def _finite(fields: list[tuple[str, Any]]) -> dict[str, Any]:
    return {name: value for name, value in fields if not isinstance(value, float) or isfinite(value)}


@dataclass(frozen=True)
class Report:
    """Tells whether a learned controller can be trusted, from the data and from trying it, never from the true plant.

    Attributes:
        status: "good", "doubtful" (in use, with a warning) or "failed" (not in use). The first two mean that stability
            is confirmed, and "good" that the estimated excess is within the tolerance and nothing else is in doubt.
        problems: each cause, with its remedy.
        steps: those that it learned from.
        converged: whether policy iteration did.
        iterations: how many it took.
        degree: of the polynomials in the gain.
        excitation: the weakest independent motion of a state or input, from 0 (none) to 1.
        residual: how far the learner's equations miss the data, relative to their size, sensor noise aside.
        value_positive: the controller's cost is finite on the plant that best predicts the data, slow drifts aside.
        value_decreasing: stability is confirmed, on the other plants that the data leave possible too.
        estimated_excess: the cost above the best controller's, as a share; NaN unless stability is confirmed.
        noise: the deviation of each state's measurement error.
        directions: the history coordinates that the data excited, and how many there are.
        margins: on the plant that best predicts the data; None unless stability is confirmed.
        processes: from outputs, the low-order model of each input's effect on the first output, then on the next.
        process_role: "design" if the controller was designed on that model, "check" if it only had to hold on it, and
            "none" if the plant does more than that model can.
        held_out_error: of a `PlanningAgent`, the largest share of a signal's change that its model misses on steps
            that it was not fitted to. Its status confirms no stability: it rests on that error and on trial plans.

    Example:
        >>> report = ADPAgent("tddp/LinearDelay-v0", seed=0).learn(1_000).report
        >>> report.status, report.problems
        ('good', ())
    """

    status: Status
    problems: tuple[str, ...] = ()
    steps: int = 0
    converged: bool = False
    iterations: int = 0
    degree: int | None = None
    excitation: float = nan
    residual: float = nan
    value_positive: bool = False
    value_decreasing: bool = False
    estimated_excess: float = nan
    noise: tuple[float, ...] = ()
    directions: tuple[int, ...] = ()
    margins: Margins | None = None
    processes: tuple[Process, ...] = ()
    process_role: Literal["design", "check", "none"] = "none"
    held_out_error: float = nan

    @property
    def process(self) -> Process | None:
        """The gain, time constants and dead time from the first input to the first output, and how well they fit."""
        return self.processes[0] if self.processes else None

    @property
    def good(self) -> bool:
        return self.status == "good"

    @property
    def lacks_rank(self) -> bool:
        return self.excitation < MIN_EXCITATION

    def to_dict(self) -> dict[str, Any]:
        """As JSON values; a figure that was not measured, or is infinite, is left out."""
        return asdict(self, dict_factory=_finite)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Report":
        fields: Any = {name: tuple(value) if isinstance(value, list) else value for name, value in stored.items()}
        margins = fields.pop("margins", None)
        paths = fields.get("processes", ())
        fields["processes"] = tuple(
            Process(**path | {"time_constants": tuple(path["time_constants"])}) for path in paths
        )
        return cls(**fields, margins=None if margins is None else Margins(**margins))

    def __str__(self) -> str:
        yes_or_no = {True: "yes", False: "no"}
        rows = {
            "verdict": self.status,
            "steps": f"{self.steps:,}",
            "converged": yes_or_no[self.converged] + (f", {self.iterations} iterations" if self.iterations else ""),
            "basis degree": self.degree,
            "excitation": f"{self.excitation:.2g}",
            "history directions": " of ".join(map(str, self.directions)) or None,
            "residual": f"{self.residual:.2g}",
            "held-out error": percent(self.held_out_error),
            "stability confirmed": yes_or_no[self.value_decreasing],
            "estimated excess": percent(self.estimated_excess),
            "margins": self.margins,
            "sensor noise": ", ".join(f"{deviation:.2g}" for deviation in self.noise) or None,
        }
        if self.processes:
            # These describe the fit's workings, and say nothing to someone who brings a log.
            rows = {name: value for name, value in rows.items() if name not in ("converged", "excitation", "residual")}
        lines = [f"{name:<21}{value}" for name, value in rows.items() if value not in (None, "nan", "nan%")]
        for path in self.processes:
            lines.append(f"{'process':<21}{path}")
            if (simple := path.first_order()) not in (None, path):
                lines.append(f"{'  as first order':<21}{simple.described()}")  # type: ignore[union-attr]
        if self.processes:
            lines.append(f"{'':<21}{_PROCESS_ROLES[self.process_role]}")
        if self.directions and self.directions[0] < self.directions[1]:
            lines.append(
                "note: the data did not excite every history, and the gain is zero on the others. "
                "The verdict holds for histories like the recorded ones."
            )
        return "\n".join([*lines, *(f"problem: {problem}" for problem in self.problems)])
