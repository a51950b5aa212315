"""What an entry of an rl-zoo3 file means. The zoo passes its text to `eval`; here it is parsed, and runs nothing."""

import ast
import re
from dataclasses import dataclass
from typing import Any

from tddp_gym import validation
from tddp_gym.errors import InvalidInputError

CLASS_KEYS = ("activation_fn", "optimizer_class")
_SCHEDULES = ("learning_rate", "critic_learning_rate", "clip_range", "clip_range_vf", "delta_std")
_COUNTS = ("batch_size", "buffer_size", "n_delta", "n_epochs", "n_eval_episodes", "n_steps", "n_top")
_NOISES = ("normal", "ornstein-uhlenbeck")
_NORMALIZE_KEYS = ("training", "norm_obs", "norm_reward", "clip_obs", "clip_reward", "gamma", "epsilon")
_NAMES_CODE = "it names code to import. Give your own env as module:Class, or train with rl-zoo3 itself"
_UNSUPPORTED = {
    "env_wrapper": _NAMES_CODE,
    "vec_env_wrapper": _NAMES_CODE,
    "callback": _NAMES_CODE,
    "frame_stack": "the observation is already a window of past states. Set the env's `window`",
    "monitor_kwargs": "no monitor file is written",
}


@dataclass(frozen=True)
class LinearSchedule:
    """The zoo's `lin_START`, which falls to zero over the training."""

    start: float

    def __call__(self, progress_remaining: float) -> float:
        # SB3's last rollout runs past the budget, and a negative learning rate would undo what was learned.
        return self.start * max(progress_remaining, 0.0)


@dataclass(frozen=True)
class ZooEntry:
    """The keywords of the env, of `VecNormalize` and of the algorithm, and the action noise as (type, deviation).

    The values of `CLASS_KEYS` stay names, such as "nn.ReLU", so that reading an entry needs no torch.
    """

    n_envs: int
    env_keywords: dict[str, Any]
    normalization: dict[str, Any]
    noise: tuple[str, Any] | None
    model_keywords: dict[str, Any]

    @classmethod
    def parse(cls, settings: dict[str, Any]) -> "ZooEntry":
        rest = dict(settings)
        for name, reason in _UNSUPPORTED.items():
            if rest.pop(name, None) is not None:
                raise InvalidInputError(f"The setting {name} is not supported: {reason}.")
        validation.count("n_timesteps", rest.pop("n_timesteps", 1))
        n_envs = validation.count("n_envs", rest.pop("n_envs", 1))
        env_keywords = _mapping("env_kwargs", rest.pop("env_kwargs", None))
        normalization = _normalization(rest.pop("normalize", False), rest.get("gamma"))
        noise = _noise(rest.pop("noise_type", None), rest.pop("noise_std", None))
        return cls(n_envs, env_keywords, normalization, noise, {name: _keyword(name, rest[name]) for name in rest})


def _keyword(name: str, value: Any) -> Any:
    if name in ("policy_kwargs", "replay_buffer_kwargs"):
        return _mapping(name, value)
    if name == "replay_buffer_class" and isinstance(value, str):
        raise InvalidInputError(f"The setting {name} is not supported: {_NAMES_CODE}.")
    if name in _SCHEDULES and isinstance(value, str):
        if not re.fullmatch(r"lin_(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", value):
            raise InvalidInputError(f"{name} must be a number or a schedule such as lin_3e-4, got {value!r}.")
        return LinearSchedule(float(value.removeprefix("lin_")))
    if name in _COUNTS and value is not None:
        return validation.count(name, value)
    return tuple(value) if name == "train_freq" and isinstance(value, list) else value


def _normalization(value: Any, gamma: float | None) -> dict[str, Any]:
    """As in the zoo, keywords switch it on, and the algorithm's discount overrides theirs."""
    if isinstance(value, str | dict):
        keywords = {"norm_obs": True, "norm_reward": True, **_mapping("normalize", value)}
    else:
        keywords = dict.fromkeys(("norm_obs", "norm_reward"), bool(value))
    for name, entry in keywords.items():
        if name not in _NORMALIZE_KEYS:
            raise InvalidInputError(f"normalize has no keyword {name!r}; it takes {', '.join(_NORMALIZE_KEYS)}.")
        if not isinstance(entry, int | float):
            raise InvalidInputError(f"normalize needs true, false or a number for {name}, got {entry!r}.")
    return keywords if gamma is None else {**keywords, "gamma": gamma}


def _noise(kind: Any, deviation: Any) -> tuple[str, Any] | None:
    if kind is None and deviation is None:
        return None
    if str(kind).strip() not in _NOISES or deviation is None:
        raise InvalidInputError(
            f"Action noise needs a noise_type, {' or '.join(_NOISES)}, and a noise_std; got {kind!r} and {deviation!r}."
        )
    return kind.strip(), deviation


def _mapping(name: str, value: Any) -> dict[str, Any]:
    """Keywords from a mapping, or from text such as "dict(net_arch=[64], activation_fn=nn.ReLU)"."""
    try:
        found = _value(ast.parse(value.strip(), mode="eval").body) if isinstance(value, str) else value
    except (SyntaxError, TypeError, ValueError) as error:
        raise InvalidInputError(f"Cannot read {name} {value!r}: {error}.") from None
    if not isinstance(found, dict | None):
        raise InvalidInputError(f'{name} must be a mapping, or text such as "dict(name=1)"; got {value!r}.')
    return dict(found or {})


def _value(node: ast.expr, key: Any = None) -> Any:
    match node:
        case ast.Call(func=ast.Name(id="dict"), args=[], keywords=keywords) if all(item.arg for item in keywords):
            return {item.arg: _value(item.value, item.arg) for item in keywords}
        case ast.Dict(keys=keys, values=values) if all(keys):
            names = [_value(name) for name in keys if name]
            return {name: _value(entry, name) for name, entry in zip(names, values, strict=True)}
        case ast.List(elts=items):
            return [_value(item) for item in items]
        case ast.Name() | ast.Attribute() if key in CLASS_KEYS:
            return ast.unparse(node)
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise ValueError(
            f"{ast.unparse(node)} is not a literal, dict(...), or a class for {' or '.join(CLASS_KEYS)}"
        ) from None


def as_python(value: Any, key: Any = None) -> str:
    """The text that the zoo needs where keywords name a class."""
    if isinstance(value, dict):
        return f"dict({', '.join(f'{name}={as_python(entry, name)}' for name, entry in value.items())})"
    return value if key in CLASS_KEYS else repr(value)
