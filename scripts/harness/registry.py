"""The agents that commands know by name, and how to build one."""

import importlib.util
import inspect
from dataclasses import dataclass, field
from typing import Any, Protocol

import gymnasium as gym
import numpy as np

from agents.baselines.settings import ALGORITHMS, CONTRIB, DELAY_METHODS, training_env
from agents.common.io.files import PathLike
from agents.env_spec import EnvSpec, import_user_module
from tddp_gym.errors import InvalidInputError, MissingExtraError


@dataclass(frozen=True)
class AgentKind:
    """`told` is what the agent knows beyond its observations. `steps` is its default budget.

    `algorithm` is that of a deep-RL baseline. An agent without a `curve` is too slow to score while it learns.
    """

    label: str
    told: str
    steps: int
    path: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    algorithm: str | None = None
    curve: bool = True


_MODEL, _TASK, _REWARD = "model, Q and R", "Q and R, delay, initial gain", "rewards only"
_OFF_POLICY = ("sac", "td3", "ddpg")
_TOLD_NOTHING = {"weights": "estimate", "delay": "estimate", "initial_gain": None}
_HINDSIGHT = "rewards, and the true state in hindsight; each message is held to the longest lag"
_AGES = "rewards, and the ages of the messages; an action that could show in the next reading is held for a step"
NOTHING = "nothing"


def _deep_rl(algorithm: str) -> dict[str, AgentKind]:
    """On the whole observation, and on each view of it."""
    if algorithm in DELAY_METHODS:
        told = _AGES if algorithm == "dcac" else _HINDSIGHT
        return {algorithm: AgentKind(DELAY_METHODS[algorithm], told, 30_000, algorithm=algorithm)}
    label, steps = CONTRIB.get(algorithm, algorithm.upper()), 30_000 if algorithm in _OFF_POLICY else 500_000
    views = {"stale": ("stale reading", _REWARD), "predicted": ("predicted state", "model and rewards")}
    return {algorithm: AgentKind(label, _REWARD, steps, algorithm=algorithm)} | {
        f"{algorithm}-{view}": AgentKind(f"{label}, {seen}", told, steps, options={"view": view}, algorithm=algorithm)
        for view, (seen, told) in views.items()
    }


_KINDS = {
    NOTHING: AgentKind("Doing nothing", "nothing", 0),
    "optimal": AgentKind("Optimum", _MODEL, 0, "OptimalAgent"),
    "dlqr": AgentKind("Semi-discretised DLQR", _MODEL, 0, "DLQRAgent"),
    "initial-gain": AgentKind("Initial gain", "initial gain", 0, "InitialGainAgent"),
    "adp": AgentKind("ADP", _TASK, 2_000, "ADPAgent"),
    "adp-no-gain": AgentKind("ADP, no initial gain", "Q and R, delay", 2_000, "ADPAgent", {"initial_gain": None}),
    "adp-paper": AgentKind("ADP, Algorithm 1 as printed", _TASK, 2_000, "ADPAgent", {"method": "paper"}),
    "adp-rewards": AgentKind("ADP from rewards", _REWARD, 10_000, "ADPAgent", _TOLD_NOTHING),
    "planning": AgentKind("Planning", "Q and R", 5_000, "PlanningAgent", curve=False),
    "identified-lqr": AgentKind("Identify, then LQR", _TASK, 2_000, "IdentifiedLQRAgent"),
    "discrete-adp": AgentKind("Discrete-time ADP", _TASK, 10_000, "DiscreteADPAgent"),
    **{name: kind for algorithm in ALGORITHMS for name, kind in _deep_rl(algorithm).items()},
}


class Usage(Protocol):
    @property
    def num_timesteps(self) -> int: ...

    @property
    def resets(self) -> int: ...


class _CountedEnv(gym.Wrapper):
    num_timesteps = resets = 0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        self.resets += 1
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> Any:
        self.num_timesteps += 1
        return self.env.step(action)


class _CountedEnvs(gym.vector.VectorWrapper):
    num_timesteps = resets = 0

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        self.resets += int(np.sum((options or {}).get("reset_mask", self.num_envs)))
        return self.env.reset(seed=seed, options=options)

    def step(self, actions: Any) -> Any:
        result = self.env.step(actions)
        self.num_timesteps += self.num_envs
        self.resets += int(np.sum(result[2] | result[3]))
        return result


