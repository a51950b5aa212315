"""The flags that say where a fitted controller goes, and what actuator it drives."""

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from matplotlib.figure import Figure
from tyro.conf import arg

from agents.common.io.files import is_same_file, require_writable
from agents.common.io.storage import with_zip_suffix
from agents.learning.agent import Agent
from agents.logs.deploy.actuator import Actuator
from agents.logs.deploy.c_header import CType
from agents.logs.pid.proposal import PID, require_one_loop
from agents.logs.usual_step import UsualStep
from tddp_gym import TddpWarning, validation
from tddp_gym.errors import InvalidInputError

from .flags import parse_numbers
from .pid_summary import pid_figure
from .plots import require_figure_suffix, save_figure

_FIGURE_KINDS = ("fit", "K1")


@dataclass(frozen=True)
class ExportFlags:
    """Call `check` before the fit and `write` after it."""

    out: Annotated[Path, arg(help="the file for the controller.")] = Path("controller.zip")
    taps: Annotated[Path | None, arg(help="also write the controller as a CSV table of taps.")] = None
    plot: Annotated[
        Path | None, arg(help="the figure; OUT-fit.png from outputs, and OUT-K1.png from states, by default.")
    ] = None
    export: Annotated[Path | None, arg(help="also write the controller as a C header.")] = None
    limits: Annotated[
        str | None,
        arg(help="the inputs' lowest and highest value, as 0,100; for each input, as '0,100;0,50'."),
    ] = None
    rate: Annotated[str | None, arg(help="the most that an input may move in a second; or one each.")] = None
    timeout: Annotated[
        float | None, arg(help="for --export, the seconds without a reading after which the inputs go to --safe.")
    ] = None
    safe: Annotated[str | None, arg(help="the input after the timeout; or one each.")] = None
    c_type: Annotated[CType, arg(help="the type of the header's numbers.")] = "double"
    pid: Annotated[
        bool, arg(help="also propose a PI and a PID, draw them in OUT-pid.png, and put the PID into --export.")
    ] = False
    pid_dt: Annotated[
        float | None, arg(help="the seconds between the PID's steps, if that is not the log's period.")
    ] = None

    def actuator(self) -> dict[str, Any]:
        return {
            "limits": None if self.limits is None else np.transpose(parse_numbers("--limits", self.limits)),
            "rate": parse_numbers("--rate", self.rate),
            "timeout": self.timeout,
            "safe": parse_numbers("--safe", self.safe),
        }

    def bounds(self) -> dict[str, Any]:
        """Return the keywords of a controller that limit its inputs, or none if no flag does."""
        return {name: value for name in ("limits", "rate") if (value := self.actuator()[name]) is not None}

    def _paths(self, figure_kind: str) -> dict[str, Path]:
        """The files to write, by their flags."""
        out = with_zip_suffix(self.out)
        plot = self.plot or out.with_name(f"{out.stem}-{figure_kind}.png")
        paths = {"--out": out, "--plot": plot, "--taps": self.taps, "--export": self.export}
        paths["--pid"] = out.with_name(f"{out.stem}-pid{plot.suffix}") if self.pid else None
        return {flag: path for flag, path in paths.items() if path is not None}

    def check(self, files: Sequence[str], n_outputs: int, n_inputs: int) -> None:
        """Refuse whatever would make `write` fail. `files` are those being read."""
        for paths in map(self._paths, _FIGURE_KINDS):
            require_figure_suffix(paths["--plot"])
            for first, second in itertools.combinations(paths, 2):
                if is_same_file(paths[first], paths[second]):
                    raise InvalidInputError(f"{first} and {second} would both write {paths[first]}. Rename one.")
            for path in paths.values():
                require_writable(path, files)
        if self.pid:
            require_one_loop(n_outputs, n_inputs)
        if self.pid_dt is not None:
            validation.number("--pid-dt", self.pid_dt, positive=True)
            if not self.pid:
                raise InvalidInputError("--pid-dt goes with --pid.")
        actuator = self.actuator()
        Actuator(n_inputs, **actuator)
        given = [f"--{name}" for name in ("timeout", "safe") if actuator[name] is not None]
        if given and self.export is None:
            verb = "goes" if len(given) == 1 else "go"
            message = f"{', '.join(given)} only {verb} into --export. In Python, give them to controller()."
            warnings.warn(message, TddpWarning, stacklevel=1)

    def write(
        self, agent: Agent, figure: Figure, figure_kind: str, tunings: Sequence[PID] = (), step: UsualStep | None = None
    ) -> None:
        """Write every file and say so. `figure_kind` ends the figure's default name.

        With `pid`, the `tunings` are the proposed ones, and the header holds the last. Their figure shows the `step`.
        """
        paths = self._paths(figure_kind)
        # Drawing is the likeliest step to fail, so it comes before any controller is replaced.
        save_figure(figure, paths["--plot"])
        if tunings:
            save_figure(pid_figure(tunings, step, self.bounds()), paths["--pid"])
        if self.export is not None:
            exported, kind = (tunings[-1], " holds the PID, and") if tunings else (agent, "")
            footprint = exported.controller(**self.actuator()).export(self.export, self.c_type)
            print(f"{self.export}{kind} takes {footprint}.")
        if self.taps is not None:
            agent.export_taps(self.taps, agent.signal_names)
        agent.save(paths["--out"])
        print(f"Wrote {', '.join(map(str, paths.values()))}.")
