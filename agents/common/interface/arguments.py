"""SB3's way of calling a constructor, `Agent("MlpPolicy", env, verbose=1)`, on top of `Agent(env)`."""

import functools
import inspect
from collections.abc import Callable, Collection, Iterable
from typing import Any

from tddp_gym.errors import InvalidInputError

# What every SB3 algorithm takes, and a linear agent can honour.
SETTINGS = ("seed", "verbose", "tensorboard_log", "stats_window_size", "device")
_POLICIES = ("MlpPolicy", "LinearPolicy")


def require_known(names: Iterable[str], known: Collection[str], owner: str) -> None:
    if unknown := [name for name in names if name not in known]:
        raise InvalidInputError(
            f"{owner} has no keyword {unknown[0]!r}; it takes {', '.join(known)}. "
            "The controller is linear and minimises the task's cost, so deep-RL settings do not apply."
        )


def _names_a_policy(argument: Any) -> bool:
    name = argument.__name__ if isinstance(argument, type) else argument
    return isinstance(name, str) and name.isidentifier() and name.endswith("Policy")


def with_sb3_arguments(constructor: Callable[..., None]) -> Callable[..., None]:
    """The constructor, also taking a policy's name first, and `SETTINGS`, which go to `agent._configure`."""
    own = inspect.signature(constructor).parameters
    passes_on = any(parameter.kind is parameter.VAR_KEYWORD for parameter in own.values())

    @functools.wraps(constructor)
    def construct(agent: Any, /, *arguments: Any, **keywords: Any) -> None:
        kind, policy = type(agent).__name__, keywords.pop("policy", _POLICIES[0])
        if arguments and _names_a_policy(arguments[0]):
            policy, arguments = arguments[0], arguments[1:]
        if isinstance(policy, str) and policy not in _POLICIES:
            raise InvalidInputError(f'{kind} is linear in a flat observation: give "MlpPolicy", not {policy!r}.')
        if len(arguments) + ("env" in keywords) != 1:
            raise InvalidInputError(f'Give one env, as {kind}(env) or {kind}("MlpPolicy", env), and the rest by name.')
        settings = {name: keywords.pop(name) for name in SETTINGS if name in keywords and name not in own}
        if not passes_on:
            require_known(keywords, dict.fromkeys([*list(own)[1:], *SETTINGS]), kind)
        constructor(agent, *arguments, **keywords)
        agent._configure(**settings)

    return construct
