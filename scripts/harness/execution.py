"""Training and scoring the agent of one benchmark run."""

import contextlib
import importlib.util
import platform
import re
import tempfile
import time
import warnings
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from agents.common.interface.env_link import link_to
from agents.common.interface.logger import read_scalars
from agents.env_spec import EnvSpec
from agents.evaluation import Score, evaluate, optimal_score
from tddp_gym import TddpWarning
from tddp_gym.envs.base import DelayEnv

from .comparison import agent_label, earned_label, reference_label, reference_note
from .registry import agent_kind, build_agent
from .runs import REFUSED, SCORED_AT, RunConfig, RunResult
from .training import train_and_score
from .user_code import build

_POINTS_PER_TAG = 100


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


def _limit_torch() -> None:
    from agents.baselines.deep_rl import torch

    torch.set_num_threads(1)
    # Weight decay drives unused weights into the subnormal range, where a CPU is very slow.
    torch.set_flush_denormal(True)
    # Checking the arguments of every distribution only adds to the time.
    torch.distributions.Distribution.set_default_validate_args(False)


def _on_shared_terms(envs: list[EnvSpec]) -> list[EnvSpec]:
    """Return the envs with one observation, which has room for each one's delays and the units of the first."""
    links, shared = [link_to(env.make()) for env in envs], {}
    layouts = [link.optional("observation_layout") for link in links]
    if all(layouts) and len({layout.memory for layout in layouts}) > 1:
        shared["action_memory"] = max(layout.memory for layout in layouts)
    if isinstance(plant := links[0].env.unwrapped, DelayEnv):
        tasks = [link.task() for link in links]
        if len({task.n_samples for task in tasks}) > 1:
            shared["window"] = max(task.window for task in tasks)
        if len({task.inputs_in_flight for task in tasks}) > 1:
            shared["input_window"] = max(task.inputs_in_flight * task.dt for task in tasks)
        if plant.units is not None:
            shared["units"] = plant.units.to_dict()
    return [env.updated(**shared) for env in envs]


def _judgement(config: RunConfig, score: Score) -> dict[str, Any]:
    """Return the fields of a result that follow from the final score."""
    reference, label = None, agent_label(config.agent, config.env)
    if reference_label(config.env):
        reference = optimal_score(config.env, config.episodes, config.evaluation_seed).beaten_by(score, label)
    has_costs = config.env.make().has_wrapper_attr("task")
    return {
        "label": earned_label(label, reference),
        "costs": score.costs.tolist(),
        "reference_costs": None if reference is None else reference.costs.tolist(),
        "reference_is_bound": reference is not None and reference.is_bound,
        "unstable": score.is_unstable(reference or score) if has_costs else bool(score.runaways),
        "collisions": score.collisions,
        "warnings": [note] if reference and (note := reference_note(reference)) else [],
    }


def execute_points(config: RunConfig) -> list[RunResult]:
    """Train once on one thread, and score at each of the config's points. Nothing is left on this machine's disk."""
    kind, points, env = agent_kind(config.agent), config.points(), config.agents_env
    curve: list[tuple[int, float]] = []
    refusals: list[str] = []
    if kind.algorithm is not None:
        _limit_torch()
    others = []
    if SCORED_AT in config.options:
        env, *others = _on_shared_terms([env, *(point.agents_env for point in points)])

    def score(steps: int) -> Score:
        result = evaluate(agent, env, config.episodes, config.evaluation_seed)
        curve.append((steps, float(result.costs.mean())))
        return result

    with threadpool_limits(1), tempfile.TemporaryDirectory() as logs, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TddpWarning)
        start = time.process_time()
        agent, usage = build_agent(config.agent, env, config.seed, logs, config.agents_options)
        setup, has_curve = time.process_time() - start, kind.curve and not others
        final, seconds = train_and_score(
            agent, usage, config.steps, score, clock=time.process_time, curve=has_curve, refusal=refusals.append
        )
        scores = [evaluate(agent, other, config.episodes, config.evaluation_seed) for other in others] or [final]
        judgements = [_judgement(point, found) for point, found in zip(points, scores, strict=True)]
        scalars = {tag: series[:: len(series) // _POINTS_PER_TAG + 1] for tag, series in read_scalars(logs).items()}
    notices = [str(warning.message) for warning in caught if warning.category is TddpWarning]
    notices += [REFUSED + cause for cause in refusals]
    return [
        RunResult(
            config=point,
            told=kind.told,
            curve=[*curve[:-1], (usage.num_timesteps, float(np.mean(judgement["costs"])))],
            env_steps=usage.num_timesteps,
            resets=usage.resets,
            seconds=seconds if config.steps else setup,
            versions={**versions(), "processor": _processor()},
            scalars=scalars,
            **judgement | {"warnings": notices + judgement["warnings"]},
        )
        for point, judgement in zip(points, judgements, strict=True)
    ]


def execute(config: RunConfig) -> RunResult:
    """Train an agent, and score it on the same env."""
    (result,) = execute_points(config)
    return result