@dataclass(frozen=True)
class _UsersUsage:
    """An agent may make envs of its own. Then only its own `num_timesteps` can tell their steps."""

    agent: Any
    env: Usage

    @property
    def num_timesteps(self) -> int:
        return max(self.env.num_timesteps, int(getattr(self.agent, "num_timesteps", 0)))

    @property
    def resets(self) -> int:
        return self.env.resets


class _Idle:
    """The action zero, whatever it sees."""

    def __init__(self, env: gym.Env) -> None:
        space = env.action_space
        self._zero = np.zeros(space.shape or (), int if isinstance(space, gym.spaces.Discrete) else float)

    def predict(self, observations: Any) -> tuple[np.ndarray, None]:
        return np.repeat(self._zero[None], len(observations), axis=0), None


def _user_factory(name: str) -> Any:
    module, _, attribute = name.partition(":")
    factory = getattr(import_user_module(module), attribute, None)
    if not callable(factory):
        raise InvalidInputError(f"{module} has no class or function {attribute!r}.")
    return factory


def agent_kind(name: str) -> AgentKind:
    if name in _KINDS:
        return _KINDS[name]
    if ":" not in name:
        plain = (known for known, kind in _KINDS.items() if "view" not in kind.options)
        raise InvalidInputError(
            f"Unknown agent {name!r}. Choose from {', '.join(plain)}, or give module:Class for your own."
        )
    factory = _user_factory(name)
    return AgentKind(str(getattr(factory, "label", name)), str(getattr(factory, "told", "not stated")), 10_000)


def algorithm_of(name: str) -> str | None:
    return _KINDS[name].algorithm if name in _KINDS else None


def is_installed(name: str) -> bool:
    algorithm = algorithm_of(name)
    packages = ("stable_baselines3", "sb3_contrib") if algorithm in CONTRIB else ("stable_baselines3",)
    return algorithm is None or all(map(importlib.util.find_spec, packages))


def require_installed(name: str) -> None:
    if not is_installed(name):
        raise MissingExtraError.naming("baselines", _KINDS[name].label)


def accepts(function: Any, keyword: str) -> bool:
    return keyword in inspect.signature(function).parameters


def build_agent(
    name: str, env: EnvSpec, seed: int, tensorboard_log: PathLike | None, options: dict[str, Any]
) -> tuple[Any, Usage]:
    """The agent, and what counts its use of the env.

    `options` are an SB3 baseline's settings, or keywords for any other agent. For those, `n_envs` and `env_kwargs`
    describe the env that it trains on, unless it takes them itself.
    """
    kind = agent_kind(name)
    if kind.algorithm is not None:
        from agents.baselines.deep_rl import SB3Agent

        agent = SB3Agent(
            kind.algorithm, env, seed=seed, tensorboard_log=tensorboard_log, settings=options or None, **kind.options
        )
        return agent, agent
    if name == NOTHING:
        counted = _CountedEnv(env.make())
        return _Idle(counted), counted
    factory = getattr(importlib.import_module("agents"), kind.path) if kind.path else _user_factory(name)
    keywords = dict(options)
    n_envs, changes = (None if accepts(factory, key) else keywords.pop(key, None) for key in ("n_envs", "env_kwargs"))
    parameters = inspect.signature(factory).parameters
    takes_any = not kind.path and any(own.kind is own.VAR_KEYWORD for own in parameters.values())
    if not takes_any and (unknown := [option for option in keywords if option not in parameters]):
        raise InvalidInputError(f"{name} has no option {unknown[0]!r}; it takes {', '.join(list(parameters)[1:])}.")
    common = {"seed": seed, "tensorboard_log": None if tensorboard_log is None else str(tensorboard_log)}
    common = {keyword: value for keyword, value in common.items() if keyword in parameters}
    training = training_env(env, changes or {})
    envs: Any = _CountedEnv(training.make()) if n_envs is None else _CountedEnvs(training.make_vec(n_envs))
    agent = factory(envs, **common | kind.options | keywords)
    return agent, envs if kind.path else _UsersUsage(agent, envs)
