"""A learner's verdict on its own controller, from the data alone."""

from dataclasses import asdict, dataclass
from math import inf, isfinite, nan
from typing import Any, Literal

Status = Literal["good", "doubtful", "failed"]
# Below this, a state or input moves only in step with the others.
MIN_EXCITATION = 1e-5
# The estimate scatters severalfold, so the alarm sits well below the 0.2% that counts as a miss.
DEFAULT_TOLERANCE = MAX_GOOD_EXCESS = 5e-4
MAX_USABLE_EXCESS = 0.5


def percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.995 else f"{100 * share:,.0f}%"


@dataclass(frozen=True)
class Margins:
    """How far the loop is from instability, at the plant's input. With several inputs, the worst one counts.

    - `gain`: the factor nearest to 1 that destabilises it. It is below 1 where too little gain is the nearer danger.
    - `phase`: in degrees.
    - `delay`: the added dead time that destabilises it, in seconds.
    - `peak_sensitivity`: the most that the loop amplifies a disturbance of the input, at any frequency.
    """

    gain: float = inf
    phase: float = inf
    delay: float = inf
    peak_sensitivity: float = inf

    def __str__(self) -> str:
        return (
            f"gain {self.gain:.3g}, phase {self.phase:.3g}°, delay {self.delay:.3g} s, "
            f"peak sensitivity {self.peak_sensitivity:.3g}"
        )


def _finite(fields: list[tuple[str, Any]]) -> dict[str, Any]:
    return {name: value for name, value in fields if not isinstance(value, float) or isfinite(value)}


@dataclass(frozen=True)
class Report:
    """`status` is "good", "doubtful" (in use, with a warning) or "failed" (not in use).

    - `problems`: each cause, with its remedy.
    - `excitation`: the weakest independent motion of a state or input, from 0 (none) to 1.
    - `residual`: how far the learned equations miss held-out data, relative to their size, sensor noise aside.
    - `value_positive`: each half of the data gives the gain a positive, decreasing Lyapunov functional.
    - `value_decreasing`: the value learned from each half decreases on the other.
    - `estimated_excess`: the excess cost that disagreement between halves of the data, and between
      degrees, suggests on histories like the recorded ones, or like those that the runs start from if that is more.
    - `noise`: the deviation of each state's measurement error.
    - `directions`: the history coordinates that the data excited, and how many there are.
    - `margins`: on the plant that best predicts the data; None unless stability is confirmed.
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
        return cls(**fields, margins=None if margins is None else Margins(**margins))

    def __str__(self) -> str:
        answer = {True: "yes", False: "no"}
        rows = {
            "verdict": self.status,
            "steps": f"{self.steps:,}",
            "converged": answer[self.converged] + (f", {self.iterations} iterations" if self.iterations else ""),
            "basis degree": self.degree,
            "excitation": f"{self.excitation:.2g}",
            "history directions": " of ".join(map(str, self.directions)) or None,
            "held-out residual": f"{self.residual:.2g}",
            "value positive": answer[self.value_positive],
            "value decreasing": answer[self.value_decreasing],
            "estimated excess": percent(self.estimated_excess),
            "margins": self.margins,
            "sensor noise": ", ".join(f"{deviation:.2g}" for deviation in self.noise) or None,
        }
        lines = [f"{name:<19}{value}" for name, value in rows.items() if value not in (None, "nan", "nan%")]
        if self.directions and self.directions[0] < self.directions[1]:
            lines.append(
                "note: the data did not excite every history, and the gain is zero on the others. "
                "The verdict holds for histories like the recorded ones."
            )
        return "\n".join([*lines, *(f"problem: {problem}" for problem in self.problems)])


def excitation_problem(states: float, inputs: float) -> str | None:
    """Why the rank condition fails, if it does."""
    if inputs < MIN_EXCITATION:
        return (
            "The rank condition fails: the input is constant or follows from the states, so the data do not "
            "show its effect. Excite the plant with an independent random signal on every input."
        )
    if states < MIN_EXCITATION:
        return (
            "The rank condition fails: some states are constant, lost in noise or spikes, or move only in step with "
            "others. Excite the plant harder and from more starting points, or leave redundant states out."
        )
    return None


def precision_problems(estimated_excess: float, misfit: float, noise_level: float) -> list[str]:
    """Reasons to doubt a controller that passed the stability checks."""
    problems = []
    if not estimated_excess <= MAX_GOOD_EXCESS:
        problems.append(
            f"The controller is uncertain by about {100 * estimated_excess:.2g}% of the cost. "
            "Give it more data, a stronger excitation or a smaller dt."
        )
    if not misfit <= 0.02 + 3 * noise_level:
        problems.append(
            f"A linear plant with this delay leaves a residual of {misfit:.2g} on held-out data. Check the delay "
            "(or estimate it) and the timing of the input; disturbances and nonlinearity also do this."
        )
    return problems
