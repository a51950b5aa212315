"""tddp paper"""

from collections.abc import Sequence
from pathlib import Path

from threadpoolctl import threadpool_limits

from agents.common.io.files import require_writable
from agents.common.io.progress import progress_bar
from agents.common.io.tables import publish
from tddp_gym import validation
from tddp_scripts.output.command import run_command
from tddp_scripts.output.plots import save_figure
from tddp_scripts.reproduction.experiments import CHOICES, run_seed
from tddp_scripts.reproduction.results import figures, tables

_TITLES = {"table_1": "Table I: the cost on the cutting plant", "comparison": "The published numbers beside ours"}


def paper(seeds: int = 20, out: Path = Path("results/paper")) -> None:
    """Rerun the experiments of Cui, Pang and Jiang with the paper's own settings.

    Args:
        seeds: draws of the data and of the evaluated history. The figures show the first.
        out: the folder for the figures and tables.
    """
    require_writable(out / "comparison.csv")
    outcomes = []
    with threadpool_limits(1), progress_bar("seeds", validation.count("seeds", seeds)) as advance:
        for seed in range(seeds):
            outcomes.append(run_seed(seed))
            advance(1)
        for name, figure in figures(outcomes[0], 0).items():
            save_figure(figure, out / f"{name}.png")
    for name, rows in tables(outcomes).items():
        print(f"{_TITLES[name]}\n\n{publish(out / f'{name}.csv', rows)}\n")
    print(f"{CHOICES}\n\nWrote the figures and tables to {out}.")


def main(argv: Sequence[str] | None = None) -> None:
    run_command(paper, argv, "paper")


if __name__ == "__main__":
    main()
