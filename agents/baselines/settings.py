"""Hyperparameters of the deep-RL baselines, in the YAML layout of rl-zoo3."""

import re
from pathlib import Path
from typing import Any

from agents.common.io.files import PathLike, atomic_path
from agents.env_spec import EnvSpec
from tddp_gym.envs.base import DelayEnv
from tddp_gym.errors import InvalidInputError, MissingExtraError

from .zoo import ZooEntry

# As rl-zoo3 names them. These come from sb3-contrib.
CONTRIB = {"ars": "ARS", "ppo_lstm": "RecurrentPPO"}
DELAY_METHODS = {"bpql": "BPQL", "ad-sac": "AD-SAC", "dcac": "DCAC", "dida": "DIDA"}
ALGORITHMS = ("ppo", "sac", "td3", "ars", "ppo_lstm", "a2c", "ddpg", *DELAY_METHODS)
SHIPPED = Path(__file__).with_name("hyperparams")


def _yaml() -> Any:
    try:
        import yaml
    except ImportError:
        raise MissingExtraError.naming("baselines", "Stable-Baselines3") from None
    return yaml


def _entries(path: PathLike) -> dict[str, Any]:
    try:
        entries = _yaml().safe_load(Path(path).read_bytes())
    except _yaml().YAMLError as error:
        raise InvalidInputError(f"{path} is not valid YAML: {error}") from None
    if not isinstance(entries, dict):
        raise InvalidInputError(f"{path} must map env ids to their settings, as rl-zoo3's files do.")
    return entries


def _typed(value: Any) -> Any:
    """YAML reads 1e-3 as text, and people quote numbers and switches."""
    if isinstance(value, dict):
        return {name: _typed(entry) for name, entry in value.items()}
    if isinstance(value, list):
        return [_typed(entry) for entry in value]
    if isinstance(value, str) and re.fullmatch(r"[+-]?\d*\.?\d+([eE][+-]?\d+)?", value):
        return int(value) if value.lstrip("+-").isdigit() else float(value)
    return {"true": True, "false": False}.get(value.lower(), value) if isinstance(value, str) else value


def read_entry(path: PathLike, env_id: str) -> dict[str, Any]:
    """Return the entry for `env_id`, or else the one named `default`."""
    entries = _entries(path)
    found = entries.get(env_id.rpartition(":")[2], entries.get("default"))
    if not isinstance(found, dict) or not found:
        raise InvalidInputError(f"{path} has no settings under {env_id!r} or 'default'.")
    return _typed(found)


def read_settings(path: PathLike, env_id: str) -> dict[str, Any]:
    """Return the entry for `env_id`, checked as the settings of an SB3 baseline."""
    settings = read_entry(path, env_id)
    try:
        ZooEntry.parse(settings)
    except InvalidInputError as error:
        raise InvalidInputError(f"{path}: {error}") from None
    return settings


def write_settings(path: Path, env_id: str, settings: dict[str, Any]) -> None:
    """Set the entry for `env_id`, keeping the file's others."""
    entries = {**(_entries(path) if path.exists() else {}), env_id.rpartition(":")[2]: settings}
    with atomic_path(path) as scratch:
        scratch.write_text(_yaml().safe_dump(entries, sort_keys=False, default_flow_style=None), encoding="utf-8")


def _shipped(algorithm: str) -> dict[str, Any]:
    path = SHIPPED / f"{algorithm}.yml"
    return _typed(_entries(path)) if path.exists() else {}


def has_own_settings(algorithm: str, env: EnvSpec) -> bool:
    return env.name in _shipped(algorithm) or (algorithm in DELAY_METHODS and env.name in _shipped("sac"))


def _from_sac(algorithm: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Return SAC's settings for a method that is built on it."""
    if algorithm != "dcac":
        return settings
    return {name: value for name, value in settings.items() if name != "n_steps"} | {"reward_scale": 1.0}


def shipped_settings(algorithm: str, env_id: str | EnvSpec) -> dict[str, Any]:
    """Return the env's own entry, or for a plant with delay the setting for all plants, or else the default one.

    A method for delay that has no entry for one of our plants takes SAC's.
    """
    env, entries = EnvSpec(env_id) if isinstance(env_id, str) else env_id, _shipped(algorithm)
    if (name := env.name.rpartition(":")[2]) in entries:
        return entries[name]
    if not isinstance(env.make().unwrapped, DelayEnv):
        return entries.get("default", {"normalize": True})
    if algorithm in DELAY_METHODS:
        return _from_sac(algorithm, shipped_settings("sac", env))
    return suite_settings(algorithm, env)


def suite_settings(algorithm: str, env: EnvSpec) -> dict[str, Any]:
    """The one setting for all plants, with the discount of a training id, or else the short episodes of `-v0`."""
    if algorithm in DELAY_METHODS:
        return _from_sac(algorithm, suite_settings("sac", env))
    settings = _shipped(algorithm).get("suite", {"normalize": True})
    if env.is_for_training:
        discount = {"gamma": env.make().get_wrapper_attr("discount")} if "gamma" in settings else {}
        return {**settings, **discount, "env_kwargs": {}}
    duration = env.rescaled().make().get_wrapper_attr("episode_duration")
    return {**settings, "env_kwargs": {"episode_duration": float(f"{duration:.12g}")}}


def training_env(env: EnvSpec, changes: dict[str, Any]) -> EnvSpec:
    """Return the env with an entry's `env_kwargs`, which may not change what an agent sees."""
    if not changes:
        return env
    scored = env.make()
    try:
        changed = env.updated(**changes).make()
    except (TypeError, ValueError) as error:
        raise InvalidInputError(f"The env does not accept env_kwargs {changes}: {error}") from None
    if changed.observation_space.shape != scored.observation_space.shape:
        raise InvalidInputError(
            f"env_kwargs {changes} change the observation, but apply to training alone. Give them to the env itself, "
            "as with --set."
        )
    return env.updated(**changes)
