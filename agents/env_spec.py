"""An env described by plain data, so that it can be stored and sent to another process."""

import ast
import dataclasses
import difflib
import importlib
import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator
from gymnasium.vector import AutoresetMode, VectorEnv

from tddp_gym.errors import InvalidInputError


def import_user_module(name: str) -> Any:
    """Import a module that may lie in the working directory, as `python` would and a console command not."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return importlib.import_module(name)
    except (ImportError, SyntaxError, ValueError) as error:
        raise InvalidInputError(
            f"Cannot import {name!r}: {error}. Install it, or run from the folder that holds it."
        ) from None


def parse_settings(settings: Sequence[str]) -> dict[str, Any]:
    """Keywords from `name=value` words. A value is a literal, plain text, or the path of a .json file."""
    keywords = {}
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not equals:
            raise InvalidInputError(f"Write settings as name=value, such as dt=0.01; got {setting!r}.")
        if text.lower().endswith(".json"):
            try:
                # Given bytes, json recognises UTF-16 and byte-order marks itself.
                keywords[name] = json.loads(Path(text).read_bytes())
            except ValueError as error:
                raise InvalidInputError(f"{text} is not valid JSON: {error}.") from None
            continue
        try:
            keywords[name] = json.loads(text)
        except ValueError:
            try:
                keywords[name] = json.loads(json.dumps(ast.literal_eval(text)))
            except (ValueError, SyntaxError, TypeError):
                keywords[name] = text
    return keywords


@dataclasses.dataclass(frozen=True)
class EnvSpec:
    """`name` is a registered id, `module:id` for one that a module registers, or `module:Class`."""

    name: str
    keywords: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __str__(self) -> str:
        settings = " ".join(f"{name}={value!s:.40}" for name, value in self.keywords.items())
        return f"{self.name} {settings}".strip()

    def updated(self, **keywords: Any) -> "EnvSpec":
        return EnvSpec(self.name, {**self.keywords, **keywords})

    def accepts(self, keyword: str) -> bool:
        """Whether the env is known to take `keyword`."""
        return keyword in (self._keyword_names() or self.keywords)

    def without_observation_noise(self) -> "EnvSpec":
        return self.updated(observation_noise=0.0) if self.accepts("observation_noise") else self

    def make(self, **extra: Any) -> gym.Env:
        self._check_keywords()
        return gym.make(self._registration(), **{**self.keywords, **extra})

    def make_vec(self, num_envs: int) -> VectorEnv:
        """Copies that reset within the step that ends an episode; batched natively where the env can."""
        self._check_keywords()
        spec, mode = self._registration(), {"autoreset_mode": AutoresetMode.SAME_STEP}
        if spec.namespace == "tddp" and spec.vector_entry_point is not None:
            return gym.make_vec(spec, num_envs, **{**self.keywords, **mode})  # type: ignore[arg-type]
        return gym.make_vec(spec, num_envs, "sync", vector_kwargs=mode, **self.keywords)

    def _registration(self) -> gym.envs.registration.EnvSpec:
        module_name, _, name = self.name.rpartition(":")
        module = import_user_module(module_name) if module_name else None
        if name in gym.registry:
            return gym.registry[name]
        if callable(getattr(module, name, None)):
            return gym.envs.registration.EnvSpec(name, entry_point=self.name)
        ours = [known for known in gym.registry if known.startswith("tddp/")]
        close = difflib.get_close_matches(name, ours, 1)
        raise InvalidInputError(
            f"Unknown env id {self.name!r}. {f'Did you mean {close[0]}? ' if close else ''}"
            f"Choose from {', '.join(ours)}, or give module:id or module:Class for your own."
        )

    def _keyword_names(self) -> list[str]:
        entry = self._registration().entry_point
        creator = load_env_creator(entry) if isinstance(entry, str) else entry
        if "__dataclass_fields__" not in getattr(creator, "__dict__", ()):
            return []
        return [field.name for field in dataclasses.fields(creator)]  # type: ignore[arg-type]

    def _check_keywords(self) -> None:
        known = self._keyword_names()
        if known and (unknown := [name for name in self.keywords if name not in known]):
            raise InvalidInputError(f"{self.name} has no keyword {unknown[0]!r}; it takes {', '.join(known)}.")
