"""Which runs a benchmark consists of."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym

from agents.baselines.settings import (
    ALGORITHMS,
    DELAY_METHODS,
    has_own_settings,
    read_entry,
    read_settings,
    shipped_settings,
    suite_settings,
)
from agents.common.interface.env_link import link_to
from agents.env_spec import EnvSpec, parse_settings
from agents.learning.env_checks import require_learnable
from tddp_gym import Task, validation
from tddp_gym.errors import InvalidInputError
from tddp_gym.lags import Lags

from .comparison import optimum_label
from .registry import NOTHING, agent_kind, algorithm_of, is_installed, require_installed
from .runs import TRAINED_ON, RunConfig

PAPER_ENVS = ("tddp/MetalCutting-v0", "tddp/MixedTraffic-v0")
ALL_AGENTS = (
    *("optimal", NOTHING, "initial-gain", "dlqr", "adp", "adp-no-gain", "adp-paper"),
    *("identified-lqr", "discrete-adp", "ppo", "sac", "td3", "ars"),
)
QUICK_AGENTS = tuple(name for name in ALL_AGENTS if name not in ("dlqr", "discrete-adp", "adp-paper"))
SUITE_AGENTS = (NOTHING, "adp", "adp-rewards", "identified-lqr", "planning", "ppo", "ppo_lstm", "sac", "ars")
OPEN_AGENTS = (NOTHING, "optimal", "adp")
QUICK_STEPS = dict.fromkeys(ALGORITHMS, 100_000) | dict.fromkeys(("sac", "td3", "ddpg", *DELAY_METHODS), 8_000)


def _is_learnable(env: EnvSpec, task: Task) -> bool:
    try:
        require_learnable(task, link_to(env.make()).optional("lags") or Lags())
    except InvalidInputError:
        return False
    return True


def _default_agents(env: EnvSpec, task: Task | None, among: Sequence[str]) -> list[str]:
    """Return the agents that are installed and that suit the env."""
    unfit = set() if optimum_label(env) else {"optimal", "dlqr"}
    from_states = {"dlqr", "discrete-adp", "adp-paper", "adp-rewards", "planning"}
    unfit |= from_states if task is not None and task.outputs_only else {"ppo_lstm"}
    if task is None or task.initial_gain is None:
        unfit |= {"initial-gain", "adp-no-gain", "discrete-adp", "adp-paper"}
    if task is None or not task.window_covers(task.delays):
        unfit |= {"adp", "adp-no-gain", "identified-lqr"} | from_states - {"dlqr"}
    if task is not None and (len(task.delays) > 1 or any(task.input_delays)):
        unfit.add("adp-paper")
    if isinstance(env.make().action_space, gym.spaces.Discrete):
        unfit |= {"sac", "td3"}
    if task is not None and task.n_phases:
        unfit |= {"planning", "adp-rewards"}
    if task is not None and task.action_memory:
        unfit |= {"planning", "identified-lqr", "discrete-adp", "adp-paper"}
    if task is not None and not _is_learnable(env, task):
        unfit |= {"adp", "adp-no-gain", "adp-rewards"}
    return [name for name in among if name not in unfit and is_installed(name)]


def _distinct(names: Sequence[str], task: Task | None) -> list[str]:
    """Without the agents that are the same computation as ADP on this task."""
    twins = set()
    if task is not None and "adp" in names:
        if task.outputs_only:
            twins.add("identified-lqr")
        if task.initial_gain is None:
            twins.add("adp-no-gain")
    return [name for name in dict.fromkeys(names) if name not in twins]


def default_steps(name: str, task: Task | None) -> int:
    """ADP needs more steps to count the chances of lags, or to learn each phase."""
    kind = agent_kind(name)
    if kind.path != "ADPAgent" or task is None or not task.has_modes:
        return kind.steps
    return max(kind.steps, 20_000 if task.action_memory else 4_000)


def _shipped_options(algorithm: str, env: EnvSpec, suite: bool) -> dict[str, Any]:
    """The settings that were made for the plant's training id, unless the id that is given has its own."""
    twin = env.rescaled(1)
    if twin != env and has_own_settings(algorithm, twin) and (suite or not has_own_settings(algorithm, env)):
        return {TRAINED_ON: twin.name, **shipped_settings(algorithm, twin)}
    return suite_settings(algorithm, env) if suite else shipped_settings(algorithm, env)


def _file_stem(agent: str) -> str:
    """Return the name of an agent's file of settings: that of its algorithm, or of the user's class."""
    return (algorithm_of(agent) or agent.rpartition(":")[2]).lower()


def _settings_files(folder: Path, agents: Sequence[str]) -> dict[str, Path]:
    """Return them by their stems. A folder without any is refused, since every run would take the shipped settings."""
    known = {*ALGORITHMS, *(_file_stem(name) for name in agents if ":" in name)}
    paths = [*folder.glob("*.yaml"), *folder.glob("*.yml")]
    if not (files := {path.stem.lower(): path for path in paths if path.stem.lower() in known}):
        raise InvalidInputError(f"{folder} must be a folder that holds files such as ppo.yml.")
    return files


def options_by_agent(words: Sequence[str], agents: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Read words such as sac.gamma=0.9. One without an agent is for the user's own agents, or else for all."""
    options: dict[str, dict[str, Any]] = {agent: {} for agent in agents}
    for name, value in parse_settings(words).items():
        owner, _, option = name.rpartition(".")
        if not agents or (owner and owner not in agents):
            raise InvalidInputError(f"The option {name} is for no agent that --agents names.")
        for agent in [owner] if owner else [agent for agent in agents if ":" in agent] or agents:
            options[agent][option] = value
    return options


def plan(
    envs: Sequence[EnvSpec],
    agents: Sequence[str],
    *,
    quick: bool,
    seeds: int,
    episodes: int,
    steps: Mapping[str, Any],
    hyperparams: Path | None,
    suite: bool | str = False,
    scaled: bool = False,
    options: Sequence[str] = (),
) -> list[RunConfig]:
    """No `agents` means the default ones. An agent that takes no steps runs once.

    With `scaled`, the user's own agents and settings get each plant's training id.
    """
    seeds, episodes = validation.count("seeds", seeds), validation.count("episodes", episodes)
    for name in (*agents, *steps):
        agent_kind(name)
    files = {} if hyperparams is None else _settings_files(hyperparams, agents)
    given = options_by_agent(options, agents)
    defaults = OPEN_AGENTS if suite == "open" else SUITE_AGENTS if suite else QUICK_AGENTS if quick else ALL_AGENTS
    configs = []
    for env in envs:
        task = link_to(env.make()).optional("task")
        own = env.rescaled(1) if scaled else env
        for name in _distinct(agents or _default_agents(env, task, defaults), task):
            require_installed(name)
            algorithm, budget = algorithm_of(name), default_steps(name, task)
            file = files.get(_file_stem(name))
            chosen: dict[str, Any] = {TRAINED_ON: own.name} if own != env and (":" in name or file) else {}
            if file is not None:
                chosen |= (read_settings if algorithm else read_entry)(file, own.name)
            elif algorithm is not None:
                chosen |= _shipped_options(algorithm, env, bool(suite))
            chosen |= given.get(name, {})
            if algorithm is None:
                budget = chosen.pop("n_timesteps", budget)
            else:
                budget = QUICK_STEPS[algorithm] if quick else chosen.get("n_timesteps", budget)
            if budget:
                budget = validation.count(f"The steps of {name}", steps.get(name, budget))
            configs += [RunConfig(env, name, budget, seed, chosen, episodes) for seed in range(seeds if budget else 1)]
    return configs
