"""Opening a saved agent of any kind."""

from typing import Any

from tddp_gym import Task
from tddp_gym.errors import InvalidInputError

from .adp.agent import ADPAgent
from .baselines.discrete_adp import DiscreteADPAgent
from .baselines.identified import IdentifiedLQRAgent
from .baselines.model_based import DLQRAgent, InitialGainAgent, OptimalAgent
from .common.interface.env_link import link_to
from .common.interface.model import require_compatible
from .common.io.files import PathLike
from .common.io.storage import read_agent
from .env_spec import EnvSpec
from .planning.agent import PlanningAgent

_OURS = (ADPAgent, DiscreteADPAgent, DLQRAgent, IdentifiedLQRAgent, InitialGainAgent, OptimalAgent, PlanningAgent)


def load_agent(path: PathLike, env: Any = None, **settings: Any) -> Any:
    """Open a saved agent of any kind.

    Args:
        path: the file that `save` wrote.
        env: give one to check that it suits, and to go on learning.
        settings: go to the `load` of any agent but a deep-RL baseline.

    Returns:
        The agent.

    Example:
        >>> path = OptimalAgent("tddp/MetalCutting-v0").save("best")
        >>> type(load_agent(path)).__name__
        'OptimalAgent'
    """
    with read_agent(path) as (header, _):
        kind = None if header["agent"] == "SB3Agent" else {cls.__name__: cls for cls in _OURS}[header["agent"]]
    if kind is not None:
        return kind.load(path, env, **settings)
    if unused := settings.keys() - {"device"}:
        raise InvalidInputError(f"{path} holds a deep-RL baseline, which only predicts; leave out {min(unused)}.")
    from .baselines.deep_rl import SB3Agent

    agent = SB3Agent.load(path)
    if env is not None and agent.task is not None:
        require_compatible(agent.task, link_to(env).task())
    return agent


def saved_task(path: PathLike) -> Task | None:
    with read_agent(path) as (header, _):
        return header["task"] and Task(**header["task"])


def saved_env(path: PathLike) -> EnvSpec:
    """The env that an agent was trained on. Only our own are taken on a file's word, since others run code."""
    with read_agent(path) as (header, _):
        spec = header["env"] and EnvSpec(**header["env"])
    if not spec or not spec.is_built_in:
        hint = f" It was trained on {spec}." if spec else ""
        raise InvalidInputError(f"{path} does not name a built-in env; give one with --env.{hint}")
    return spec
