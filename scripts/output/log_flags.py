"""The flags that say how to read logs."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from tyro.conf import arg

from agents.data import Trajectories, load_data, read_log
from agents.logs.sources import combine, is_table
from tddp_gym.errors import InvalidInputError

from .flags import parse_numbers


def listed(names: str) -> list[str]:
    return [name.strip() for name in names.split(",") if name.strip()]


@dataclass(frozen=True)
class LogFlags:
    """The keywords of `read_log`."""

    time: Annotated[str | None, arg(help="the time column, if it is not found by its name.")] = None
    episode: Annotated[str | None, arg(help="the column that tells runs apart, if it is not named episode.")] = None
    dt: Annotated[
        float | None,
        arg(help="the sampling period in seconds, for a log whose time stamps are missing or uneven."),
    ] = None
    decimal: Annotated[Literal[".", ","] | None, arg(help="the decimal mark, if the numbers leave it open.")] = None
    sheet: Annotated[str | None, arg(help="a workbook's sheet; by default the first that has the columns.")] = None
    time_unit: Annotated[
        str | None, arg(help="what the time stamps count, if the log does not say: ns, us, ms, s, min, h or d.")
    ] = None
    fault_codes: Annotated[
        str | None,
        arg(help="the numbers that stand for a failed reading, with commas, or none. By default they are found."),
    ] = None
    setpoints: Annotated[str, arg(help="with --outputs, their set points' columns, if the loop ran in automatic.")] = ""
    disturbances: Annotated[str, arg(help="with --outputs, the columns of measured disturbances to feed forward.")] = ""
    start: Annotated[
        str | None, arg(name="from", help="the first time to use, as the log writes it. With dates, seconds also do.")
    ] = None
    end: Annotated[str | None, arg(name="to", help="the last time to use.")] = None

    def read(self, files: Sequence[str], measured: str, held: str) -> Trajectories:
        """The runs in all files. The columns, named with commas, become the states and the inputs."""
        if (self.setpoints or self.disturbances) and not all(is_table(Path(file)) for file in files):
            raise InvalidInputError("--setpoints and --disturbances name columns, so the files must be logs.")
        if (self.start or self.end) and not all(is_table(Path(file)) for file in files):
            raise InvalidInputError("--from and --to choose rows by their time, so the files must be logs.")
        codes = () if self.fault_codes == "none" else parse_numbers("--fault-codes", self.fault_codes)
        options: dict[str, Any] = asdict(self) | {"fault_codes": codes}
        options |= {"setpoints": listed(self.setpoints), "disturbances": listed(self.disturbances)}
        parts = [
            read_log(file, listed(measured), listed(held), **options)
            if is_table(Path(file))
            else load_data(file, dt=self.dt)
            for file in files
        ]
        return combine(parts, files)
