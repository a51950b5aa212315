"""Changing an env's keywords after it is made, and making its variants."""

import copy
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields
from functools import cache
from types import MappingProxyType
from typing import Any, ClassVar, Generic, TypeVar

from ..errors import InvalidInputError
from ..lags import Lags
from ..specs import json_value
from ..system import Task

Env = TypeVar("Env", bound="Changeable")
# These follow the delays and lags unless they are given. A change keeps them, and with them the observation.
_ROOM_KEYWORDS = ("window", "input_window", "action_memory")


@cache
def _keyword_names(env: Any) -> tuple[str, ...]:
    names = dict.fromkeys([*(entry.name for entry in fields(env)), *env.parameter_names])
    return tuple(name for name in names if name != "render_mode")


def _observation_layout(task: Task) -> str:
    flight = f" and {task.inputs_in_flight} in flight" if task.inputs_in_flight else ""
    sent = f" and {task.action_memory} sent{'' if task.stamps else ', without stamps'}" if task.action_memory else ""
    signals = "outputs" if task.outputs_only else "states"
    return f"{task.n_samples} samples of {task.n_states} {signals} with {task.n_inputs} inputs{flight}{sent}"


class Changeable:
    """A dataclass whose `__post_init__` builds it from its keywords, and which can build it again."""

    parameter_names: ClassVar[tuple[str, ...]]
    task: Task
    lags: Lags
    _given: Mapping[str, Any] = MappingProxyType({})
    _changes: Mapping[str, Any] = MappingProxyType({})
    _is_built = _changes_wait = False

    def __post_init__(self) -> None:
        """Derive all attributes from the keywords, and set `_is_built` last."""
        raise NotImplementedError

    @classmethod
    def keyword_names(cls) -> tuple[str, ...]:
        """Return the keywords that can be changed after the env is made."""
        return _keyword_names(cls)  # type: ignore[arg-type]

    def as_keywords(self, name: str, value: Any) -> dict[str, Any]:
        """Return the constructor's keywords that give `name` this value."""
        return {name: value}

    def _defaults(self) -> dict[str, Any]:
        return {
            entry.name: entry.default if entry.default_factory is MISSING else entry.default_factory()
            for entry in fields(self)  # type: ignore[arg-type]
        }

    def _has_default(self, name: str) -> bool:
        return bool(json_value(self._given[name]) == json_value(self._defaults()[name]))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.keyword_names() and self._is_built:
            self._change(name, self.with_keywords(**{name: value}))
            return
        # The first value is the constructor's. `__post_init__` may replace it by what follows from it.
        if name in self.keyword_names() and name not in self._given:
            self._given = {**self._given, name: value}
        super().__setattr__(name, value)

    def _change(self: Env, name: str, changed: Env) -> None:
        """Take over the keywords of `changed`, for the next build."""
        self._given, self._changes, self._changes_wait = changed._given, changed._changes, True
        super().__setattr__(name, getattr(changed, name))  # type: ignore[misc]

    def _no_keyword(self, name: str) -> InvalidInputError:
        return InvalidInputError(f"{name!r} is no keyword of this env; set one of {', '.join(self.keyword_names())}.")

    def variant(self: Env, **changes: Any) -> Env:
        """Return a new env with this env's keywords and `changes`, whatever its spaces."""
        env = copy.copy(self)
        env._changes = {
            name: value
            for name, value in self._changes.items()
            if name not in _ROOM_KEYWORDS or self._given[name] is not None
        }
        for name, value in changes.items():
            if name not in self.keyword_names():
                raise self._no_keyword(name)
            keywords = env.as_keywords(name, value)
            env._given, env._changes = {**env._given, **keywords}, {**env._changes, **keywords}
        env._build()
        return env

    def with_default(self: Env, *names: str) -> Env:
        """Return a variant in which those of `names` that have a default take it."""
        return self.variant(**{name: value for name, value in self._defaults().items() if name in names})

    def with_keywords(self: Env, **changes: Any) -> Env:
        """Return a variant with the same spaces."""
        env = self.variant(**changes)
        if room := env._room_for(self.task):
            env._changes = {**env._changes, **room}
            env._build()
        before, after = (_observation_layout(known.task) for known in (self, env))
        if before != after:
            raise InvalidInputError(
                f"This {' and '.join(changes)} would change the env's spaces, from {before} to {after}. Make a new "
                "env. For a delay that grows, make the first one with a window as long as the longest delay; "
                "input_window does the same for an input delay, and action_memory for lags."
            )
        return env

    def _room_for(self, task: Task) -> dict[str, Any]:
        """Return the keywords that keep the observation of `task`, where this env needs no more room than that."""
        own, room = self.task, dict[str, Any]()
        if own.window < task.window:
            room["window"] = task.window
        if own.inputs_in_flight < task.inputs_in_flight and not own.outputs_only:
            room["input_window"] = max(*task.input_delays, task.input_window)
        if own.action_memory != task.action_memory >= self.lags.least_memory:
            room["action_memory"] = task.action_memory
        return {name: value for name, value in room.items() if self._given[name] is None}

    def _build(self) -> None:
        self._is_built = False
        for name, value in {**self._given, **self._changes}.items():
            setattr(self, name, value)
        self.__post_init__()


@dataclass(frozen=True)
class Keyed(Generic[Env]):
    """A plant that a cache knows by its class and keywords."""

    plant: Env = field(compare=False)
    key: tuple[type, str]

    @classmethod
    def of(cls, plant: Env) -> "Keyed[Env]":
        return cls(plant, (type(plant), repr(json_value({**plant._given, **plant._changes}))))
