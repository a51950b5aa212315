"""Lags for any Gymnasium env."""

from .single import Lagged
from .vector import VectorLagged

__all__ = ["Lagged", "VectorLagged"]
