"""Hyperparameters of the deep-RL baselines, in the YAML layout of rl-zoo3."""

from pathlib import Path
from typing import Any

from tddp_gym.errors import InvalidInputError, MissingExtraError

from ..files import PathLike

ALGORITHMS = ("ppo", "sac", "td3", "a2c", "ddpg")
SHIPPED = Path(__file__).with_name("hyperparams")


def read_settings(path: PathLike, env_id: str) -> dict[str, Any]:
    """The entry for `env_id`, or else the one named `default`."""
    try:
        import yaml
    except ImportError:
        raise MissingExtraError.naming("baselines", "Stable-Baselines3") from None
    try:
        entries = yaml.safe_load(Path(path).read_bytes())
    except yaml.YAMLError as error:
        raise InvalidInputError(f"{path} is not valid YAML: {error}") from None
    found = entries.get(env_id.rpartition(":")[2], entries.get("default")) if isinstance(entries, dict) else None
    if not isinstance(found, dict):
        raise InvalidInputError(f"{path} has no settings under {env_id!r} or 'default'.")
    return found


def shipped_settings(algorithm: str, env_id: str) -> dict[str, Any]:
    """Tuned settings for PPO, SAC and TD3; SB3's defaults with normalisation for the others."""
    path = SHIPPED / f"{algorithm}.yml"
    return read_settings(path, env_id) if path.exists() else {"normalize": True}
