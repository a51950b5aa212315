"""An env's keywords as JSON values, which is how Gymnasium, Minari and saved agents store them."""

from collections.abc import Mapping
from dataclasses import replace
from enum import Enum
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from ..system import DelaySystem, Units


def json_value(value: Any) -> Any:
    """An equivalent keyword made of dicts, lists and numbers. What has none, such as a function, stays as it is."""
    if isinstance(value, DelaySystem | Units):
        return value.to_dict()
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, Mapping):
        return {name: json_value(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [json_value(entry) for entry in value]
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def json_spec(spec: Any, **changes: Any) -> Any:
    return replace(spec, kwargs=json_value(spec.kwargs | changes)) if isinstance(spec, EnvSpec) else spec


class HasJsonSpec:
    """Gymnasium assigns `spec` after it has made an env, with the keywords as the user gave them."""

    @property
    def spec(self) -> Any:
        return vars(self).get("spec")

    @spec.setter
    def spec(self, spec: Any) -> None:
        vars(self)["spec"] = json_spec(spec)
