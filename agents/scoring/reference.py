"""The reference of a score: what it costs, and what trying it shows that it is."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import lru_cache
from itertools import count
from typing import Any

import numpy as np

from agents.baselines.model_based import DLQRAgent
from agents.common.analysis.report import percent
from tddp_gym import envs
from tddp_gym.envs.keywords import Keyed
from tddp_gym.errors import TddpError

from .episodes import Score, run_plant
from .optimum import BOUNDS, as_actions, intended_label, reference_for
from .policies import Act
from .testbed import Testbed

# A reference is beaten by a controller that saves this share, and this many standard errors over so many episodes.
_NOTABLE, _STANDARD_ERRORS, _FEWEST_EPISODES = 0.02, 3, 5
# Its rivals rest for the last steps, or are weaker or stronger. DLQR is one where the window has few samples.
_LAST_STEPS, _STRENGTHS, _COARSE_WINDOW = (5, 20, 50), (0.8, 1.25), 20
_UNLIMITED = 1e6


@dataclass(frozen=True, eq=False)
class Reference(Score):
    """A reference's score, with what it is known to be, and a sentence on any `flaw` that trying it has shown."""

    label: str
    flaw: str = ""

    @property
    def is_bound(self) -> bool:
        return self.label in BOUNDS

    def beaten_by(self, score: Score, name: str) -> "Reference":
        """Return the reference with a flaw, if it claims to be the best and `score` is clearly lower."""
        is_best = self.is_bound or self.label == "Best known"
        if not is_best or len(self.costs) < _FEWEST_EPISODES or not score.excess_over(self) < -_NOTABLE:
            return self
        savings = self.costs - score.costs
        if savings.mean() < _STANDARD_ERRORS * savings.std(ddof=1) / np.sqrt(len(savings)):
            return self
        flaw = f"The reference is no optimum here: {name} costs {percent(-score.excess_over(self))} less."
        if self.is_bound:
            flaw += " It is made for long episodes, and for a dt that resolves the history."
        return _labelled(self, "Beatable reference", flaw)


def _labelled(score: Score, label: str, flaw: str = "") -> Reference:
    return Reference(*(getattr(score, part.name) for part in fields(Score)), label, flaw)  # type: ignore[call-arg]


def _resting(act: Act, from_step: int) -> Act:
    clock = count()
    return lambda observations: act(observations) * (next(clock) < from_step)


def _rivals(plant: Any, acting: Callable[[], Act], profile: np.ndarray) -> Iterator[tuple[str, Any]]:
    """Yield simple controllers that beat a reference wherever it is known to fail."""
    task = plant.get_wrapper_attr("task")
    yield "doing nothing", lambda observations: np.zeros((len(observations), task.n_inputs))
    for steps in _LAST_STEPS:
        if steps < len(profile) and profile[-steps:].sum() > _NOTABLE * profile.sum():
            yield f"resting for the last {steps} steps", _resting(acting(), len(profile) - steps)
    if 1 < task.n_samples <= _COARSE_WINDOW and not (task.outputs_only or task.has_modes):
        with suppress(TddpError):
            yield "DLQRAgent", DLQRAgent(plant)
        for strength in _STRENGTHS:
            yield f"{strength:g} times its input", as_actions(acting(), 1 / strength)


def _tried(testbed: Testbed, episodes: int, seed: int) -> Reference:
    label = intended_label(testbed.single()) or "Reference"
    testbed, acting = reference_for(testbed, episodes, seed)
    plant, act = testbed.single(), acting()
    # This is the action of `OptimalAgent.predict`, so that its own excess is exactly zero.
    score = testbed.run(lambda observations: np.clip(act(observations), -1, 1).astype(np.float32), episodes, seed)
    if score.runaways:
        flaw = (
            f"The reference runs away in {score.runaways} of {episodes} episodes: its input stays at the limit while "
            "the cost grows. So an excess over it says little. A larger max_input or a shorter delay would help."
        )
        return _labelled(score, "Runaway reference", flaw)
    reference = _labelled(score, label)
    if not (reference.is_bound and score.costs.any()):
        return reference
    if score.saturation:
        free = plant.variant(max_input=_UNLIMITED * plant.input_limit)
        gap = -run_plant(free, as_actions(acting(), _UNLIMITED), episodes, seed).excess_over(score)
        if gap > _NOTABLE:
            flaw = (
                f"The reference is the optimum without a limit, clipped at {percent(score.saturation)} of the steps. A "
                f"controller that plans for the limit may cost less, by at most {percent(gap)}."
            )
            return _labelled(score, "Clipped optimum", flaw)
    for name, rival in _rivals(plant, acting, score.profile) if episodes >= _FEWEST_EPISODES else ():
        if (reference := reference.beaten_by(testbed.run(rival, episodes, seed), name)).flaw:
            break
    return reference


@dataclass(frozen=True)
class _Known:
    """A testbed that a cache knows by its plant."""

    testbed: Testbed = field(compare=False)
    plant: Keyed


@lru_cache(maxsize=64)
def _remembered(known: _Known, episodes: int, seed: int) -> Reference:
    return _tried(known.testbed, episodes, seed)


def reference_score(testbed: Testbed, episodes: int, seed: int) -> Reference:
    """Run and try the reference. That can take seconds, and every score of the same plant needs it."""
    bare = testbed.for_reference()
    # A class of the user's own may depend on more than its keywords.
    if bare.plant is None or type(bare.plant) not in envs.registered_plants:
        return _tried(bare, episodes, seed)
    return _remembered(_Known(bare, Keyed.of(bare.plant)), episodes, seed)
