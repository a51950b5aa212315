"""The flags that say where a fitted controller goes, and what actuator it drives."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from matplotlib.figure import Figure
from tyro.conf import arg

from agents.deploy.controller import checked_limits
from agents.interface.linear_agent import LinearAgent
from agents.io.files import require_writable
from agents.io.storage import with_zip_suffix
from tddp_gym import TddpWarning

from .flags import parse_numbers
from .plots import save_figure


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
        arg(help="the inputs' lowest and highest value for --export, as 0,100; for each input, as '0,100;0,50'."),
    ] = None

    def _actuator(self) -> dict[str, Any]:
        return {"limits": None if self.limits is None else np.transpose(parse_numbers("--limits", self.limits))}

    def check(self, files: Sequence[str], n_inputs: int) -> None:
        """Refuse whatever would make `write` fail. `files` are those being read."""
        for path in filter(None, (with_zip_suffix(self.out), self.plot, self.taps, self.export)):
            require_writable(path, files)
        checked_limits(self._actuator()["limits"], n_inputs)
        if self.limits is not None and self.export is None:
            warnings.warn(
                "--limits only goes into --export. In Python, give them to controller().", TddpWarning, stacklevel=1
            )

    def write(self, agent: LinearAgent, figure: Figure, figure_kind: str, exported: Any = None) -> None:
        """Write every file and say so. `figure_kind` ends the figure's default name.

        The header holds `exported.controller(...)`, which is the agent's by default.
        """
        out = with_zip_suffix(self.out)
        plot = self.plot or out.with_name(f"{out.stem}-{figure_kind}.png")
        agent.save(out)
        if self.taps is not None:
            agent.export_taps(self.taps, agent.signal_names)
        if self.export is not None:
            (exported or agent).controller(**self._actuator()).export(self.export)
        save_figure(figure, plot)
        print(f"Wrote {', '.join(str(path) for path in (out, plot, self.taps, self.export) if path)}.")
