"""The environments. Importing `tddp_gym` registers them."""

import pkgutil
from functools import partial
from typing import Any

import gymnasium as gym

from .vector import make_vector

# `module:NameEnv` is registered as `tddp/Name-v0`.
_PLANTS = (
    "metal_cutting:MetalCuttingEnv",
    "mixed_traffic:MixedTrafficEnv",
    "linear_delay:LinearDelayEnv",
    "metal_cutting:MetalCuttingNonlinearEnv",
    "mixed_traffic:MixedTrafficNonlinearEnv",
)
_ENTRY_POINTS = {plant.partition(":")[2]: f"{__name__}.{plant}" for plant in _PLANTS}


def register() -> None:
    for name, entry_point in _ENTRY_POINTS.items():
        gym.register(f"tddp/{name.removesuffix('Env')}-v0", entry_point, vector_entry_point=f"{__name__}:Vector{name}")


def __getattr__(name: str) -> Any:
    """`NameEnv`, and `VectorNameEnv`: Gymnasium stores a spec as JSON only if its entry points have names."""
    if (entry_point := _ENTRY_POINTS.get(name.removeprefix("Vector"))) is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    env = pkgutil.resolve_name(entry_point)
    return partial(make_vector, env) if name.startswith("Vector") else env
