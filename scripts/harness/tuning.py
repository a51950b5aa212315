"""A search by Optuna for a deep-RL baseline's settings, on seeds and histories that no benchmark uses."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.baselines.settings import DELAY_METHODS, shipped_settings
from agents.baselines.zoo import CLASS_KEYS, ZooEntry, as_python
from agents.env_spec import EnvSpec
from tddp_gym.envs.base import DelayEnv
from tddp_gym.envs.rescaled import two_digits
from tddp_gym.envs.training_rule import sufficient_discount, training_scales
from tddp_gym.errors import InvalidInputError, MissingExtraError

from .runs import RunConfig, RunResult

SEARCH_SEED = 10_000
SEARCH_EVALUATION_SEED = 2_000_000
# Trials are drawn so many at a time, whatever the number of workers, so that a search can be repeated and resumed.
_BATCH = 4
_USUAL_DISCOUNT = 0.99


@dataclass(frozen=True)
class Trial:
    """Settings, and the excess cost of each seed that was run with them (minus the return without a reference)."""

    settings: dict[str, Any]
    scores: list[float]


@dataclass(frozen=True)
class _Draw:
    """Settings from one of Optuna's trials, in two digits."""

    trial: Any

    def scale(self, name: str, low: float, high: float) -> float:
        return two_digits(self.trial.suggest_float(name, low, high, log=True))

    def number(self, name: str, low: float, high: float) -> float:
        return round(self.trial.suggest_float(name, low, high), 2)

    def count(self, name: str, low: int, high: int) -> int:
        return self.trial.suggest_int(name, low, high, log=low > 0)


def _time_scales(draw: _Draw, env: EnvSpec, base: dict[str, Any], is_discounted: bool) -> dict[str, Any]:
    """Draw the horizon and the episodes' length around those of the plant's training id."""
    plant, settings = env.make().unwrapped, {}
    discount = sufficient_discount(plant.physical) if isinstance(plant, DelayEnv) else _USUAL_DISCOUNT
    if is_discounted:
        settings["gamma"] = round(1 - two_digits((1 - discount) / draw.scale("horizon", 0.5, 2.0)), 8)
    if isinstance(plant, DelayEnv):
        usual, task = training_scales(plant.physical, False).episode_steps, plant.task
        # However short an episode is, its first actions must arrive and show their effect.
        steps = round(draw.scale("length", 0.5, 1.5) * usual) + task.inputs_in_flight + plant.lags.least_memory
        length = {"max_episode_steps": steps} if env.is_for_training else {"episode_duration": steps * task.dt}
        settings["env_kwargs"] = base.get("env_kwargs", {}) | length
    return settings


def _ppo(draw: _Draw, network: dict[str, Any]) -> dict[str, Any]:
    return {
        "learning_rate": f"lin_{draw.scale('learning_rate', 3e-4, 3e-3):g}",
        "n_epochs": draw.count("n_epochs", 4, 12),
        "gae_lambda": draw.number("gae_lambda", 0.6, 0.98),
        "policy_kwargs": network | {"log_std_init": draw.number("log_std_init", -2.0, -0.5)},
    }


def _off_policy(draw: _Draw, network: dict[str, Any]) -> dict[str, Any]:
    layers = network.get("net_arch", [256, 256])
    hidden = layers["qf"] if isinstance(layers, dict) else layers
    # Short episodes hardly show the plant at rest, where an actor with hidden layers may keep pushing.
    actor = [] if draw.trial.suggest_categorical("linear_actor", [False, True]) else list(hidden)
    decay = {"weight_decay": draw.scale("weight_decay", 1e-7, 3e-5)}
    return {
        "learning_rate": f"lin_{draw.scale('learning_rate', 7e-4, 5e-3):g}",
        "tau": draw.scale("tau", 0.02, 0.15),
        "policy_kwargs": network | {"net_arch": {"pi": actor, "qf": list(hidden)}, "optimizer_kwargs": decay},
    }


