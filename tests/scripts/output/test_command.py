"""What every command does with its output and its exit status."""

import io
import sys
from pathlib import Path

import pytest
from support import LINEAR, TRAFFIC_NONLINEAR

from agents.common.interface.logger import Logger
from tddp_scripts.__main__ import COMMANDS


@pytest.fixture(params=["ascii", "cp1252"])
def redirected(request, tddp):
    """Runs a command line with the strict streams that PYTHONIOENCODING gives, and returns the output."""

    def run(line):
        out, err = (io.TextIOWrapper(io.BytesIO(), request.param, write_through=True) for _ in range(2))
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sys, "stdout", out)
            patch.setattr(sys, "stderr", err)
            try:
                tddp(line)
            except SystemExit as stop:
                if stop.code:
                    raise
        return out.buffer.getvalue().decode(request.param)

    return run


@pytest.mark.parametrize("command", COMMANDS)
def test_help_in_a_narrow_encoding(redirected, command):
    shown = redirected(f"{command} --help")
    assert f"tddp {command}" in shown
    assert "\\u" not in shown


def test_results_and_names_in_a_narrow_encoding(redirected):
    settings = "--set lead_speed=[[0,0],[3,-2],[6,0]] episode_duration=4"
    shown = redirected(f"train {TRAFFIC_NONLINEAR} --agent dlqr --episodes 1 {settings} --out τ車")
    assert "1 -> " in shown
    assert "Saved tau\\u8eca.zip" in shown
    assert Path("τ車.zip").exists()


def test_a_verbose_logger_prints_in_any_encoding(monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "ascii", newline="\n"))
    Logger(verbose=1).info("Δx ≤ −1")
    assert (stream.buffer.getvalue(), stream.errors) == (b"Deltax <= -1\n", "strict")


def test_a_failed_training_saves_nothing_and_names_the_cure(tddp):
    heater = '\'system={"A": -0.00556, "Ad": 0, "B": 0.005, "tau": 0, "input_delay": 15}\''
    with pytest.raises(SystemExit, match=r"^error: .*episode_duration=60"):
        tddp(f"train {LINEAR} --agent identified-lqr --steps 400 --episodes 1 --set {heater} dt=0.5 --out heater")
    assert not Path("heater.zip").exists()


def test_a_users_agent_that_reports_failure_is_not_saved(tddp):
    Path("mine.py").write_text(
        "import agents\nclass Idle(agents.ADPAgent):\n    def learn(self, total_timesteps):\n        return self\n"
    )
    with pytest.raises(SystemExit, match="failed, so nothing was saved"):
        tddp(f"train {LINEAR} --agent mine:Idle --episodes 1 --out idle")
    assert not Path("idle.zip").exists()
