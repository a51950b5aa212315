"""Holding messages at their receivers, for the methods that cannot take every lag."""

from typing import Any

from agents.common.interface.env_link import link_to
from agents.env_spec import EnvSpec
from tddp_gym import Lag

FOR_FIXED_LAGS = ("bpql", "ad-sac", "dida")


def _no_sooner_than(lag: Lag, steps: int) -> Any:
    """Return the keyword for the lag under which a message that comes early waits until it is `steps` old."""

    def merged(chances: list[float]) -> list[float]:
        return [*[0.0] * steps, min(sum(chances[: steps + 1]), 1.0), *chances[steps + 1 :]]

    match form := lag.to_json():
        case {"outages": own}:
            return form | {"outages": max(own, steps)}
        case {"trace": lags} if None in lags or steps < lag.longest:
            return {"trace": [own if own is None else max(own, steps) for own in lags]}
    held = Lag(tuple(merged(list(lag.chances)))).trimmed()
    if held.is_fixed:
        return held.longest
    return held.to_json() if lag.is_independent else {"per_episode": held.to_json()}


def held_for(algorithm: str | None, env: EnvSpec) -> EnvSpec:
    """Return the env on which an algorithm trains and acts.

    For a method that is made for fixed lags, each message waits for the longest lag. DCAC needs a step between an
    action and its first reading. Lost messages stay lost.
    """
    if algorithm not in (*FOR_FIXED_LAGS, "dcac"):
        return env
    link = link_to(env.make())
    if (lags := link.optional("added_lags") or link.optional("lags")) is None:
        return env.updated(action_lag=int(algorithm == "dcac"))
    if algorithm == "dcac":
        can_be_instant = lags.action.chances[0] and lags.sensor.chances[0]
        return env.updated(action_lag=_no_sooner_than(lags.action, 1)) if can_be_instant else env
    named = {"action_lag": lags.action, "sensor_lag": lags.sensor}
    random = {name: lag for name, lag in named.items() if any(lag.trimmed().chances[:-1])}
    return env.updated(**{name: _no_sooner_than(lag, lag.trimmed().longest) for name, lag in random.items()})
