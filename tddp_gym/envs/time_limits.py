"""What `max_episode_steps` means to an env that ends its own episodes, by whichever route it is given."""

import inspect
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, WrapperSpec


@dataclass(frozen=True)
class MakeCall:
    """The call of `gym.make` or `gym.make_vec` that is making an env.

    Our episodes' length follows the keywords, so the env ends them itself and must know of any `max_episode_steps`.
    Gymnasium does not pass that on: to the env, a call with −1 or 2000 is the same as one without.
    """

    source: EnvSpec
    keywords: dict[str, Any]

    @classmethod
    def making(cls, env: Any, spec: Any) -> "MakeCall | None":
        """Find the call that is assigning `spec` to `env`, unless its entry point added wrappers that count steps."""
        frame = inspect.currentframe()
        while frame is not None and frame.f_globals is not gym.envs.registration.__dict__:
            frame = frame.f_back
        arguments = {} if frame is None else frame.f_locals
        made = arguments.get("env")
        while isinstance(made, gym.wrappers.OrderEnforcing | gym.wrappers.PassiveEnvChecker):
            made = made.env
        if made is not env:
            return None
        source = arguments["id"] if isinstance(arguments["id"], EnvSpec) else gym.spec(spec.id)
        return cls(source, {"max_episode_steps": arguments.get("max_episode_steps"), **arguments["kwargs"]})

    def limit(self, steps: int | None) -> int | None:
        """Return the limit that the call asks for, where the spec's keywords alone give episodes of `steps`."""
        if self.keywords["max_episode_steps"] is not None:
            return self.keywords["max_episode_steps"]
        told, registered = self.source.max_episode_steps, gym.registry.get(self.source.id)
        # A made env's spec tells the length that its keywords gave, which the call's keywords may replace.
        is_derived = registered is None or registered.max_episode_steps != told
        if told is None or (is_derived and (told == steps or self.keywords.keys() & {"episode_duration", "dt"})):
            return self.source.kwargs.get("max_episode_steps")
        return told

    def undo_time_limit(self) -> None:
        """Have `gym.make` take off the `TimeLimit` that it is about to add, which would tell another length."""
        undoing = WrapperSpec("", f"{__name__}:_without_time_limit", {"source": self.source})
        self.source.additional_wrappers = (undoing, *self.source.additional_wrappers)


def _without_time_limit(env: gym.Env, source: EnvSpec) -> gym.Env:
    source.additional_wrappers = source.additional_wrappers[1:]
    return env.env if isinstance(env, gym.wrappers.TimeLimit) else env
