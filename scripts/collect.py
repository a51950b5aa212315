"""tddp collect"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from tyro.conf import Positional

from agents.common.interface.env_link import link_to
from agents.common.io.files import require_writable
from agents.env_spec import EnvSpec, parse_settings
from agents.learning import exploration
from agents.logs.readers.arrays import write_npz
from agents.logs.readers.clock import SECONDS
from agents.logs.readers.logs import write_log
from tddp_gym import validation
from tddp_gym.errors import InvalidInputError
from tddp_scripts.output.command import run_command


def collect(
    env: Positional[str], steps: int = 2_000, seed: int = 0, set: tuple[str, ...] = (), out: Path = Path("data.npz")
) -> None:
    """Record exploration data for `tddp fit`.

    Args:
        env: an env id, or module:id or module:Class for your own.
        steps: env steps.
        seed: the seed of the env and of the exploration.
        set: env keywords, as name=value.
        out: a .csv log in seconds, or a .npz file, which keeps the env's unit of time, its delay and its cost weights.
    """
    write = {".csv": write_log, ".npz": write_npz}.get(out.suffix.lower())
    if write is None:
        raise InvalidInputError(f"{out} must end in .csv or .npz.")
    require_writable(out)
    link = link_to(EnvSpec(env, parse_settings(set)).make())
    data = exploration.collect(link, validation.count("steps", steps), validation.count("seed", seed, 0))
    unit = link.optional("time_unit") or "s"
    seconds = SECONDS.get(unit, 1.0)
    if write is write_log:
        data = replace(data, dt=seconds * data.dt)
    write(out, data)
    print(f"Wrote {data.steps:,} steps in {len(data.episodes):,} episodes to {out}: {', '.join(data.signal_names)}.")
    if seconds != 1:
        kept = "The log counts seconds" if write is write_log else f"This file keeps that unit: read {unit} for s"
        print(f"The env's time is in {unit}. {kept}.")


def main(argv: Sequence[str] | None = None) -> None:
    run_command(collect, argv, "collect")


if __name__ == "__main__":
    main()
