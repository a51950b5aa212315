"""The environments. Importing `tddp_gym` registers them."""

import pkgutil
from functools import partial
from typing import Any

import gymnasium as gym

from .rescaled import RescaledEnv
from .vector import make_vector

PHYSICAL_NAMESPACE, RESCALED_NAMESPACE = NAMESPACES = "tddp", "tddp-rl"

# `module:NameEnv` is registered as `tddp/Name-v0` and, rescaled, as `tddp-rl/Name-v0`.
_PLANTS = (
    "metal_cutting:MetalCuttingEnv",
    "mixed_traffic:MixedTrafficEnv",
    "linear_delay:LinearDelayEnv",
    "metal_cutting:MetalCuttingNonlinearEnv",
    "mixed_traffic:MixedTrafficNonlinearEnv",
    "wind_tunnel:WindTunnelEnv",
    "heat_exchanger:HeatExchangerEnv",
    "load_frequency:LoadFrequencyEnv",
    "stick_balancing:StickBalancingEnv",
    "turning:TurningEnv",
    "heater:HeaterEnv",
    "congestion:CongestionEnv",
    "distillation:DistillationEnv",
    "milling:MillingEnv",
    "pendulum_swing_up:PendulumSwingUpEnv",
    "mackey_glass:MackeyGlassEnv",
)
_ENTRY_POINTS = {plant.partition(":")[2]: f"{__name__}.{plant}" for plant in _PLANTS}


def plant_ids() -> list[str]:
    return [f"{PHYSICAL_NAMESPACE}/{name.removesuffix('Env')}-v0" for name in _ENTRY_POINTS]


def named_plants() -> list[str]:
    """The ids of all plants but the user's own."""
    return [name for name in plant_ids() if "LinearDelay" not in name]


def register() -> None:
    for name, entry_point in _ENTRY_POINTS.items():
        short = f"{name.removesuffix('Env')}-v0"
        gym.register(f"{PHYSICAL_NAMESPACE}/{short}", entry_point, vector_entry_point=f"{__name__}:Vector{name}")
        gym.register(
            f"{RESCALED_NAMESPACE}/{short}",
            f"{__name__}:Rescaled{name}",
            vector_entry_point=f"{__name__}:VectorRescaled{name}",
        )


def __getattr__(name: str) -> Any:
    """`[Vector][Rescaled]NameEnv`: Gymnasium stores a spec as JSON only if its entry points have names."""
    single = name.removeprefix("Vector")
    if (entry_point := _ENTRY_POINTS.get(single.removeprefix("Rescaled"))) is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    make = plant = pkgutil.resolve_name(entry_point)
    if single.startswith("Rescaled"):
        make = partial(RescaledEnv, plant)
        # gym.make reads the render modes here.
        vars(make)["metadata"] = plant.metadata
    return make if single == name else partial(make_vector, make)
