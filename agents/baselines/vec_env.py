"""The public home of `SB3VecEnv`. Importing this module loads torch."""

from agents.common.interface.vec_env import SB3VecEnv

__all__ = ["SB3VecEnv"]
