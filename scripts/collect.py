"""tddp collect"""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from tyro.conf import Positional

from agents.common.interface.env_link import link_to
from agents.common.io.files import require_writable
from agents.env_spec import EnvSpec, parse_settings
from agents.learning import exploration
from agents.loading import load_agent
from agents.logs.readers.arrays import write_npz
from agents.logs.readers.clock import SECONDS
from agents.logs.readers.logs import write_log
from tddp_gym import validation
from tddp_gym.errors import InvalidInputError
from tddp_scripts.harness.comparison import agent_label
from tddp_scripts.harness.plan import default_steps
from tddp_scripts.harness.registry import build_agent
from tddp_scripts.output.command import run_command

_LEVELS = ("random", "medium", "expert")


def _agent(name: str, env: EnvSpec, seed: int) -> tuple[Any, str]:
    """Return the agent behind a name or a file, trained if it learns, and its label."""
    from tddp_scripts.harness import datasets

    if name == "random":
        return datasets.RandomAgent(env.make().action_space, seed), "Random actions"
    if name == "expert":
        return datasets.expert(env), agent_label("optimal", env)
    if name == "medium":
        noisy = datasets.medium(env, seed)
        return noisy, f"{agent_label('optimal', env)}, mixed with a share of {noisy.share:.3g} of random actions"
    if name.endswith(".zip"):
        return load_agent(name, env.make()), Path(name).name
    agent, _ = build_agent(name, env, seed, None, {})
    if budget := default_steps(name, link_to(env.make()).optional("task")):
        print(f"Training {agent_label(name, env)} for {budget:,} steps.")
        agent.learn(budget)
    return agent, agent_label(name, env)


def _to_minari(env: EnvSpec, group: str, agents: Sequence[str], steps: int, seed: int) -> None:
    from tddp_scripts.harness import datasets

    ids = [f"{group}/{re.sub(r'[^-a-zA-Z0-9_]', '-', Path(name).name.removesuffix('.zip'))}-v0" for name in agents]
    if len(set(ids)) < len(ids):
        raise InvalidInputError(f"Two agents would share a data set: {', '.join(ids)}. Rename one.")
    for dataset_id in ids:
        datasets.require_new(dataset_id)
    made, scores = [_agent(name, env, seed) for name in agents], datasets.reference_scores(env)
    for dataset_id, (agent, label) in zip(ids, made, strict=True):
        runs = list(datasets.episodes(agent, env, seed, steps))
        datasets.write(dataset_id, runs, env, label, scores)
        print(f"Wrote {dataset_id}: {steps:,} steps in {len(runs):,} episodes. {label}.")
    if scores:
        print(
            "The reference returns are {ref_min_score:.6g} at random and {ref_max_score:.6g} at best.".format(**scores)
        )
    else:
        print("No optimum is known for this env, so the data have no reference score.")


def _to_file(env: EnvSpec, out: Path, steps: int, seed: int) -> None:
    write = {".csv": write_log, ".npz": write_npz}.get(out.suffix.lower())
    if write is None:
        raise InvalidInputError(f"{out} must end in .csv or .npz.")
    require_writable(out)
    link = link_to(env.make())
    data = exploration.collect(link, steps, seed)
    unit = link.optional("time_unit") or "s"
    seconds = SECONDS.get(unit, 1.0)
    if write is write_log:
        data = replace(data, dt=seconds * data.dt)
    write(out, data)
    print(f"Wrote {data.steps:,} steps in {len(data.episodes):,} episodes to {out}: {', '.join(data.signal_names)}.")
    if seconds != 1:
        kept = "The log counts seconds" if write is write_log else f"This file keeps that unit: read {unit} for s"
        print(f"The env's time is in {unit}. {kept}.")


def collect(
    env: Positional[str],
    steps: int = 2_000,
    seed: int = 0,
    set: tuple[str, ...] = (),
    out: Path = Path("data.npz"),
    *,
    minari: str | None = None,
    agents: tuple[str, ...] = (),
) -> None:
    """Record an env: exploration data for `tddp fit`, or Minari data sets for offline learning.

    Args:
        env: an env id, or module:id or module:Class for your own.
        steps: env steps, in the file or in each data set.
        seed: the seed of the env and of the actions.
        set: env keywords, as name=value.
        out: a .csv log in seconds, or a .npz file, which keeps the env's unit of time, its delay and its cost weights.
        minari: in place of a file, write the Minari data set NAME/AGENT-v0 for each agent.
        agents: with --minari, who acts. The default is random, medium and expert. Others are saved agents (.zip), and
            the names that tddp train takes, which are trained first.
    """
    spec = EnvSpec(env, parse_settings(set))
    steps, seed = validation.count("steps", steps), validation.count("seed", seed, 0)
    if minari is None and agents:
        raise InvalidInputError("--agents goes with --minari NAME. A file holds exploration data.")
    if minari is None:
        _to_file(spec, out, steps, seed)
    elif out != Path("data.npz"):
        raise InvalidInputError("Give --out or --minari, not both. MINARI_DATASETS_PATH sets Minari's folder.")
    else:
        _to_minari(spec, minari, agents or _LEVELS, steps, seed)


def main(argv: Sequence[str] | None = None) -> None:
    run_command(collect, argv, "collect")


if __name__ == "__main__":
    main()
