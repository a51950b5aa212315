"""The reference of a score: what it costs, and what trying it shows that it is."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import lru_cache
from itertools import count
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from agents.baselines.model_based import DLQRAgent, OptimalAgent
from agents.common.analysis.report import percent
from agents.common.interface.env_link import EnvLink
from agents.common.io.progress import progress_bar
from tddp_gym import envs
from tddp_gym.envs.base import DelayEnv
from tddp_gym.envs.keywords import Keyed
from tddp_gym.envs.linear_loop import linear_law
from tddp_gym.envs.vector import DelayVectorEnv
from tddp_gym.errors import TddpError

from .episodes import Score, run_plant
from .policies import Act
from .testbed import Testbed

BOUNDS = OPTIMUM, LOWER_BOUND = "Optimum", "Lower bound"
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
        """Return the reference with a flaw, if it claims to be a bound and `score` is clearly lower."""
        if not self.is_bound or len(self.costs) < _FEWEST_EPISODES or not score.excess_over(self) < -_NOTABLE:
            return self
        savings = self.costs - score.costs
        if savings.mean() < _STANDARD_ERRORS * savings.std(ddof=1) / np.sqrt(len(savings)):
            return self
        flaw = (
            f"The reference is no optimum here: {name} costs {percent(-score.excess_over(self))} less. It is made for "
            "long episodes, and for a dt that resolves the history."
        )
        return _labelled(self, "Beatable reference", flaw)


def _labelled(score: Score, label: str, flaw: str = "") -> Reference:
    return Reference(*(getattr(score, part.name) for part in fields(Score)), label, flaw)  # type: ignore[call-arg]


def design_label(plant: Any) -> str | None:
    """Return what `OptimalAgent` is made to be on the nominal plant, or None if there is no such agent."""
    link = EnvLink(plant)
    system, task, is_linear = link.optional("system"), link.optional("task"), link.optional("is_linear") is not False
    if system is None or task is None or not task.window_covers(system.delays):
        return None
    if link.optional("has_reference") is False or link.optional("added_lags") is not None:
        return None
    if task.outputs_only and link.optional("output_matrix") is None:
        return None
    if not task.outputs_only and (own := link.optional("reference_label")):
        return own
    if task.action_memory and (task.outputs_only or not is_linear):
        return "Best known"
    if not is_linear:
        return "Linearised optimum"
    return "Nominal optimum" if link.optional("is_forced") else OPTIMUM


def intended_label(plant: Any) -> str | None:
    """Return what the reference is made to be. Under `variation`, it is told each episode's plant."""
    label = design_label(plant)
    if label is None or not getattr(plant, "spreads", None):
        return label
    return LOWER_BOUND if label == OPTIMUM else f"{label}, told the plant"


def _told_laws(plant: DelayEnv, episodes: int, seed: int) -> list[Any]:
    """Return the best law for each episode's own plant."""
    batch, laws = DelayVectorEnv(plant, episodes, AutoresetMode.NEXT_STEP), []
    batch.reset(seed=seed)
    is_slow = bool(plant.reference_label or plant.task.action_memory or len(plant.system.delays) > 1)
    with progress_bar("reference", episodes, is_slow) as advance:
        for values in zip(*map(batch.get_attr, plant.spreads), strict=True):
            known = plant.with_keywords(variation=0.0, **dict(zip(plant.spreads, values, strict=True)))
            laws.append(
                known.reference() if known.reference_label and not known.task.outputs_only else linear_law(known)
            )
            advance(1)
    return laws


def _unclipped_actions(plant: Any, episodes: int, seed: int) -> Act:
    if not (getattr(plant, "spreads", None) and plant.has_reference):
        agent = OptimalAgent(plant)
        return lambda observations: agent.inputs_for(observations) / agent.task.max_input
    laws, (low, high) = _told_laws(plant, episodes, seed), plant.followed_inputs or (-np.inf, np.inf)

    def act(observations: np.ndarray) -> np.ndarray:
        inputs = np.vstack([law(row[None]) for law, row in zip(laws, observations, strict=True)])
        return np.clip(inputs, low, high) / plant.input_limit

    return act


def _resting(act: Act, from_step: int) -> Act:
    clock = count()
    return lambda observations: act(observations) * (next(clock) < from_step)


def _rivals(plant: Any, act: Act, profile: np.ndarray) -> Iterator[tuple[str, Any]]:
    """Yield simple controllers that beat a reference wherever it is known to fail."""
    task = plant.get_wrapper_attr("task")
    yield "doing nothing", lambda observations: np.zeros((len(observations), task.n_inputs))
    for steps in _LAST_STEPS:
        if steps < len(profile) and profile[-steps:].sum() > _NOTABLE * profile.sum():
            yield f"resting for the last {steps} steps", _resting(act, len(profile) - steps)
    if 1 < task.n_samples <= _COARSE_WINDOW and not (task.outputs_only or task.has_modes):
        with suppress(TddpError):
            yield "DLQRAgent", DLQRAgent(plant)
        for strength in _STRENGTHS:
            yield f"{strength:g} times its input", lambda observations, strength=strength: strength * act(observations)


def _tried(testbed: Testbed, episodes: int, seed: int) -> Reference:
    plant = testbed.single()
    act = _unclipped_actions(plant, episodes, seed)
    # This is the action of `OptimalAgent.predict`, so that its own excess is exactly zero.
    score = testbed.run(lambda observations: np.clip(act(observations), -1, 1).astype(np.float32), episodes, seed)
    if score.runaways:
        flaw = (
            f"The reference runs away in {score.runaways} of {episodes} episodes: its input stays at the limit while "
            "the cost grows. So an excess over it says little. A larger max_input or a shorter delay would help."
        )
        return _labelled(score, "Runaway reference", flaw)
    reference = _labelled(score, intended_label(plant) or "Reference")
    if not (reference.is_bound and score.costs.any()):
        return reference
    if score.saturation:
        free = plant.variant(max_input=_UNLIMITED * plant.input_limit)
        gap = -run_plant(free, lambda observations: act(observations) / _UNLIMITED, episodes, seed).excess_over(score)
        if gap > _NOTABLE:
            flaw = (
                f"The reference is the optimum without a limit, clipped at {percent(score.saturation)} of the steps. A "
                f"controller that plans for the limit may cost less, by at most {percent(gap)}."
            )
            return _labelled(score, "Clipped optimum", flaw)
    for name, rival in _rivals(plant, act, score.profile) if episodes >= _FEWEST_EPISODES else ():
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
