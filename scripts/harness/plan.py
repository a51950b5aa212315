"""Which runs a benchmark consists of."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from agents.baselines.settings import ALGORITHMS, read_settings, shipped_settings, suite_settings
from agents.env_spec import EnvSpec
from agents.interface.env_link import link_to
from tddp_gym import validation
from tddp_gym.errors import InvalidInputError

from .comparison import optimum_label
from .registry import agent_kind, is_installed, require_installed
from .runs import RunConfig

PAPER_ENVS = ("tddp/MetalCutting-v0", "tddp/MixedTraffic-v0")
QUICK_AGENTS = ("optimal", "initial-gain", "adp", "adp-no-gain", "identified-lqr", "ppo", "sac", "td3", "ars")
ALL_AGENTS = (*QUICK_AGENTS[:2], "dlqr", *QUICK_AGENTS[2:5], "discrete-adp", *QUICK_AGENTS[5:])
SUITE_AGENTS = ("adp", "identified-lqr", "ppo", "sac", "ars")
QUICK_STEPS = {"ppo": 100_000, "a2c": 100_000, "ars": 100_000, "sac": 8_000, "td3": 8_000, "ddpg": 8_000}


def _default_agents(env: EnvSpec, quick: bool) -> list[str]:
    """Those that are installed and that the env tells enough."""
    task = link_to(env.make()).optional("task")
    unfit = set() if optimum_label(env) else {"optimal", "dlqr"}
    if task is not None and task.outputs_only:
        unfit |= {"dlqr", "discrete-adp"}
    if task is None or task.initial_gain is None:
        unfit |= {"initial-gain", "adp-no-gain", "discrete-adp"}
    if task is None or not task.window_covers(task.delays):
        unfit |= {"adp", "adp-no-gain", "identified-lqr", "discrete-adp"}
    return [name for name in (QUICK_AGENTS if quick else ALL_AGENTS) if name not in unfit and is_installed(name)]


def _settings_files(folder: Path) -> dict[str, Path]:
    """By algorithm. A folder without any is refused, since every run would take the shipped settings."""
    paths = [*folder.glob("*.yaml"), *folder.glob("*.yml")]
    if not (files := {path.stem.lower(): path for path in paths if path.stem.lower() in ALGORITHMS}):
        raise InvalidInputError(f"{folder} must be a folder that holds files such as ppo.yml.")
    return files


def plan(
    envs: Sequence[EnvSpec],
    agents: Sequence[str],
    *,
    quick: bool,
    seeds: int,
    episodes: int,
    steps: Mapping[str, Any],
    hyperparams: Path | None,
    suite: bool = False,
) -> list[RunConfig]:
    """No `agents` means the default ones. An agent that takes no steps runs once.

    In the `suite`, each algorithm has one setting for all envs.
    """
    seeds, episodes = validation.count("seeds", seeds), validation.count("episodes", episodes)
    for name in (*agents, *steps):
        agent_kind(name)
    files = {} if hyperparams is None else _settings_files(hyperparams)
    configs, built_in = [], suite_settings if suite else shipped_settings
    agents = agents or [name for name in SUITE_AGENTS if suite and is_installed(name)]
    for env in envs:
        env.make()
        for name in dict.fromkeys(agents or _default_agents(env, quick)):
            require_installed(name)
            options, budget = {}, agent_kind(name).steps
            if name in ALGORITHMS:
                options = read_settings(files[name], env.name) if name in files else built_in(name, env)
                budget = QUICK_STEPS[name] if quick else options.get("n_timesteps", budget)
            if budget:
                budget = validation.count(f"The steps of {name}", steps.get(name, budget))
            configs += [RunConfig(env, name, budget, seed, options, episodes) for seed in range(seeds if budget else 1)]
    return configs
