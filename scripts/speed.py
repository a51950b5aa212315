"""tddp speed"""

from collections.abc import Sequence
from pathlib import Path

from threadpoolctl import threadpool_limits

from agents.common.io.files import require_writable
from agents.common.io.tables import publish
from tddp_gym import validation
from tddp_scripts.output.command import run_command
from tddp_scripts.studies.speed import measure_speed


def speed(seconds: float = 1.5, out: Path = Path("results/speed.csv")) -> None:
    """Measure the envs' steps a second on one thread, resets included, beside Gymnasium's own.

    Args:
        seconds: the time spent on each case.
        out: the table, as CSV.
    """
    require_writable(out)
    with threadpool_limits(1):
        print(publish(out, measure_speed(validation.number("seconds", seconds, positive=True))))
    print(f"\nWrote {out}.")


def main(argv: Sequence[str] | None = None) -> None:
    run_command(speed, argv, "speed")


if __name__ == "__main__":
    main()
