"""The environments. Importing `tddp_gym` registers them."""

import pkgutil
import re
from functools import partial
from typing import Any

import gymnasium as gym

from .rescaled import RescaledEnv
from .training import make_training_env
from .vector import make_vector

PHYSICAL_NAMESPACE, RESCALED_NAMESPACE = NAMESPACES = "tddp", "tddp-rl"

# Each plant `module:NameEnv` has these ids. The key goes before its name in the entry point.
_FORMS = {"": "tddp/{}-v0", "Rescaled": "tddp-rl/{}-v0", "Training": "tddp-rl/{}-v1"}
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
    "networked:NetworkedStickEnv",
    "networked:RadioTrafficEnv",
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
    for name, plant in _ENTRY_POINTS.items():
        for form, pattern in _FORMS.items():
            gym.register(
                pattern.format(name.removesuffix("Env")),
                f"{__name__}:{form}{name}" if form else plant,
                vector_entry_point=f"{__name__}:Vector{form}{name}",
            )


def __getattr__(name: str) -> Any:
    """`[Vector][Rescaled|Training]NameEnv`: Gymnasium stores a spec as JSON only if its entry points have names."""
    parts = re.fullmatch(r"(Vector)?(Rescaled|Training)?(\w+)", name)
    if parts is None or parts[3] not in _ENTRY_POINTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    make = plant = pkgutil.resolve_name(_ENTRY_POINTS[parts[3]])
    if parts[2]:
        make = partial(RescaledEnv if parts[2] == "Rescaled" else make_training_env, plant)
        # gym.make reads the render modes here.
        vars(make)["metadata"] = plant.metadata
    return partial(make_vector, make) if parts[1] else make
