"""tddp tune"""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from tyro.conf import Positional

from agents.baselines.settings import shipped_settings, write_settings
from agents.env_spec import EnvSpec, parse_settings
from tddp_gym import validation
from tddp_gym.errors import LearningError
from tddp_scripts.harness.comparison import reference_label
from tddp_scripts.harness.registry import agent_kind, require_installed
from tddp_scripts.harness.store import RunStore, file_name, write_json
from tddp_scripts.harness.tuning import search
from tddp_scripts.harness.workers import run_all
from tddp_scripts.output.command import run_command
from tddp_scripts.output.numbers import percent


def tune(
    env: Positional[str],
    agent: str = "ppo",
    set: tuple[str, ...] = (),
    steps: int | None = None,
    trials: int = 8,
    finalists: int = 3,
    out: Path = Path("results/tuning"),
    workers: int | None = None,
    scheduler: str | None = None,
) -> None:
    """Search the hyperparameters of a deep-RL baseline. The same command resumes.

    Args:
        env: an env id, or module:id or module:Class for your own.
        agent: ppo, ppo_lstm, sac, td3, ars, bpql, ad-sac, dcac or dida.
        set: env keywords, as name=value.
        steps: env steps of each trial; by default the benchmark's.
        trials: settings to try. The first are the shipped ones.
        finalists: the best trials, which get a second seed.
        out: the folder for the record of the search and for AGENT.yml.
        workers: local processes; by default one a core.
        scheduler: the address of a Dask scheduler to use in their place.
    """
    spec, store = EnvSpec(env, parse_settings(set)), RunStore(out / "runs")
    spec.make()
    require_installed(agent)
    usual = shipped_settings(agent, spec).get("n_timesteps", agent_kind(agent).steps)
    steps = validation.count("steps", usual if steps is None else steps)
    counts = validation.count("trials", trials), validation.count("finalists", finalists)
    ranked = search(agent, spec, steps, *counts, lambda configs: run_all(configs, store, workers, scheduler)[0])
    # The two ids of a plant keep their records apart.
    name = env if env.startswith("tddp-rl/") else env.rpartition("/")[2]
    record = out / f"{agent}-{file_name(name)}.json"
    header = {"format": "tddp-gym search", "version": 1, "env": asdict(spec), "agent": agent, "steps": steps}
    write_json(record, {**header, "trials": [asdict(trial) for trial in ranked]})
    if min(ranked[0].scores) == float("inf"):
        raise LearningError(f"Every trial failed or diverged; see {record}.")
    write_settings(out / f"{agent}.yml", env, {"n_timesteps": steps, **ranked[0].settings})
    if reference_label(spec):
        print(f"Best of {trials} trials: excess cost {' and '.join(map(percent, ranked[0].scores))}.")
    else:
        print(f"Best of {trials} trials: return {' and '.join(f'{-score:.6g}' for score in ranked[0].scores)}.")
    print(f"Wrote {record} and {out / f'{agent}.yml'}.")


def main(argv: Sequence[str] | None = None) -> None:
    run_command(tune, argv, "tune")


if __name__ == "__main__":
    main()
