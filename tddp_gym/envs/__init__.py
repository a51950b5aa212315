"""The environments. Importing `tddp_gym` registers them."""

from functools import partial

import gymnasium as gym

from .linear_delay import LinearDelayEnv
from .metal_cutting import MetalCuttingEnv, MetalCuttingNonlinearEnv
from .mixed_traffic import MixedTrafficEnv, MixedTrafficNonlinearEnv
from .vector import make_vector

_ENVS = (MetalCuttingEnv, MixedTrafficEnv, LinearDelayEnv, MetalCuttingNonlinearEnv, MixedTrafficNonlinearEnv)


def register() -> None:
    for env in _ENVS:
        # Gymnasium stores a spec as JSON only if its entry points are strings, so each needs a name.
        globals()[f"Vector{env.__name__}"] = partial(make_vector, env)
        gym.register(
            f"tddp/{env.__name__.removesuffix('Env')}-v0",
            entry_point=f"{env.__module__}:{env.__name__}",
            vector_entry_point=f"{__name__}:Vector{env.__name__}",
        )