def _td3(draw: _Draw, network: dict[str, Any]) -> dict[str, Any]:
    return _off_policy(draw, network) | {
        "noise_type": "normal",
        "noise_std": draw.scale("noise_std", 0.1, 0.6),
        "target_policy_noise": draw.scale("target_policy_noise", 0.02, 0.2),
    }


def _dcac(draw: _Draw, network: dict[str, Any]) -> dict[str, Any]:
    return _off_policy(draw, network) | {
        "ent_coef": f"auto_{draw.scale('ent_coef', 0.003, 0.05):g}",
        "target_entropy": draw.number("target_entropy", -1.5, 0.3),
    }


def _sac(draw: _Draw, network: dict[str, Any]) -> dict[str, Any]:
    return _dcac(draw, network) | {"n_steps": draw.count("n_steps", 1, 10)}


def _ars(draw: _Draw, network: dict[str, Any]) -> dict[str, Any]:
    return {
        "learning_rate": f"lin_{draw.scale('learning_rate', 3e-3, 3e-2):g}",
        "delta_std": draw.scale("delta_std", 0.005, 0.05),
    }


_SPACES = {"ppo": _ppo, "ppo_lstm": _ppo, "td3": _td3, "ars": _ars}
_SPACES |= dict.fromkeys(("sac", *DELAY_METHODS), _sac) | {"dcac": _dcac}


def _drawn_settings(trial: Any, algorithm: str, env: EnvSpec, base: dict[str, Any]) -> dict[str, Any]:
    """Return the settings of one of Optuna's trials, in rl-zoo3's layout."""
    draw, network = _Draw(trial), ZooEntry.parse(base).model_keywords.get("policy_kwargs", {})
    # ARS does not discount, so the length of the episodes is its horizon.
    settings = base | _time_scales(draw, env, base, algorithm != "ars") | _SPACES[algorithm](draw, network)
    if any(key in network for key in CLASS_KEYS) and isinstance(settings["policy_kwargs"], dict):
        settings["policy_kwargs"] = as_python(settings["policy_kwargs"])
    return json.loads(json.dumps(settings))


def _new_study() -> Any:
    try:
        import optuna
    except ImportError:
        raise MissingExtraError.naming("baselines", "Optuna") from None
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    return optuna.create_study(sampler=optuna.samplers.TPESampler(seed=SEARCH_SEED, n_startup_trials=_BATCH))


def search(
    algorithm: str,
    env: EnvSpec,
    steps: int,
    trials: int,
    finalists: int,
    run: Callable[[Sequence[RunConfig]], list[RunResult]],
) -> list[Trial]:
    """Run each trial once and the best `finalists` on a second seed. The winner comes first.

    The first trial has the shipped settings, and the others vary them.
    """
    if algorithm not in _SPACES:
        raise InvalidInputError(f"There is no search space for {algorithm!r}; choose from {', '.join(_SPACES)}.")

    def run_round(entrants: Sequence[Trial], seed: int) -> None:
        configs = [
            RunConfig(env, algorithm, steps, seed, trial.settings, evaluation_seed=SEARCH_EVALUATION_SEED)
            for trial in entrants
        ]
        results = run(configs)
        for trial, config in zip(entrants, configs, strict=True):
            scores = [
                result.excess() if result.reference_costs else float(np.mean(result.costs))
                for result in results
                if result.config == config
            ]
            trial.scores.append(scores[0] if scores else np.inf)

    base = {name: value for name, value in shipped_settings(algorithm, env).items() if name != "n_timesteps"}
    study, field = _new_study(), [Trial(base, [])]
    for first in range(0, trials, _BATCH):
        asked = [study.ask() for _ in range(len(field), min(first + _BATCH, trials))]
        drawn = [Trial(_drawn_settings(trial, algorithm, env, base), []) for trial in asked]
        field += drawn
        run_round(field[first:], SEARCH_SEED)
        for trial, entrant in zip(asked, drawn, strict=True):
            study.tell(trial, entrant.scores[0])

    field.sort(key=lambda trial: trial.scores[0])
    best, rest = field[:finalists], field[finalists:]
    run_round(best, SEARCH_SEED + 1)
    return sorted(best, key=lambda trial: np.mean(trial.scores)) + rest
