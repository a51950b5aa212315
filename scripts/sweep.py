"""tddp sweep"""

import sys
from collections.abc import Sequence
from pathlib import Path

from tyro.conf import Positional

from agents.common.io.tables import markdown
from agents.env_spec import EnvSpec, parse_settings
from tddp_scripts.harness.plan import plan
from tddp_scripts.harness.store import RunStore, runs_beside
from tddp_scripts.harness.suite import told_table
from tddp_scripts.harness.sweep import scored_along, sweep_envs, sweep_table, swept_keyword, write_sweep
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
    options: tuple[str, ...] = (),
    beside: str | None = None,
    trained_at: str | None = None,
) -> None:
    """Draw each agent's excess cost, or else its return, against a delay or a lag. The same command resumes.

    Args:
        env: one of our ids, or any Gymnasium id, which then takes lags too.
        vary: the keyword that changes, such as action_lag, sensor_lag, input_delay or tau.
        values: its values. A list of chances, such as [0.5,0.3], is drawn at the mean age of the newest message.
        agents: as for tddp benchmark. adp needs one of our envs. sac-stale sees the newest reading alone,
            and sac-predicted a predicted state. The other deep-RL algorithms take those endings too.
        set: other keywords for the env, as name=value.
        seeds: training seeds of each agent.
        steps: budgets that replace the defaults, as agent=steps.
        episodes: evaluation histories.
        hyperparams: a folder of rl-zoo3 files, such as sac.yml, that replace the shipped settings.
        scaled: give your own agents and hyperparams the plant's tddp-rl/…-v1 id.
        out: the folder for the results.
        workers: local processes; by default one a core.
        scheduler: the address of a Dask scheduler to use in their place.
        options: the agents' keywords or SB3 settings, as agent.name=value. Without an agent, one is for your own.
            n_envs gives a vector env, and env_kwargs keywords for training alone.
        beside: show stored runs of other agents too: "published", or a results.json.
        trained_at: train each agent at this one value, and score it at all the others.
    """
    spec = EnvSpec(env, parse_settings(set))
    vary = swept_keyword(spec, vary, values)
    envs = sweep_envs(spec, vary, values)
    if tuple(agents) == ("adp",) and not envs[0].make().has_wrapper_attr("task"):
        print(f"adp needs a quadratic task, which {env} lacks, so ppo runs in its place. Choose others with --agents.")
        agents = ("ppo",)
    configs = plan(
        envs if trained_at is None else [spec.updated(**parse_settings([f"{vary}={trained_at}"]))],
        agents,
        quick=False,
        seeds=seeds,
        episodes=episodes,
        steps=parse_settings(steps),
        hyperparams=hyperparams,
        scaled=scaled,
        options=options,
    )
    configs = configs if trained_at is None else scored_along(configs, envs, vary)
    stored = [] if beside is None else runs_beside(beside, configs)
    results, failures = run_all(configs, RunStore(out / "runs"), workers, scheduler)
    if results:
        write_sweep(out, results := [*stored, *results], vary)
        print(f"\n{sweep_table(results, vary)}\n\n{markdown(*told_table(results))}")
        print(f"\nWrote sweep.png, sweep.pdf, sweep.tex, sweep.csv and results.json to {out}.")
    if failures:
        sys.exit(f"error: {len(failures)} of {len(configs)} runs failed. The same command tries them again.")


def main(argv: Sequence[str] | None = None) -> None:
    run_command(sweep, argv, "sweep")


if __name__ == "__main__":
    main()
