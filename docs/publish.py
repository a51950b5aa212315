"""Runs what the published comparisons lack, and adds it to them. `make tables` then rewrites the pages.

    python docs/publish.py cutting-fixed-lag --agents sac bpql

A published run stays for as long as its settings do, so the work can be spread over days and machines. To measure
anew, delete the comparison's file.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import tyro
from tyro.conf import Positional

from agents.baselines.settings import DELAY_METHODS
from agents.env_spec import EnvSpec
from tddp_gym.envs import open_task_ids
from tddp_scripts.harness.plan import plan
from tddp_scripts.harness.runs import RunConfig, RunResult
from tddp_scripts.harness.store import PUBLISHED, RunStore, read_results, write_results
from tddp_scripts.harness.sweep import sweep_figure
from tddp_scripts.harness.workers import run_all
from tddp_scripts.output.plots import save_figure

FIGURES = Path(__file__).parent / "results" / "delay-methods"
TUNING = Path(__file__).parent / "results" / "tuning"
LONGEST_LAG = 25
FIELD = ("sac", *DELAY_METHODS)
CUTTING = EnvSpec("tddp/MetalCutting-v0")
STICK = EnvSpec("tddp/StickBalancing-v0", {"input_delay": 0, "max_input": 20, "process_noise": [0, 0.05, 0, 0]})
RANDOM_LAGS = ([0.5, 0.5], [0, *[0.25] * 4], [0, 0, 0, *[0.2] * 5], [*[0] * 6, 0.1, *[0.2] * 4])


def _plan(envs: Sequence[EnvSpec], agents: Sequence[str], **changes: Any) -> list[RunConfig]:
    usual: dict[str, Any] = {"quick": False, "seeds": 5, "episodes": 100, "steps": {}, "hyperparams": None}
    return plan(envs, agents, **usual | changes)


def _sweep(env: EnvSpec, lags: Sequence[Any]) -> list[RunConfig]:
    configs = []
    for lag in lags:
        tuned = TUNING / ("longest-lag" if lag == LONGEST_LAG else "lags")
        configs += _plan([env.updated(action_lag=lag)], ("adp", *FIELD), hyperparams=tuned, scaled=True)
    return configs


def _returns(name: str, episodes: int) -> list[RunConfig]:
    return _plan([EnvSpec(name, {"action_lag": 9})], FIELD, seeds=3, episodes=episodes)


def _open_tasks() -> list[RunConfig]:
    """Our learners run where they take the task, and the methods for delay where it has lags."""
    stick, spindle, outages, truck, pendulum, queue = map(EnvSpec, open_task_ids())
    own = [
        (stick, ("adp", *DELAY_METHODS)),
        (spindle, ("adp", "identified-lqr", "planning")),
        (outages, DELAY_METHODS),
        (truck, ("adp", "planning")),
        (pendulum, DELAY_METHODS),
        (queue, DELAY_METHODS),
    ]
    common = ("nothing", "optimal", "ppo", "ppo_lstm", "sac", "td3", "ars")
    return [config for env, agents in own for config in _plan([env], (*common, *agents), seeds=3, suite="open")]


COMPARISONS: dict[str, Callable[[], list[RunConfig]]] = {
    "cutting-fixed-lag": partial(_sweep, CUTTING, (1, 3, 6, 12, LONGEST_LAG)),
    "cutting-random-lag": partial(_sweep, CUTTING, RANDOM_LAGS),
    "stick-fixed-lag": partial(_sweep, STICK, (1, 6, 12, LONGEST_LAG)),
    "stick-random-lag": partial(_sweep, STICK, RANDOM_LAGS[1:]),
    "networked": partial(
        _plan, [EnvSpec("tddp/NetworkedStick-v0"), EnvSpec("tddp/RadioTraffic-v0")], FIELD, suite=True
    ),
    "pendulum": partial(_returns, "Pendulum-v1", 100),
    "half-cheetah": partial(_returns, "HalfCheetah-v5", 20),
    "open": _open_tasks,
}


def _compact(run: RunResult) -> RunResult:
    """The package ships these files, so they keep eight digits and none of the agent's own log."""

    def rounded(costs: list[float]) -> list[float]:
        return [float(f"{cost:.8g}") for cost in costs]

    references = run.reference_costs and rounded(run.reference_costs)
    return replace(run, costs=rounded(run.costs), reference_costs=references, scalars={})


def _merge(path: Path, configs: Sequence[RunConfig], runs: Path) -> list[RunConfig]:
    """Publish the finished runs of these configs, and return the configs that have none."""
    files = [*[path] * path.exists(), *sorted(runs.glob("*.json"))]
    found = [run for file in files for run in read_results(file)]
    firsts = [next((run for run in found if run.config == config), None) for config in configs]
    if path.exists() and (outdated := [run for run in read_results(path) if run.config not in configs]):
        print(f"Dropping {len(outdated)} runs of {path.name} whose settings have changed.")
    if any(firsts):
        write_results(path, [_compact(run) for run in firsts if run])
    return [config for config, run in zip(configs, firsts, strict=True) if run is None]


def publish(
    name: Positional[str],
    agents: tuple[str, ...] = (),
    envs: tuple[str, ...] = (),
    most: int | None = None,
    runs: Path = Path("results/published"),
    workers: int | None = None,
) -> None:
    """Complete the comparison `name`, or only the `most` next runs of some `agents` on some `envs`."""
    path, configs = PUBLISHED / f"{name}.json", COMPARISONS[name]()
    missing = _merge(path, configs, runs)
    chosen = [
        own for own in missing if own.agent in (agents or [own.agent]) and own.env.name in (envs or [own.env.name])
    ]
    run_all(chosen[:most], RunStore(runs), workers)
    print(f"{path.name} lacks {len(_merge(path, configs, runs))} of {len(configs)} runs.")
    if name.endswith("-lag") and path.exists():
        save_figure(sweep_figure(read_results(path), "action_lag"), FIGURES / f"{name}.png")


if __name__ == "__main__":
    tyro.cli(publish)
