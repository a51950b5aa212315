"""Controllers that take no data: the optimum, semi-discretised DLQR and the initial gain."""

import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from agents.common.interface.env_link import EnvLink, link_to
from agents.learning.linear_agent import LinearAgent
from tddp_gym import DelaySystem, Gain, Task, TddpWarning, theory
from tddp_gym.envs.base import DelayEnv
from tddp_gym.envs.linear_loop import ControlLaw, discounted_taps, linear_policy
from tddp_gym.errors import InvalidInputError
from tddp_gym.lags import Lags
from tddp_gym.theory.jump import ModePolicy
from tddp_gym.theory.memory import RecurrentPolicy, Remembering
from tddp_gym.theory.sampled import dlqr_taps, optimal_taps
from tddp_gym.units import observation_units, taps_in, task_in, unit_ratio
from tddp_gym.validation import Array

# The cost is second order in the gain's error, so this leaves about 1e-8 of excess.
_TOLERANCE = 1e-4
# And this at most 0.003%.
_VISIBLE_ERROR = 5e-3


def _true_system(link: EnvLink) -> DelaySystem:
    system = link.optional("nominal_system") or link.optional("system")
    if not isinstance(system, DelaySystem):
        raise InvalidInputError("A model-based agent needs an env whose `system` is a tddp_gym.DelaySystem.")
    return system


@lru_cache(maxsize=16)
def held_optimum(system: DelaySystem, task: Task) -> tuple[Gain, Array]:
    """The continuous-time optimal gain, and the best taps for a held input."""
    task.require_window_covers(system.delays)
    with warnings.catch_warnings(record=True) as inaccuracies:
        warnings.simplefilter("always", TddpWarning)
        optimum = theory.solve_lqr(system, task.Q, task.R, tolerance=_TOLERANCE)
    for inaccuracy in inaccuracies if optimum.error > _VISIBLE_ERROR else ():
        warnings.warn(inaccuracy.message, stacklevel=3)
    taps = optimal_taps(system, task, optimum)
    taps.flags.writeable = optimum.gain.matrix.flags.writeable = False
    return optimum.gain, taps


def _filter_taps(plant: Any, task: Task) -> Array:
    if not isinstance(plant, DelayEnv) or plant.output_matrix is None:
        raise InvalidInputError("The optimum for outputs needs the noises, so an env that was made with outputs=.")
    return taps_in(discounted_taps(plant), task_in(task, None), task.units)


def _reference(plant: DelayEnv, task: Task) -> ControlLaw | None:
    """The best controller in the units of `task`, if it is not one matrix of taps."""
    if plant.own_label:
        return _in_units(plant.reference(), task)
    if plant.hides_lags:
        raise InvalidInputError(
            "No optimum is known under a lag for each episode or with stamps=False. There, excess_cost measures "
            "against a lower bound: the optimum that is told the lags."
        )
    return _InUnits(linear_policy(plant), task) if task.action_memory else None


@dataclass(frozen=True)
class _InUnits:
    """A controller in physical units, for the observations and inputs of `task`."""

    control_law: ControlLaw
    task: Task

    @property
    def period(self) -> int:
        return self.control_law.period if isinstance(self.control_law, ModePolicy) else 1

    def __call__(self, observations: Array) -> Array:
        return self.control_law(observations / observation_units(self.task, None)) * unit_ratio(self.task, None).input


@dataclass(frozen=True)
class _RecurrentInUnits(RecurrentPolicy):
    """The same for a controller with a memory, which stays in physical units."""

    policy: RecurrentPolicy
    task: Task

    def first_memory(self, observations: Array) -> Array:
        return self.policy.first_memory(observations / observation_units(self.task, None))

    def advance(self, observations: Array, memory: Array) -> tuple[Array, Array]:
        inputs, memory = self.policy.advance(observations / observation_units(self.task, None), memory)
        return inputs * unit_ratio(self.task, None).input, memory


def _in_units(policy: ControlLaw, task: Task) -> ControlLaw:
    return _RecurrentInUnits(policy, task) if isinstance(policy, RecurrentPolicy) else _InUnits(policy, task)


