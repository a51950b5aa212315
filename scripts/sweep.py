"""tddp sweep"""

import sys
from collections.abc import Sequence
from pathlib import Path

from tyro.conf import Positional

from agents.env_spec import EnvSpec, parse_settings
from tddp_scripts.harness.plan import plan
from tddp_scripts.harness.store import RunStore
from tddp_scripts.harness.sweep import sweep_envs, sweep_table, swept_keyword, write_sweep
from tddp_scripts.harness.workers import run_all
from tddp_scripts.output.command import run_command


def sweep(
    env: Positional[str],
    vary: str,
    values: tuple[str, ...],
    agents: tuple[str, ...] = ("adp",),
    set: tuple[str, ...] = (),
    seeds: int = 3,
    steps: tuple[str, ...] = (),
    episodes: int = 100,
    hyperparams: Path | None = None,
    scaled: bool = False,
    out: Path = Path("results/sweep"),
    workers: int | None = None,
    scheduler: str | None = None,
) -> None:
    """Draw each agent's excess cost against a delay or a lag. After an interruption, the same command resumes.

    Args:
        env: an env id.
        vary: the keyword that changes, such as action_lag, sensor_lag, input_delay or tau.
        values: its values. A list of chances, such as [0.5,0.3], is drawn at the mean age of the newest message.
        agents: as for tddp benchmark. sac-stale sees the newest reading alone, and sac-predicted a predicted state;
            the other deep-RL algorithms take those endings too.
        set: other keywords for the env, as name=value.
        seeds: training seeds of each agent.
        steps: budgets that replace the defaults, as agent=steps.
        episodes: evaluation histories.
        hyperparams: a folder of rl-zoo3 files, such as sac.yml, that replace the shipped settings.
        scaled: give your own agents and hyperparams the plant's tddp-rl/…-v1 id.
        out: the folder for the results.
        workers: local processes; by default one a core.
        scheduler: the address of a Dask scheduler to use in their place.
    """
    spec = EnvSpec(env, parse_settings(set))
    vary = swept_keyword(spec, vary, values)
    envs = sweep_envs(spec, vary, values)
    budgets = parse_settings(steps)
    configs = plan(
        envs, agents, quick=False, seeds=seeds, episodes=episodes, steps=budgets, hyperparams=hyperparams, scaled=scaled
    )
    results, failures = run_all(configs, RunStore(out / "runs"), workers, scheduler)
    if results:
        write_sweep(out, results, vary)
        print("\n" + sweep_table(results, vary))
        print(f"\nWrote sweep.png, sweep.csv and results.json to {out}.")
    if failures:
        sys.exit(f"error: {len(failures)} of {len(configs)} runs failed. The same command tries them again.")


def main(argv: Sequence[str] | None = None) -> None:
    run_command(sweep, argv, "sweep")


if __name__ == "__main__":
    main()
