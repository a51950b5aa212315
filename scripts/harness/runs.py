"""One benchmark run: its config, its execution, and its stored result."""

import contextlib
import hashlib
import importlib.util
import json
import platform
import re
import tempfile
import time
import warnings
from dataclasses import asdict, dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from agents.baselines.holding import held_for
from agents.env_spec import EnvSpec
from agents.evaluation import EVALUATION_SEED, Score, evaluate, optimal_score
from agents.interface.logger import read_scalars
from tddp_gym import TddpWarning

from .comparison import agent_label, earned_label, reference_label, reference_note
from .registry import agent_kind, algorithm_of, build_agent
from .training import train_and_score
from .user_code import build, user_files, user_modules

_POINTS_PER_TAG = 100
# The option that names another id of the env's plant, on which the agent learns and acts.
TRAINED_ON = "trained_on"
_REFUSED = "The learner refused to give a controller, so the one it began with was scored. "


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

    @property
    def agents_env(self) -> EnvSpec:
        env = EnvSpec(self.options.get(TRAINED_ON, self.env.name), self.env.keywords)
        return held_for(algorithm_of(self.agent), env)

    @property
    def agents_options(self) -> dict[str, Any]:
        return {name: value for name, value in self.options.items() if name != TRAINED_ON}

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
        return any(warning.startswith(_REFUSED) for warning in self.warnings)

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


def versions() -> dict[str, str]:
    found = {"python": platform.python_version(), "machine": f"{platform.system()} {platform.machine()}"}
    found["tddp-gym"] = build()
    for name in ("gymnasium", "numpy", "scipy", "stable_baselines3", "sb3_contrib", "torch", "mujoco"):
        if importlib.util.find_spec(name):
            found[name] = metadata.version(name)
    return found


def _processor() -> str:
    """On Linux, `platform` knows only the architecture."""
    with contextlib.suppress(OSError):
        if found := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text(encoding="utf-8")):
            return found[1]
    return platform.processor() or platform.machine()


def execute(config: RunConfig) -> RunResult:
    """Train and score on one thread. Nothing is left on this machine's disk."""
    kind, env = agent_kind(config.agent), config.agents_env
    curve: list[tuple[int, float]] = []
    refusals: list[str] = []
    if kind.algorithm is not None:
        from agents.baselines.deep_rl import torch

        torch.set_num_threads(1)
        # Weight decay drives unused weights into the subnormal range, where a CPU is very slow.
        torch.set_flush_denormal(True)
        # Checking the arguments of every distribution only adds to the time.
        torch.distributions.Distribution.set_default_validate_args(False)

    def score(steps: int) -> Score:
        result = evaluate(agent, env, config.episodes, config.evaluation_seed)
        curve.append((steps, float(result.costs.mean())))
        return result

    with threadpool_limits(1), tempfile.TemporaryDirectory() as logs, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TddpWarning)
        start = time.process_time()
        agent, usage = build_agent(config.agent, env, config.seed, logs, config.agents_options)
        setup = time.process_time() - start
        final, seconds = train_and_score(
            agent, usage, config.steps, score, clock=time.process_time, curve=kind.curve, refusal=refusals.append
        )
        reference, label = None, agent_label(config.agent, config.env)
        if reference_label(config.env):
            reference = optimal_score(config.env, config.episodes, config.evaluation_seed).beaten_by(final, label)
        scalars = read_scalars(logs)
    return RunResult(
        config=config,
        label=earned_label(label, reference),
        told=kind.told,
        costs=final.costs.tolist(),
        reference_costs=None if reference is None else reference.costs.tolist(),
        reference_is_bound=reference is not None and reference.is_bound,
        unstable=final.is_unstable(reference or final) if env.make().has_wrapper_attr("task") else bool(final.runaways),
        collisions=final.collisions,
        curve=curve,
        env_steps=usage.num_timesteps,
        resets=usage.resets,
        seconds=seconds if config.steps else setup,
        warnings=[str(warning.message) for warning in caught if warning.category is TddpWarning]
        + [_REFUSED + cause for cause in refusals]
        + ([note] if reference and (note := reference_note(reference)) else []),
        versions={**versions(), "processor": _processor()},
        scalars={tag: points[:: len(points) // _POINTS_PER_TAG + 1] for tag, points in scalars.items()},
    )
