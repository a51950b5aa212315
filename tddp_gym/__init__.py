"""Gymnasium environments and optimal-control theory for systems with time delay."""

from . import envs, theory
from .envs.function_plant import register_plant
from .errors import TddpError, TddpWarning
from .functionals import Gain, Value
from .lags import Lag
from .system import DelaySystem, Task

__all__ = ["DelaySystem", "Gain", "Lag", "Task", "TddpError", "TddpWarning", "Value", "register_plant", "theory"]

envs.register()
