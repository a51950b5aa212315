"""The controller that a score is measured against, and what it is told that the episodes hide."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from agents.baselines.model_based import OptimalAgent, unclipped_controller
from agents.common.interface.env_link import EnvLink
from agents.common.io.progress import progress_bar
from tddp_gym import Lag
from tddp_gym.envs.base import DelayEnv
from tddp_gym.envs.linear_loop import ControlLaw, linear_policy
from tddp_gym.envs.vector import DelayVectorEnv
from tddp_gym.theory.holding import ForeseeingPolicy
from tddp_gym.theory.memory import with_own_memory

from .policies import Act
from .testbed import Testbed

BOUNDS = OPTIMUM, LOWER_BOUND = "Optimum", "Lower bound"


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


def _optimal_policy(plant: Any, episodes: int, seed: int) -> Callable[[], Act]:
    if not (isinstance(plant, DelayEnv) and (plant.spreads or plant.hides_lags)):
        agent = OptimalAgent(plant)
        return lambda: as_actions(unclipped_controller(agent), agent.task.max_input)
    control_laws, (low, high) = _told_policies(plant, episodes, seed), plant.followed_inputs or (-np.inf, np.inf)

    def inputs(own: list[ControlLaw], observations: np.ndarray) -> np.ndarray:
        return np.vstack([policy(row[None]) for policy, row in zip(own, observations, strict=True)]).clip(low, high)

    return lambda: as_actions(partial(inputs, list(map(with_own_memory, control_laws))), plant.input_limit)


def _foreseeing_policy(plant: DelayEnv, episodes: int, seed: int) -> Callable[[], Act]:
    # The ages do not depend on the plant, which must not diverge while they are recorded.
    batch = DelayVectorEnv(plant.variant(process_noise=0.0), episodes, AutoresetMode.NEXT_STEP)
    batch.reset(seed=seed, options={"history": np.zeros(plant.task.n_states)})
    ages = np.minimum(_ages(batch, plant.episode_steps)[0], plant.task.action_memory)
    policy = ForeseeingPolicy(plant.nominal_system, plant.task, ages)
    return lambda: as_actions(with_own_memory(policy), plant.input_limit)


def as_actions(policy: ControlLaw, limit: float) -> Act:
    return lambda observations: policy(observations) / limit


def reference_for(testbed: Testbed, episodes: int, seed: int) -> tuple[Testbed, Callable[[], Act]]:
    """Return the testbed that shows what the reference is told, and what makes the reference for one run of it.

    The reference's actions are not clipped.
    """
    plant = testbed.single()
    policy = _foreseeing_policy if _foresees(plant) else _optimal_policy
    if isinstance(plant, DelayEnv) and (not plant.task.stamps or plant.revealing_keywords()):
        testbed = Testbed(plant.variant(stamps=True, **plant.revealing_keywords()), sensor_noise=True).for_reference()
        plant = testbed.single()
    return testbed, policy(plant, episodes, seed)