class OptimalAgent(LinearAgent):
    """Computes the best controller from the env's true model. Scores are measured against it.

    Where only outputs are measured, it is a Kalman filter and a regulator. On a periodic plant and under lags, it has
    a gain for each phase and each age of the messages. On `PendulumSwingUp` and `MackeyGlass` it plans, and is the
    best known. On the open tasks it is the best known too, and needs the `state` of `predict` passed on. On any other
    nonlinear or varied plant it is the optimum of the nominal linearisation, and no bound. It has the methods of
    `ADPAgent` for acting and saving.

    Args:
        env, task: as for `ADPAgent`. The env must have a `system`.

    Example:
        >>> excess_cost(OptimalAgent("tddp/Turning-v0"), "tddp/Turning-v0")
        0.0
    """

    _followed_inputs: list[float] | None = None

    def __init__(self, env: Any, *, task: Task | None = None) -> None:
        super().__init__(env, task=task)
        plant = self._env().optional("physical")
        if (followed := getattr(plant, "followed_inputs", None)) is not None:
            self._followed_inputs = [limit * unit_ratio(self.task, None).input for limit in followed]
        if isinstance(plant, DelayEnv):
            self._policy = _reference(plant, self.task)
        if self._policy is not None:
            return
        if self.task.action_memory:
            raise InvalidInputError("The optimum under lags needs their chances, so an env that is built on ours.")
        if self.task.outputs_only:
            self._taps = _filter_taps(plant, self.task)
        else:
            self.gain, self._taps = held_optimum(_true_system(self._env()), self.task)

    def _lags(self) -> Lags:
        return (self._env() if self.env_spec is None else link_to(self.env_spec.make())).attribute("lags")

    def inputs_for(self, observation: Array) -> Array:
        return np.clip(super().inputs_for(observation), *self._followed_inputs or (-np.inf, np.inf))

    def _store(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        header["reference"], header["followed_inputs"] = self._policy is not None, self._followed_inputs
        if header["reference"] and not (self.env_spec and self.env_spec.is_built_in):
            raise InvalidInputError("A reference is saved as the id of its env, so make the env with gym.make.")

    def _restore(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        self._followed_inputs = header.get("followed_inputs")
        if header.get("reference") and self.env_spec and self.env_spec.is_built_in:
            self._policy = _reference(self.env_spec.make().get_wrapper_attr("physical"), self.task)


def unclipped_controller(agent: OptimalAgent) -> ControlLaw:
    """Return the agent's controller for one run of a batch of episodes."""
    return Remembering(agent._policy) if isinstance(agent._policy, RecurrentPolicy) else agent.inputs_for


class DLQRAgent(LinearAgent):
    """Applies discrete LQR to the semi-discretised plant, which is the paper's model-based baseline.

    Args:
        env, task: as for `OptimalAgent`.

    Example:
        >>> excess_cost(DLQRAgent("tddp/MetalCutting-v0"), "tddp/MetalCutting-v0") < 1e-4
        True
    """

    def __init__(self, env: Any, *, task: Task | None = None) -> None:
        super().__init__(env, task=task)
        if self.task.outputs_only:
            raise InvalidInputError("DLQR needs the whole state; with outputs, use OptimalAgent.")
        self._taps = dlqr_taps(_true_system(self._env()), self.task)


class InitialGainAgent(LinearAgent):
    """Applies the task's initial gain as u = −K0 x, and learns nothing.

    Args:
        env, task: as for `ADPAgent`.

    Example:
        >>> InitialGainAgent("tddp/MetalCutting-v0").gain.K0
        array([[1.7417, 3.9239]])
    """

    def __init__(self, env: Any, *, task: Task | None = None) -> None:
        super().__init__(env, task=task)
        if self.task.initial_gain is None:
            raise InvalidInputError("The env has no initial gain; give it one with initial_gain=K0.")
        self.use(Gain.from_kernel(self.task.initial_gain))
