"""Other people's recordings, fitted with only their columns and, where they have no clock, their period."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from agents import ADPAgent
from agents.data import read_log
from tddp_gym import TddpWarning

_HEATERS = {"states": [4, 5], "inputs": [2, 3]}
_LOGS: dict[str, dict[str, Any]] = {
    "dryer.dat": {"states": 2, "inputs": 1, "dt": 0.08},
    "gas-furnace.csv": {"states": "CO2", "inputs": "InputGasRate", "dt": 9},
    "tclab_3s.txt": _HEATERS,
    "tclab_mimo.txt": _HEATERS,
    "prc.csv": {"states": "PV", "inputs": "CV", "dt": 0.1},
}


def public_logs(_: int, folder: Path) -> Iterator[dict[str, str]]:
    """What the report says of five public logs, for set points. The process model's figures are of its first path."""
    for name, columns in _LOGS.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TddpWarning)
            report = ADPAgent.from_data(outputs=read_log(folder / name, **columns), track=True).report
        assert report.margins is not None
        yield {
            "Log": name,
            "Verdict": report.status,
            "Gain margin": f"{report.margins.gain:.2g}",
            "Peak sensitivity": f"{report.margins.peak_sensitivity:.2f}",
            "Dead time (s)": f"{report.process.dead_time:.2g}" if report.process else "–",
            "Fit": f"{report.process.fit:.0%}" if report.process else "–",
        }
