"""An env described by plain data, so that it can be stored and sent to another process."""

import ast
import dataclasses
import difflib
import importlib
import inspect
import json
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator
from gymnasium.vector import AutoresetMode, VectorEnv

from tddp_gym import Lag, validation
from tddp_gym.envs import NAMESPACES, PHYSICAL_NAMESPACE, RESCALED_NAMESPACE
from tddp_gym.envs.base import DelayEnv
from tddp_gym.errors import InvalidInputError
from tddp_gym.specs import json_value
from tddp_gym.wrappers import Lagged, VectorLagged

# Keywords in a Gymnasium spec that say how an env is run, not which env it is.
_RUN_KEYWORDS = ("num_envs", "vectorization_mode", "vector_kwargs", "wrappers", "autoreset_mode", "render_mode")
# Those that a `tddp-rl/` id adds to its plant's. Only `-v1` has the second.
_SCALE_KEYWORDS = ("units", "quadratic_up_to")
_LAG_KEYWORDS = ("action_lag", "sensor_lag", "stamps", "initial_action", "action_memory")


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


def _written_lag(text: str) -> Lag:
    """Read a call such as Lag.outages(2, begin=0.05, end=0.25), without running any text."""
    makers: dict[str, Any] = {
        "fixed": Lag.fixed,
        "outages": Lag.outages,
        "per_episode": Lag.per_episode,
        "trace": Lag.trace,
    }
    try:
        call: Any = ast.parse(text, mode="eval").body
        named = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
        return makers[call.func.attr](*map(ast.literal_eval, call.args), **named)
    except (AttributeError, KeyError, SyntaxError, TypeError, ValueError) as error:
        cause = f" {error}" if isinstance(error, InvalidInputError) else ""
        raise InvalidInputError(
            f"Cannot read {text!r:.80}.{cause} Write Lag.fixed(2), Lag.outages(2, begin=0.05, end=0.25), "
            "Lag.per_episode([0, 0.5, 0.5]) or Lag.trace([1, None, 3])."
        ) from None


