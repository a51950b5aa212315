"""The environments. Importing `tddp_gym` registers them."""

import pkgutil
import sys
from functools import partial
from typing import Any

import gymnasium as gym

from .base import DelayEnv
from .rescaled import make_rescaled_env
from .training import make_training_env
from .vector import make_vector

PHYSICAL_NAMESPACE, RESCALED_NAMESPACE = NAMESPACES = "tddp", "tddp-rl"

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
_OPEN_TASKS = (
    "open_tasks:HiddenLagStickEnv",
    "open_tasks:UnknownSpindleEnv",
    "open_tasks:OutageCuttingEnv",
    "open_tasks:TruckTrafficEnv",
    "open_tasks:RemotePendulumEnv",
    "open_tasks:BufferbloatStickEnv",
)
registered_plants: set[type[DelayEnv]] = set()


def _name(plant: str) -> str:
    return plant.partition(":")[2].removesuffix("Env")


def plant_ids() -> list[str]:
    """Return the physical ids of the built-in plants, without the open tasks."""
    return [f"{PHYSICAL_NAMESPACE}/{_name(plant)}-v0" for plant in _PLANTS]


def open_task_ids() -> list[str]:
    """Return the physical ids of the open tasks."""
    return [f"{PHYSICAL_NAMESPACE}/{_name(plant)}-v0" for plant in _OPEN_TASKS]


def named_plants() -> list[str]:
    """Return those ids without that of the general linear plant."""
    return [name for name in plant_ids() if "LinearDelay" not in name]


def _entry_point(name: str, make: Any) -> str:
    """Give a function a name in this module, because Gymnasium can store only named entry points as JSON."""
    setattr(sys.modules[__name__], name, make)
    return f"{__name__}:{name}"


def register_ids(name: str, plant: type[DelayEnv], entry_point: str | None = None) -> None:
    """Register a plant's three ids, each with its native batch."""
    forms: dict[str, tuple[str, Any]] = {
        "": (f"{PHYSICAL_NAMESPACE}/{name}-v0", plant),
        "Rescaled": (f"{RESCALED_NAMESPACE}/{name}-v0", partial(make_rescaled_env, plant)),
        "Training": (f"{RESCALED_NAMESPACE}/{name}-v1", partial(make_training_env, plant)),
    }
    registered_plants.add(plant)
    for form, (env_id, make) in forms.items():
        # gym.make reads the render modes here.
        make.metadata = plant.metadata
        single = _entry_point(f"{form}{name}Env", make)
        vector = _entry_point(f"Vector{form}{name}Env", partial(make_vector, make))
        gym.register(env_id, single if form else entry_point or single, vector_entry_point=vector)


def register() -> None:
    for plant in (*_PLANTS, *_OPEN_TASKS):
        entry_point = f"{__name__}.{plant}"
        register_ids(_name(plant), pkgutil.resolve_name(entry_point), entry_point)
