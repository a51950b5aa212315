"""tddp study"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits
from tyro.conf import Positional

from agents.common.io.files import require_writable
from agents.common.io.progress import progress_bar
from agents.common.io.tables import publish
from tddp_gym import validation
from tddp_gym.errors import InvalidInputError
from tddp_scripts.output.command import run_command
from tddp_scripts.studies import learning
from tddp_scripts.studies.dead_times import dead_times, log_faults
from tddp_scripts.studies.feedforward import feedforward
from tddp_scripts.studies.fixed_lags import fixed_lags
from tddp_scripts.studies.fixed_taps import fixed_taps
from tddp_scripts.studies.flawed_logs import flawed_logs
from tddp_scripts.studies.from_outputs import outputs
from tddp_scripts.studies.good_verdicts import good_verdicts
from tddp_scripts.studies.hidden_lags import hidden_lags
from tddp_scripts.studies.peers import peers
from tddp_scripts.studies.pid_gains import pid_gains
from tddp_scripts.studies.plain_sb3 import plain_sb3
from tddp_scripts.studies.planning import planning
from tddp_scripts.studies.proof import proof
from tddp_scripts.studies.public_logs import public_logs
from tddp_scripts.studies.set_points import set_points
from tddp_scripts.studies.slack import slack
from tddp_scripts.studies.sticky_valves import sticky_valves

STUDIES = learning.STUDIES | {
    "flawed-logs": flawed_logs,
    "dead-times": dead_times,
    "log-faults": log_faults,
    "plain-sb3": plain_sb3,
    "outputs": outputs,
    "set-points": set_points,
    "peers": peers,
    "pid": pid_gains,
    "feedforward": feedforward,
    "fixed-taps": fixed_taps,
    "open-problems": fixed_taps,  # Its name in earlier releases.
    "planning": planning,
    "slack": slack,
    "sticky-valves": sticky_valves,
    "good-verdicts": good_verdicts,
    "hidden-lags": hidden_lags,
    "fixed-lags": fixed_lags,
}
_BY_DEFAULT = (
    *("defaults", "gains", "noise", "unknown-delay", "plants", "verdicts"),
    *("general-delays", "strings", "scaling"),
)


def study(
    names: Positional[tuple[str, ...]] = _BY_DEFAULT,
    seeds: int = 20,
    out: Path = Path("results/studies"),
    logs: Path = Path("logs"),
) -> None:
    """Measure the learners' accuracy, robustness and scaling, with default settings.

    Args:
        names: the studies to run. The others are fast-plants, sizes, flawed-logs, dead-times, log-faults, outputs,
            set-points, peers, pid, feedforward, fixed-taps, fixed-lags, hidden-lags, good-verdicts, sticky-valves,
            slack and public-logs; proof, which goes on where it was stopped; and planning and plain-sb3, which take
            half an hour a seed.
        seeds: training seeds of each case.
        out: the folder for the tables, as CSV.
        logs: the folder that holds the files of public-logs.
    """
    studies = STUDIES | {"proof": partial(proof, folder=out), "public-logs": partial(public_logs, folder=logs)}
    if unknown := [name for name in names if name not in studies]:
        raise InvalidInputError(f"Unknown study {unknown[0]!r}; choose from {', '.join(studies)}.")
    for name in names:
        require_writable(out / f"{name}.csv")
        rows = []
        with threadpool_limits(1), progress_bar(name, None) as advance:
            for row in studies[name](validation.count("seeds", seeds)):
                rows.append(row)
                advance(1)
        described = getattr(studies[name], "func", studies[name])
        print(f"{described.__doc__}\n\n{publish(out / f'{name}.csv', rows)}\n", flush=True)


def main(argv: Sequence[str] | None = None) -> None:
    run_command(study, argv, "study")


if __name__ == "__main__":
    main()