def parse_settings(settings: Sequence[str]) -> dict[str, Any]:
    """Keywords from `name=value` words. A value is a literal, a `Lag`, plain text, or the path of a .json file."""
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
        if text.startswith("Lag."):
            keywords[name] = _written_lag(text).to_json()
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
    """`name` is a registered id, `module:id` for one that a module registers, or `module:Class`.

    An env that has no keywords for lags gets them from `Lagged`.
    """

    name: str
    keywords: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __str__(self) -> str:
        settings = " ".join(f"{name}={value!s:.40}" for name, value in self.keywords.items())
        return f"{self.name} {settings}".strip()

    @classmethod
    def from_gymnasium(cls, spec: gym.envs.registration.EnvSpec | None, steps: int | None = None) -> "EnvSpec | None":
        """Return the env that a Gymnasium spec describes, if JSON can hold it.

        Of its wrappers only a time limit counts, unless it is the `steps` after which the env ends episodes itself.
        """
        if spec is None:
            return None
        keywords = {name: value for name, value in spec.kwargs.items() if name not in _RUN_KEYWORDS}
        if spec.max_episode_steps not in (None, steps, getattr(gym.registry.get(spec.id), "max_episode_steps", None)):
            keywords.setdefault("max_episode_steps", spec.max_episode_steps)
        try:
            return cls(**json.loads(json.dumps(cls(spec.id, keywords).to_dict())))
        except TypeError:
            return None

    def to_dict(self) -> dict[str, Any]:
        """The constructor's arguments. Arrays and systems become JSON values for our envs, which read those too."""
        return {"name": self.name, "keywords": json_value(self.keywords) if self._is_ours() else dict(self.keywords)}

    @property
    def is_built_in(self) -> bool:
        """Whether this is a plain `tddp/` or `tddp-rl/` id. Making any other env may import and run foreign code."""
        return self.name.partition("/")[0] in NAMESPACES and ":" not in self.name

    @property
    def is_for_training(self) -> bool:
        """Whether this is a `tddp-rl/…-v1` id."""
        return self.name.startswith(f"{RESCALED_NAMESPACE}/") and self.name.endswith("-v1")

    def _is_ours(self) -> bool:
        return self.name.rpartition(":")[2].partition("/")[0] in NAMESPACES

    def physical(self) -> "EnvSpec":
        """The `tddp/` env behind a `tddp-rl/` id; any other env as it is."""
        name = re.sub(rf"{RESCALED_NAMESPACE}/(\w+)-v\d+", rf"{PHYSICAL_NAMESPACE}/\1-v0", self.name)
        keywords = {keyword: value for keyword, value in self.keywords.items() if keyword not in _SCALE_KEYWORDS}
        return self if name == self.name else EnvSpec(name, keywords)

    def rescaled(self, version: int = 0) -> "EnvSpec":
        """A `tddp-rl/` twin of a `tddp/` id; any other env as it is."""
        name = re.sub(rf"{PHYSICAL_NAMESPACE}/(\w+)-v0", rf"{RESCALED_NAMESPACE}/\1-v{version}", self.name)
        return EnvSpec(name, self.keywords)

    def updated(self, **keywords: Any) -> "EnvSpec":
        return EnvSpec(self.name, {**self.keywords, **keywords})

    def accepts(self, keyword: str) -> bool:
        """Whether the env is known to take `keyword`."""
        return keyword in (self._keyword_names() or self.keywords)

    def without_observation_noise(self) -> "EnvSpec":
        return self.updated(observation_noise=0.0) if self.accepts("observation_noise") else self

    def make(self, **extra: Any) -> gym.Env:
        own, lags = self._split_keywords()
        env = gym.make(self._registration(), **own | extra)
        return Lagged(env, **lags) if lags else env

    def make_vec(self, num_envs: int) -> VectorEnv:
        """Copies that reset within the step that ends an episode; batched natively where the env can."""
        num_envs, (own, lags) = validation.count("n_envs", num_envs), self._split_keywords()
        spec, mode = self._registration(), {"autoreset_mode": AutoresetMode.SAME_STEP}
        if spec.namespace in NAMESPACES and spec.vector_entry_point is not None:
            return gym.make_vec(spec, num_envs, **own | mode)  # type: ignore[arg-type]
        envs = gym.make_vec(spec, num_envs, "sync", vector_kwargs=mode, **own)
        return VectorLagged(envs, **lags) if lags else envs

    def _split_keywords(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the env's own keywords, and those for `Lagged`."""
        self._check_keywords()
        lags = {name: value for name, value in self.keywords.items() if name in _LAG_KEYWORDS}
        if not lags or self._is_ours() or lags.keys() & inspect.signature(self._creator()).parameters.keys():
            return self.keywords, {}
        own = {name: value for name, value in self.keywords.items() if name not in lags}
        is_built_on_ours = isinstance(gym.make(self._registration(), **own).unwrapped, DelayEnv)
        return (self.keywords, {}) if is_built_on_ours else (own, lags)

    def _creator(self) -> Any:
        entry = self._registration().entry_point
        return load_env_creator(entry) if isinstance(entry, str) else entry

    def _registration(self) -> gym.envs.registration.EnvSpec:
        module_name, _, name = self.name.rpartition(":")
        module = import_user_module(module_name) if module_name else None
        if name in gym.registry:
            return gym.registry[name]
        if callable(getattr(module, name, None)):
            return gym.envs.registration.EnvSpec(name, entry_point=self.name)
        ours = [known for known, spec in gym.registry.items() if spec.namespace in NAMESPACES]
        physical = [known for known in ours if known.startswith(f"{PHYSICAL_NAMESPACE}/")]
        close = difflib.get_close_matches(name, ours, 1)
        raise InvalidInputError(
            f"Unknown env id {self.name!r}. {f'Did you mean {close[0]}? ' if close else ''}"
            f"Choose from {', '.join(physical)}, or the same under {RESCALED_NAMESPACE}/ for deep RL, "
            "or give module:id or module:Class for your own."
        )

    def _keyword_names(self) -> list[str]:
        if (physical := self.physical()) is not self:
            return [*physical._keyword_names(), *(_SCALE_KEYWORDS if self.is_for_training else _SCALE_KEYWORDS[:1])]
        creator = self._creator()
        if "__dataclass_fields__" not in getattr(creator, "__dict__", ()):
            return []
        return [field.name for field in dataclasses.fields(creator)]  # type: ignore[arg-type]

    def _check_keywords(self) -> None:
        known = self._keyword_names()
        taken = (*known, "max_episode_steps", *(() if "action_lag" in known else _LAG_KEYWORDS))
        if known and (unknown := [name for name in self.keywords if name not in taken]):
            raise InvalidInputError(f"{self.name} has no keyword {unknown[0]!r}; it takes {', '.join(known)}.")
