"""The flags that say how to read logs."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Literal

from tyro.conf import arg

from agents.data import Trajectories, load_data, read_log
from agents.data.sources import combine, is_table


def _listed(names: str) -> list[str]:
    return [name.strip() for name in names.split(",") if name.strip()]


@dataclass(frozen=True)
class LogFlags:
    """The keywords of `read_log`."""

    time: Annotated[str | None, arg(help="the time column, if it is not found by its name.")] = None
    episode: Annotated[str | None, arg(help="the column that tells runs apart, if it is not named episode.")] = None
    dt: Annotated[
        float | None,
        arg(help="the sampling period in seconds, for a log whose time stamps are missing, uneven or in another unit."),
    ] = None
    decimal: Annotated[Literal[".", ","] | None, arg(help="the decimal mark, if the numbers leave it open.")] = None
    sheet: Annotated[str | None, arg(help="a workbook's sheet; by default the first that has the columns.")] = None

    def read(self, files: Sequence[str], measured: str, held: str) -> Trajectories:
        """The runs in all files. The columns, named with commas, become the states and the inputs."""
        parts = [
            read_log(file, _listed(measured), _listed(held), **asdict(self))
            if is_table(Path(file))
            else load_data(file, dt=self.dt)
            for file in files
        ]
        return combine(parts, files)
