"""One verdict for every learner: its controller in closed loop with every plant that the data leave possible."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from tddp_gym.validation import Array

from ..data import Trajectories
from .loop import growing_modes, is_stable, loop_of
from .report import Margins, Report, percent

# So many plants are drawn, this much wider than the posterior, so that a few of them reach its tails.
_DRAWS, _WIDENING = 24, 1.5
# Those tails have no end, so a controller may fail on this many.
OUTLIERS = 1
# A drifting load and a drifting sensor, or one undamped oscillation.
_DRIFTS_PER_OUTPUT = 2


class Model(Protocol):
    """Plants that explain the data, as the weights of `loop_of`: the likeliest, random ones, and those at the edge."""

    @property
    def has_drifts(self) -> bool:
        """Whether the plants have slow modes that are the model's own, which no controller need move."""

    def plant(self) -> Array: ...

    def draws(self, count: int, widening: float = 1.0) -> Iterator[Array]: ...

    def extremes(self) -> list[Array]: ...

    def noise_gains(self, angles: Array) -> Array: ...


def unresolved_growth(data: Trajectories) -> float:
    """The growth a step that the data cannot tell from a drift, or that hardly shows within a typical run."""
    lengths = np.array([run.usable_steps(0) for run in data.episodes], dtype=float)
    return float(max(3 / lengths.sum(), 2 * lengths.sum() / (lengths @ lengths)))


def holds(control_law: Array, models: Sequence[Model], rate: float = 0.0, best_first: bool = True) -> bool:
    """Whether the controller stabilises each model's plants. The best model's draws are widened.

    Where a model has drifts among its modes, those may grow by up to `rate` a step.
    """

    def fails(plant: Array, model: Model) -> bool:
        return not is_stable(loop_of(plant, control_law), rate if model.has_drifts else 0.0)

    likeliest = models[0].plant()
    # A long controller can make a whole ring of modes grow that slowly, and those are no drifts.
    if growing_modes(loop_of(likeliest, control_law)) > _DRIFTS_PER_OUTPUT * likeliest.shape[1]:
        return False
    if any(fails(plant, model) for model in models for plant in (model.plant(), *model.extremes())):
        return False
    for model in models:
        draws = model.draws(_DRAWS, _WIDENING if best_first and model is models[0] else 1.0)
        if len([plant for plant in draws if fails(plant, model)]) > OUTLIERS:
            return False
    return True


def cost_doubts(excess: float, tolerance: float) -> list[str]:
    if excess <= tolerance:
        return []
    return [
        f"The controller is stable, but its cost is uncertain: it may be about {percent(excess)} above the best. "
        "More data or a stronger excitation may help."
    ]


def verdict(evidence: Report, doubts: Sequence[str] = ()) -> Report:
    """Return the report on a controller that is put to use. It is good if nothing is in doubt.

    Every learner's "good" and "doubtful" comes from here. Until then a report says "failed".
    """
    problems = tuple(dict.fromkeys([*doubts, *evidence.problems]))
    return replace(evidence, status="doubtful" if problems else "good", problems=problems)


def confirmed(own: Report, margins: Margins | None, excess: float, doubts: Sequence[str]) -> Report:
    """Return the verdict on a controller that `holds`, from the learner's `own` evidence."""
    return verdict(
        replace(own, value_positive=True, value_decreasing=True, estimated_excess=excess, margins=margins), doubts
    )
