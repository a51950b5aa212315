"""The reference of a score: what it costs, and what trying it shows that it is."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import lru_cache, partial
from itertools import count
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from agents.baselines.model_based import DLQRAgent, OptimalAgent
from agents.common.analysis.report import percent
from agents.common.interface.env_link import EnvLink
from agents.common.io.progress import progress_bar
from tddp_gym import Lag, envs
from tddp_gym.envs.base import DelayEnv
from tddp_gym.envs.keywords import Keyed
from tddp_gym.envs.linear_loop import ControlLaw, linear_policy
from tddp_gym.envs.vector import DelayVectorEnv
from tddp_gym.errors import TddpError
from tddp_gym.theory.holding import ForeseeingPolicy
from tddp_gym.theory.memory import with_own_memory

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


def design_label(plant: Any) -> str | None:
    """Return what `OptimalAgent` is made to be on the nominal plant, or None if there is no such agent."""
    link = EnvLink(plant)
    system, task, is_linear = link.optional("system"), link.optional("task"), link.optional("is_linear") is not False
    if system is None or task is None or not task.window_covers(system.delays):
        return None
    if link.optional("added_lags") is not None:
        return None
    if own := link.optional("own_label"):
        return own
    if link.optional("hides_lags") or (task.outputs_only and link.optional("output_matrix") is None):
        return None
    if task.action_memory and (task.outputs_only or not is_linear):
        return "Best known"
    if task.action_memory and link.attribute("lags").replay_a_trace:
        return "Optimum for independent lags"
    if not is_linear:
        return "Linearised optimum"
    return "Nominal optimum" if link.optional("is_forced") else OPTIMUM


def _told_lags(plant: DelayEnv, action: int, sensor: int) -> dict[str, Any]:
    """Return the keywords that show the stamps, and fix each lag that an episode draws."""
    links = {"action_lag": (plant.lags.action, action), "sensor_lag": (plant.lags.sensor, sensor)}
    fixed = {name: Lag.fixed(steps) for name, (lag, steps) in links.items() if lag.is_per_episode}
    return {"stamps": True, "action_memory": plant.task.action_memory, **fixed}


def _foresees(plant: Any) -> bool:
    """Tell whether the reference is told where a hidden trace will go."""
    if not (isinstance(plant, DelayEnv) and plant.lags.replay_a_trace and plant.hides_lags):
        return False
    is_plain = not (plant.task.outputs_only or plant.spreads or plant.is_forced)
    return is_plain and plant.lags.sensor == Lag()


def intended_label(plant: Any) -> str | None:
    """Return what the reference is made to be. It is told each episode's plant and lags, if those are hidden."""
    if not isinstance(plant, DelayEnv):
        return design_label(plant)
    if _foresees(plant):
        return LOWER_BOUND
    hidden = {
        "the plant": {"variation": 0.0, "window": plant.task.window} if plant.spreads else {},
        "the lags": _told_lags(plant, 0, 0) if plant.hides_lags else {},
        "the state": plant.revealing_keywords(),
    }
    if not (told := [name for name, keywords in hidden.items() if keywords]):
        return design_label(plant)
    label = design_label(plant.variant(**{name: own[name] for own in hidden.values() for name in own}))
    return LOWER_BOUND if label == OPTIMUM else label and f"{label}, told {' and '.join(told)}"


def _ages(batch: DelayVectorEnv, steps: int) -> np.ndarray:
    """Run the next steps, and return the ages (links, steps, episodes) of the held action and of the reading."""
    infos = [batch.step(np.zeros(batch.action_space.shape or ()))[4] for _ in range(steps)]
    return np.array([[info[name] for info in infos] for name in ("applied_age", "reading_age")])


def _hidden_keywords(plant: DelayEnv, episodes: int, seed: int) -> list[dict[str, Any]]:
    """Return what each episode has drawn, as the keywords of a plant that draws nothing."""
    batch = DelayVectorEnv(plant, episodes, AutoresetMode.NEXT_STEP)
    batch.reset(seed=seed)
    values = {name: batch.get_attr(name) for name in plant.spreads}
    keywords = [{"variation": 0.0, **{name: values[name][index] for name in values}} for index in range(episodes)]
    if plant.lags.are_per_episode:
        # The ages grow until they reach the lags.
        ages = _ages(batch, min(plant.task.action_memory, plant.episode_steps))[:, -1]
        for own, action, sensor in zip(keywords, *ages, strict=True):
            own |= _told_lags(plant, action, sensor)
    return keywords


def _told_policies(plant: DelayEnv, episodes: int, seed: int) -> list[Any]:
    """Return the best controller for each episode's own plant and lags."""
    control_laws, is_slow = [], bool(plant.reference_label or plant.task.action_memory or len(plant.system.delays) > 1)
    with progress_bar("reference", episodes, is_slow and bool(plant.spreads)) as advance:
        for keywords in _hidden_keywords(plant, episodes, seed):
            known = plant.with_keywords(**keywords)
            control_laws.append(known.reference() if known.own_label else linear_policy(known))
            advance(1)
    return control_laws


def _reference_policy(plant: Any, episodes: int, seed: int) -> Callable[[], Act]:
    """Return what makes the reference for one run of the episodes. Its actions are not clipped."""
    if not (isinstance(plant, DelayEnv) and (plant.spreads or plant.hides_lags)):
        agent = OptimalAgent(plant)
        return lambda: _as_actions(agent.acting(), agent.task.max_input)
    control_laws, (low, high) = _told_policies(plant, episodes, seed), plant.followed_inputs or (-np.inf, np.inf)

    def inputs(own: list[ControlLaw], observations: np.ndarray) -> np.ndarray:
        return np.vstack([policy(row[None]) for policy, row in zip(own, observations, strict=True)]).clip(low, high)

    return lambda: _as_actions(partial(inputs, list(map(with_own_memory, control_laws))), plant.input_limit)


def _foreseeing_policy(plant: DelayEnv, episodes: int, seed: int) -> Callable[[], Act]:
    # The ages do not depend on the plant, which must not diverge while they are recorded.
    batch = DelayVectorEnv(plant.variant(process_noise=0.0), episodes, AutoresetMode.NEXT_STEP)
    batch.reset(seed=seed, options={"history": np.zeros(plant.task.n_states)})
    ages = np.minimum(_ages(batch, plant.episode_steps)[0], plant.task.action_memory)
    policy = ForeseeingPolicy(plant.nominal_system, plant.task, ages)
    return lambda: _as_actions(with_own_memory(policy), plant.input_limit)


def _as_actions(policy: ControlLaw, limit: float) -> Act:
    return lambda observations: policy(observations) / limit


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
            yield f"{strength:g} times its input", _as_actions(acting(), 1 / strength)


def _tried(testbed: Testbed, episodes: int, seed: int) -> Reference:
    label = intended_label(plant := testbed.single()) or "Reference"
    foresees = _foresees(plant)
    if isinstance(plant, DelayEnv) and (not plant.task.stamps or plant.revealing_keywords()):
        testbed = Testbed(plant.variant(stamps=True, **plant.revealing_keywords()), sensor_noise=True).for_reference()
        plant = testbed.single()
    acting = (_foreseeing_policy if foresees else _reference_policy)(plant, episodes, seed)
    act = acting()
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
        gap = -run_plant(free, _as_actions(acting(), _UNLIMITED), episodes, seed).excess_over(score)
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
