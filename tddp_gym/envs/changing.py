"""Changing an env's keywords after it is made, and making its variants."""

import copy
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any, ClassVar, Generic, TypeVar

from ..errors import InvalidInputError
from ..lags import Lags
from ..system import Task
from .keywords import HasJsonSpec, json_spec, json_value

Env = TypeVar("Env", bound="Changeable")
# What follows from the keywords, so that setting it would change nothing.
_DERIVED = frozenset(
    {"task", "system", "nominal_system", "lags", "output_matrix", "sensor_noise", "disturbance", "spreads"}
    | {"episode_steps"}
)
# These follow the delays and lags unless they are given. A change keeps them, and with them the observation.
_ROOM_KEYWORDS = ("window", "input_window", "action_memory")


@cache
def _keyword_names(env: Any) -> tuple[str, ...]:
    names = dict.fromkeys([*(entry.name for entry in fields(env)), *env.parameter_names])
    return tuple(name for name in names if name != "render_mode")


def _observation_layout(task: Task) -> str:
    flight = f" and {task.inputs_in_flight} in flight" if task.inputs_in_flight else ""
    sent = f" and {task.action_memory} sent" if task.action_memory else ""
    signals = "outputs" if task.outputs_only else "states"
    return f"{task.n_samples} samples of {task.n_states} {signals} with {task.n_inputs} inputs{flight}{sent}"


class Changeable(HasJsonSpec):
    """For a dataclass env whose `__post_init__` builds it from its keywords, and which may build it again."""

    parameter_names: ClassVar[tuple[str, ...]]
    task: Task
    lags: Lags
    changed_keywords: dict[str, Any]
    _given: dict[str, Any]
    _changes_wait: bool

    def __post_init__(self) -> None:
        self.changed_keywords, self._changes_wait = {}, False
        vars(self).setdefault("_building", False)

    @classmethod
    def keyword_names(cls) -> tuple[str, ...]:
        """What can be changed after the env is made."""
        return _keyword_names(cls)  # type: ignore[arg-type]

    def as_keywords(self, name: str, value: Any) -> dict[str, Any]:
        """The constructor's keywords that give `name` this value."""
        return {name: value}

    def _defaults(self) -> dict[str, Any]:
        return {entry.name: entry.default for entry in fields(self)}  # type: ignore[arg-type]

    def _has_default(self, name: str) -> bool:
        return bool(json_value(self._given[name]) == json_value(self._defaults()[name]))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.keyword_names():
            if not vars(self).get("_building", True):
                self._change(name, value)
                return
            # The first value is the constructor's; `__post_init__` may replace it by what follows from it.
            vars(self).setdefault("_given", {}).setdefault(name, value)
        super().__setattr__(name, value)

    def require_settable(self, name: str) -> None:
        if name in _DERIVED and name not in self.keyword_names():
            raise self._no_keyword(name)

    def _no_keyword(self, name: str) -> InvalidInputError:
        return InvalidInputError(f"{name!r} is no keyword of this env; set one of {', '.join(self.keyword_names())}.")

    def _change(self, name: str, value: Any) -> None:
        changed = self.with_keywords(**{name: value})
        kept = (name, "_given", "changed_keywords", "spec")
        vars(self).update({entry: vars(changed)[entry] for entry in kept}, _changes_wait=True)

    def variant(self: Env, **changes: Any) -> Env:
        """A new env with this env's keywords and `changes`, whatever its spaces."""
        env = copy.copy(self)
        env._given, changed = {**self._given}, {**self.changed_keywords}
        for name in _ROOM_KEYWORDS:
            if env._given[name] is None:
                changed.pop(name, None)
        for name, value in changes.items():
            if name not in self.keyword_names():
                raise self._no_keyword(name)
            keywords = env.as_keywords(name, value)
            env._given |= keywords
            changed |= keywords
        vars(env)["_np_random"] = None
        env._build(changed)
        env.spec = json_spec(self.spec, **changed)
        return env

    def with_default(self: Env, *names: str) -> Env:
        """A variant in which those of `names` that have a default take it."""
        return self.variant(**{name: value for name, value in self._defaults().items() if name in names})

    def with_keywords(self: Env, **changes: Any) -> Env:
        """A variant with the same spaces."""
        env = self.variant(**changes)
        if room := env._room_for(self.task):
            env._build(env.changed_keywords | room)
        before, after = (_observation_layout(known.task) for known in (self, env))
        if before != after:
            raise InvalidInputError(
                f"This {' and '.join(changes)} would change the env's spaces, from {before} to {after}. Make a new "
                "env. For a delay that grows, make the first one with a window as long as the longest delay; "
                "input_window does the same for an input delay, and action_memory for lags."
            )
        env.spec = json_spec(self.spec, **env.changed_keywords)
        return env

    def _room_for(self, task: Task) -> dict[str, Any]:
        """The keywords that keep the observation of `task`, where this env needs no more room than that."""
        own, room = self.task, dict[str, Any]()
        if own.window < task.window:
            room["window"] = task.window
        if own.inputs_in_flight < task.inputs_in_flight and not own.outputs_only:
            room["input_window"] = max(*task.input_delays, task.input_window)
        if own.action_memory != task.action_memory >= self.lags.least_memory:
            room["action_memory"] = task.action_memory
        return {name: value for name, value in room.items() if self._given[name] is None}

    def _build(self, changed: dict[str, Any]) -> None:
        vars(self).update(self._given, **changed, _building=True)
        self.__post_init__()
        vars(self).update(changed_keywords=changed, _building=False)


@dataclass(frozen=True)
class Keyed(Generic[Env]):
    """A plant that a cache knows by its class and keywords."""

    plant: Env = field(compare=False)
    key: tuple[type, str]

    @classmethod
    def of(cls, plant: Env) -> "Keyed[Env]":
        return cls(plant, (type(plant), repr(json_value(plant._given | plant.changed_keywords))))
