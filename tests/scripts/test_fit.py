from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

from agents import load_agent
from tddp_scripts import fit
from tddp_scripts.output.flags import with_flags
from tddp_scripts.studies.machines.loops import random_log

U = np.random.default_rng(0).normal(size=500)
POSED = "--time 1 --states 2 --inputs 3 --Q 1 --R 1"


def save(late, inputs=U, spike=0.0):
    """y⁺ = 0.9 y + 0.1 u, `late` rows later, every half second and with no header."""
    y = lfilter([0] * (late + 1) + [0.1], [1, -0.9], U) + spike * (np.arange(500) == 200)
    np.savetxt("log.dat", np.column_stack([np.arange(500) / 2, y, inputs]))


def test_an_estimated_dead_time_is_printed_and_needs_no_delay(tddp):
    save(5)
    assert "delay = 0.0 s, input delay = 2.5 s (estimated)" in tddp(f"fit log.dat {POSED} --input-delay estimate")
    clean = load_agent("controller.zip")
    save(5, spike=40)
    with pytest.warns(UserWarning, match="1 isolated spike") as caught:
        fit.fit(("log.dat",), None, "2", "3", "1", "1", time="1", input_delay=2.5)
    assert str(caught[0].message).endswith("in sample 201. Real peaks are kept with --keep-spikes.")
    assert load_agent("controller.zip").taps == pytest.approx(clean.taps, rel=1e-3)


def test_a_misplaced_input_is_refused_with_its_cure(tddp):
    save(-1)
    with pytest.raises(SystemExit, match=r"led to it. If so, give --input-timing precedes\."):
        tddp(f"fit log.dat {POSED} --delay 0")
    assert "good" in tddp(f"fit log.dat {POSED} --delay 0 --input-timing precedes")


def test_a_failed_verdict_writes_nothing(tddp):
    save(0, inputs=np.ones(500))
    Path("controller.zip").write_text("earlier")
    with pytest.raises(SystemExit, match=r"^error: log\.dat: "):
        tddp(f"fit log.dat {POSED} --delay 0 --taps taps.csv")
    assert sorted(path.name for path in Path().iterdir()) == ["controller.zip", "log.dat"]
    assert Path("controller.zip").read_text() == "earlier"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "what --delay should be"),
        ("--delay estimate", "needs a --window"),
        ("--input-delay -1", "--input-delay must not be negative"),
        ("--delay 0 --max-input 0", "--max-input must be"),
    ],
)
def test_messages_name_flags(tddp, flags, message):
    save(0)
    with pytest.raises(SystemExit, match=message):
        tddp(f"fit log.dat {POSED} {flags}")


def test_a_fit_says_what_it_is_doing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    save(0, inputs=np.random.default_rng(1).normal(size=500))
    with pytest.raises(SystemExit, match="no clear effect"):
        fit.main(["log.dat", "--time", "1", "--outputs", "2", "--inputs", "3"])
    assert "Fitting the ARX model to 499 rows...\n" in capsys.readouterr().err


def test_names_and_plain_words_are_not_taken_for_arguments():
    text = "runs/max_input.csv, row 1: there is no column 'input_delay'. The window must be longer than the delay."
    assert with_flags(text, fit.fit) == text


def test_outputs_give_a_controller_a_header_and_a_figure(tddp):
    save(5)
    printed = tddp(
        "fit log.dat --time 1 --outputs 2 --inputs 3 --track --limits=-100,100 --export lag.h --taps taps.csv"
    )
    assert "holds set points" in printed
    assert "column3 to column2: gain 1, time constant 4.75 s, dead time 2.5 s; fit 100%" in printed
    assert "B of RAM" in printed
    assert "Wrote controller.zip, controller-fit.png, taps.csv, lag.h." in printed
    assert "lag_highest[LAG_INPUTS] = {100.0}" in Path("lag.h").read_text()
    table = np.loadtxt("taps.csv", delimiter=",", skiprows=1)[:, 2:]
    assert table == pytest.approx(load_agent("controller.zip").controller().weights[:, 0])
    # Integral action: a steady input repeats itself.
    assert table[:, 1].sum() == pytest.approx(1)


def test_a_log_at_a_fixed_set_point_is_refused(tddp):
    log = random_log("fixed set point", "balanced", 0)
    np.savetxt(
        "log.csv", np.transpose([log.outputs, log.inputs, log.setpoints]), delimiter=",", header="PV,OP,SP", comments=""
    )
    with pytest.raises(SystemExit, match=r"set point hardly moves.*Step the set point.*leave out --setpoints"):
        tddp("fit log.csv --dt 1 --outputs PV --inputs OP --setpoints SP --track")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--outputs 2 --states 2", "not both"),
        ("", "Name the log's measured columns"),
        ("--states 2 --track", "--track and --speed go with --outputs"),
        ("--outputs 2 --delay 1", "leave out --delay and --input-delay"),
        ("--outputs 2 --limits 5,1 --export a.h", "--limits must be"),
        ("--outputs 2 --export log.dat", "one of the files being read"),
    ],
)
def test_flags_that_do_not_go_together_are_named(tddp, flags, cause):
    save(5)
    with pytest.raises(SystemExit, match=cause):
        tddp(f"fit log.dat --time 1 --inputs 3 {flags}")
    assert not Path("controller.zip").exists()


def test_too_many_signals_are_refused_before_the_log_is_read(tddp):
    names = ",".join(map(str, range(1, 31)))
    with pytest.raises(SystemExit, match="60 signals, and a fit from outputs takes at most 52"):
        tddp(f"fit absent.csv --outputs {names} --inputs {names}")
