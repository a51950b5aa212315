"""Gymnasium environments and optimal-control theory for systems with time delay."""

from . import envs, theory
from .errors import TddpError, TddpWarning
from .functionals import Gain, Value
from .system import DelaySystem, Task

__all__ = ["DelaySystem", "Gain", "Task", "TddpError", "TddpWarning", "Value", "theory"]

envs.register()
