"""An env's keywords as JSON values, which is how Gymnasium, Minari and saved agents store them."""

from collections.abc import Mapping
from dataclasses import replace
from enum import Enum
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from .lags import Lag
from .system import DelaySystem, Units


def json_value(value: Any, name: str = "") -> Any:
    """Return an equivalent of the keyword `name` that is made of dicts, lists and numbers, if there is one."""
    if isinstance(value, range) and name in ("action_lag", "sensor_lag"):
        value = Lag.parse(name, value)
    if isinstance(value, Lag):
        return value.to_json()
    if isinstance(value, DelaySystem | Units):
        return value.to_dict()
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, Mapping):
        return {key: json_value(entry, key) for key, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [json_value(entry) for entry in value]
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def json_spec(spec: Any, **changes: Any) -> Any:
    return replace(spec, kwargs=json_value(spec.kwargs | changes)) if isinstance(spec, EnvSpec) else spec
