"""tddp benchmark"""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from tyro.constructors import PrimitiveConstructorSpec

from agents.env_spec import EnvSpec, parse_settings
from tddp_gym.envs import named_plants, open_task_ids
from tddp_gym.errors import InvalidInputError, MissingExtraError
from tddp_scripts.harness.plan import PAPER_ENVS, plan
from tddp_scripts.harness.registry import is_installed
from tddp_scripts.harness.report import write_report
from tddp_scripts.harness.store import RunStore, runs_beside
from tddp_scripts.harness.workers import run_all
from tddp_scripts.output.command import run_command

Suite = Annotated[
    bool | str,
    PrimitiveConstructorSpec(
        nargs="*",
        metavar="[open]",
        instance_from_str=lambda words: " ".join(words) or True,
        is_instance=lambda value: isinstance(value, bool | str),
        str_from_instance=lambda value: [str(value)],
    ),
]


def benchmark(
    quick: bool = False,
    envs: tuple[str, ...] = PAPER_ENVS,
    set: tuple[str, ...] = (),
    agents: tuple[str, ...] = (),
    seeds: int | None = None,
    steps: tuple[str, ...] = (),
    episodes: int = 100,
    hyperparams: Path | None = None,
    out: Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    suite: Suite = False,
    beside: str | None = None,
    scaled: bool = False,
    options: tuple[str, ...] = (),
) -> None:
    """Compare agents on the true quadratic cost, or else on the return. The same command resumes.

    Args:
        quick: one seed and small deep-RL budgets, to finish in minutes.
        envs: our ids, any Gymnasium id, or module:id or module:Class for your own. Each takes lags by --set.
        set: keywords for the envs, as name=value.
        agents: names such as adp or sac, or module:Class for your own. By default all that suit the env.
        seeds: training seeds of each agent; 5, or 1 with --quick.
        steps: budgets that replace the defaults, as agent=steps.
        episodes: evaluation histories.
        hyperparams: a folder of rl-zoo3 files, such as sac.yml, that replace the shipped settings.
        out: the folder for the results; results/full, or results/quick with --quick.
        workers: local processes; by default one a core.
        scheduler: the address of a Dask scheduler to use in their place.
        suite: every named plant, with 3 seeds. By default it runs ADP, identification and deep RL, which takes hours.
            It writes to results/suite. "open" takes the open tasks, beside the published runs, into results/open.
        beside: show stored runs of other agents too: "published", or a results.json.
        scaled: give your own agents and hyperparams each plant's tddp-rl/…-v1 id.
        options: the agents' keywords or SB3 settings, as agent.name=value. Without an agent, one is for your own.
            n_envs gives a vector env, and env_kwargs keywords for training alone.
    """
    if isinstance(suite, str) and suite != "open":
        raise InvalidInputError(f"There is no suite {suite!r}. Give --suite alone, or --suite open.")
    is_open = suite == "open"
    out = out or Path("results") / ("open" if is_open else "suite" if suite else "quick" if quick else "full")
    if suite and envs == PAPER_ENVS:
        envs = tuple(open_task_ids() if is_open else named_plants())
    configs = plan(
        [EnvSpec(name, parse_settings(set)) for name in dict.fromkeys(envs)],
        agents,
        quick=quick,
        seeds=(1 if quick else 3 if suite else 5) if seeds is None else seeds,
        episodes=episodes,
        steps=parse_settings(steps),
        hyperparams=hyperparams,
        suite=suite,
        scaled=scaled,
        options=options,
    )
    notes = ["Quick run: the budgets are small. Deep RL does better with more steps."] if quick else []
    stored = [] if beside is None else runs_beside(beside, configs)
    if is_open and beside is None:
        try:
            stored = runs_beside("published", configs)
        except InvalidInputError as error:
            notes.append(f"Left out: {error}")
    if not (agents or is_open or is_installed("ars")):
        missing = "ARS" if is_installed("ppo") else "deep RL"
        notes.append(f"Left out: {MissingExtraError.naming('baselines', missing)}")
    results, failures = run_all(configs, RunStore(out / "runs"), workers, scheduler)
    if results:
        notes += [f"Failed: {failure}" for failure in failures]
        print("\n" + write_report(out, [*stored, *results], notes, bool(suite)))
        print(f"\nWrote report.html, excess_cost.png and .pdf, tables.tex, results.csv and results.json to {out}.")
        print(f"Curves: tensorboard --logdir {out / 'tensorboard'} --host 127.0.0.1")
    if failures:
        sys.exit(f"error: {len(failures)} of {len(configs)} runs failed. The same command tries them again.")


def main(argv: Sequence[str] | None = None) -> None:
    # A switch has this negation, and --suite is one unless a name follows it.
    words = [word for word in (sys.argv[1:] if argv is None else argv) if word != "--no-suite"]
    run_command(benchmark, words, "benchmark")


if __name__ == "__main__":
    main()
