"""A random search for a deep-RL baseline's settings, on seeds and histories that no benchmark uses."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.baselines.settings import suited_to
from agents.baselines.zoo import CLASS_KEYS, as_python
from agents.env_spec import EnvSpec
from tddp_gym.errors import InvalidInputError

from .runs import RunConfig, RunResult

SEARCH_SEED = 10_000
SEARCH_EVALUATION_SEED = 2_000_000

# Most of the cost falls in the first seconds, so short training episodes show more of what matters.
_SHARED: dict[str, list[Any]] = {"gamma": [0.9, 0.95, 0.97], "env_kwargs.episode_duration": [1.0, 1.5, 2.0, 3.0]}
_OFF_POLICY: dict[str, list[Any]] = {
    **_SHARED,
    "n_envs": [4],
    "train_freq": [1],
    "buffer_size": [100_000],
    "learning_starts": [500, 2_000],
    "learning_rate": [5e-4, 1e-3, "lin_2e-3"],
    "batch_size": [128, 256],
    "tau": [0.01, 0.02, 0.05],
    "policy_kwargs.net_arch": [[64, 64], [128, 128]],
    "policy_kwargs.optimizer_kwargs.weight_decay": [0.0, 1e-5, 1e-4],
}
SEARCH_SPACES: dict[str, dict[str, list[Any]]] = {
    "ppo": {
        **_SHARED,
        "n_envs": [32],
        "n_steps": [32, 64, 128],
        "batch_size": [256, 512],
        "n_epochs": [5, 10],
        "gae_lambda": [0.6, 0.8, 0.9],
        "learning_rate": ["lin_5e-4", "lin_1e-3", "lin_3e-3"],
        "policy_kwargs.log_std_init": [-1.0, -1.5, -2.0],
        "policy_kwargs.net_arch": [[64, 64], [128, 128]],
    },
    "sac": {
        **_OFF_POLICY,
        "gradient_steps": [1, 2],
        "ent_coef": ["auto_0.01", "auto_0.1"],
        "target_entropy": [-1.0, 0.0],
    },
    # With a ReLU network, TD3's actor keeps pushing a plant that is at rest (docs/guide/deep-rl.md).
    "td3": {
        **_OFF_POLICY,
        "gamma": [0.95, 0.97],
        "env_kwargs.episode_duration": [1.0, 1.5, 2.0],
        "learning_starts": [500],
        "learning_rate": ["lin_2e-3", "lin_3e-3"],
        "batch_size": [128],
        "tau": [0.05],
        "policy_kwargs.net_arch": [[64, 64], {"pi": [], "qf": [64, 64]}],
        "policy_kwargs.optimizer_kwargs.weight_decay": [1e-5],
        "policy_kwargs.activation_fn": ["nn.SiLU"],
        "gradient_steps": [1],
        "noise_type": ["normal"],
        "noise_std": [0.3, 0.5],
        "target_policy_noise": [0.02, 0.1],
    },
    # ARS does not discount, so the length of the episodes is its horizon. Each history costs a different amount, so a
    # candidate needs many.
    "ars": {
        "policy": ["LinearPolicy"],
        "normalize": [{"norm_obs": True, "norm_reward": False}],
        "n_delta": [4],
        "n_eval_episodes": [16],
        "env_kwargs.episode_duration": [1.0, 2.0, 4.0],
        "learning_rate": ["lin_5e-3", "lin_1e-2"],
        "delta_std": [0.01, 0.02, 0.04],
    },
}


@dataclass(frozen=True)
class Trial:
    """Settings, and the excess cost of each seed that was run with them (the cost itself without a model)."""

    settings: dict[str, Any]
    scores: list[float]


def draw_settings(algorithm: str, index: int) -> dict[str, Any]:
    """The settings of trial `index`, in rl-zoo3's layout."""
    if algorithm not in SEARCH_SPACES:
        raise InvalidInputError(f"There is no search space for {algorithm!r}; choose from {', '.join(SEARCH_SPACES)}.")
    random = np.random.default_rng([SEARCH_SEED, index])
    settings: dict[str, Any] = {"policy": "MlpPolicy", "normalize": True}
    for path, choices in SEARCH_SPACES[algorithm].items():
        *parents, name = path.split(".")
        level = settings
        for parent in parents:
            level = level.setdefault(parent, {})
        level[name] = choices[random.integers(len(choices))]
    if any(key in settings.get("policy_kwargs", {}) for key in CLASS_KEYS):
        settings["policy_kwargs"] = as_python(settings["policy_kwargs"])
    return json.loads(json.dumps(settings))


def search(
    algorithm: str,
    env: EnvSpec,
    steps: int,
    trials: int,
    finalists: int,
    run: Callable[[Sequence[RunConfig]], list[RunResult]],
) -> list[Trial]:
    """Run each trial once and the best `finalists` on a second seed. The winner comes first."""

    def run_round(entrants: list[Trial], seed: int) -> None:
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
        entrants.sort(key=lambda trial: np.mean(trial.scores))

    field = [Trial(suited_to(env, draw_settings(algorithm, index)), []) for index in range(trials)]
    run_round(field, SEARCH_SEED)
    best, rest = field[:finalists], field[finalists:]
    run_round(best, SEARCH_SEED + 1)
    return best + rest
