"""Every env as pure JAX functions, in gymnax's interface. It needs the `jax` extra."""

from ..errors import MissingExtraError

try:
    from .env import Draws, JaxEnv, make
except ModuleNotFoundError as error:
    raise MissingExtraError.naming("jax", "tddp_gym.jax") from error

__all__ = ["Draws", "JaxEnv", "make"]
