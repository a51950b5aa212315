"""One benchmark run: its config and its stored result."""

import hashlib
import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from agents.baselines.holding import held_for
from agents.env_spec import EnvSpec
from agents.evaluation import EVALUATION_SEED

from .registry import algorithm_of
from .user_code import build, user_files, user_modules

# The option that names another id of the env's plant, on which the agent learns and acts.
TRAINED_ON = "trained_on"
# A config with the first of these is scored under each of those changes to its env. Each result then has the second,
# which holds the keywords that it was trained under.
SCORED_AT, TRAINED_AT = "scored_at", "trained_at"
REFUSED = "The learner refused to give a controller, so the one it began with was scored. "


@dataclass(frozen=True)
class RunConfig:
    """All that decides a run's result. `options` are the agent's keywords or SB3 settings."""

    env: EnvSpec
    agent: str
    steps: int
    seed: int
    options: dict[str, Any] = field(default_factory=dict)
    episodes: int = 100
    evaluation_seed: int = EVALUATION_SEED

    def __str__(self) -> str:
        return f"{self.agent} on {self.env}, seed {self.seed}"

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "RunConfig":
        return cls(**{**stored, "env": EnvSpec(**stored["env"])})

    def points(self) -> list["RunConfig"]:
        """Return the config of each of the run's results."""
        if SCORED_AT not in self.options:
            return [self]
        changes = self.options[SCORED_AT]
        options = {name: value for name, value in self.options.items() if name != SCORED_AT}
        options[TRAINED_AT] = {name: self.env.keywords[name] for name in changes[0]}
        return [replace(self, env=self.env.updated(**change), options=options) for change in changes]

    @property
    def agents_env(self) -> EnvSpec:
        env = EnvSpec(self.options.get(TRAINED_ON, self.env.name), self.env.keywords)
        return held_for(algorithm_of(self.agent), env)

    @property
    def agents_options(self) -> dict[str, Any]:
        return {name: value for name, value in self.options.items() if name not in (TRAINED_ON, SCORED_AT)}

    def user_files(self) -> list[Path]:
        """The source files of the user's own agent and env, and the sibling modules that they import."""
        return user_files(user_modules(self.agent, self.env.name))

    def key(self) -> str:
        """Changes with the config, with this package's source and with the user's code."""
        digest = hashlib.sha256(json.dumps([asdict(self), build()], sort_keys=True).encode())
        for path in self.user_files():
            digest.update(path.read_bytes())
        return digest.hexdigest()[:16]


@dataclass(frozen=True)
class RunResult:
    """`reference_costs` are the optimum's on the same histories, or None for an env without a model.

    `curve` holds (env steps, mean cost), and `scalars` what the agent logged for TensorBoard. `seconds` is the CPU
    time of learning on the processor that `versions` names; a run that names none was timed by the wall clock.
    """

    config: RunConfig
    label: str
    told: str
    costs: list[float]
    reference_costs: list[float] | None
    reference_is_bound: bool
    unstable: bool
    collisions: int
    curve: list[tuple[int, float]]
    env_steps: int
    resets: int
    seconds: float
    warnings: list[str]
    versions: dict[str, str]
    scalars: dict[str, list[tuple[int, float]]] = field(default_factory=dict)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "RunResult":
        """From JSON, where an infinite cost is the text "inf"."""
        decoded = {
            "config": RunConfig.from_dict(stored["config"]),
            "costs": [float(cost) for cost in stored["costs"]],
            "reference_costs": stored["reference_costs"] and [float(cost) for cost in stored["reference_costs"]],
            "curve": [(step, float(cost)) for step, cost in stored["curve"]],
        }
        return cls(**{**stored, **decoded})

    @property
    def refused(self) -> bool:
        return any(warning.startswith(REFUSED) for warning in self.warnings)

    @property
    def has_unknown_steps(self) -> bool:
        """Whether the agent was given a budget, and spent none of it on the env that counts steps."""
        return bool(self.config.steps) and not self.env_steps

    @property
    def reference_note(self) -> str:
        """What a table must say of the reference, if anything."""
        return next((warning for warning in self.warnings if warning.startswith("The reference ")), "")

    def excess(self, mean_cost: float | None = None) -> float:
        """The excess of the final agent, or of a mean cost on its curve; NaN without a reference."""
        if self.reference_costs is None:
            return float("nan")
        cost = float(np.mean(self.costs)) if mean_cost is None else mean_cost
        return cost / float(np.mean(self.reference_costs)) - 1
