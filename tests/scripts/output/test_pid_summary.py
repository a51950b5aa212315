import re
from pathlib import Path

import numpy as np
import pytest

from tddp_scripts.studies.feedforward import disturbed_log

FIT = "fit log.csv --dt 1 --outputs PV --inputs OP"


@pytest.fixture
def log(tddp):
    log = disturbed_log("in automatic", "balanced", 1)
    np.savetxt(
        "log.csv", np.transpose([*log.signals.values()]), delimiter=",", header="PV (K),OP (%),SP,FLOW", comments=""
    )
    return log


def test_the_tunings_stand_side_by_side_and_the_header_holds_the_pid(tddp, log):
    printed = tddp(f"{FIT} --setpoints SP --disturbances FLOW --pid --export loop.h")
    rows = {
        name: cells
        for name, *cells in (re.split(r" *\| *", line)[1:-1] for line in printed.splitlines() if "|" in line)
    }
    assert rows[""] == ["present", "PI", "PID", "best PI", "best PID", "full controller"]
    names = "gain kp (% per K)", "standard form: ti (s)", "parallel form: ki (% per K per s)"
    kp, ti, ki = (np.array(rows[name][:3], float) for name in names)
    assert (kp[0], ti[0]) == pytest.approx(log.process.simc(3), rel=0.01)
    assert ki == pytest.approx(kp / ti, rel=0.01)
    present, pi, pid, best_pi, best_pid, _ = map(float, rows["error after a load of 1 (K s)"])
    assert present > pi >= best_pi > best_pid <= pid
    assert float(rows["FLOW"][1]) == pytest.approx(-log.path.gain / log.process.gain, rel=0.05)
    header = Path("loop.h").read_text()
    assert f"LOOP_KP ({kp[2]})" in header
    assert 'LOOP_DISTURBANCE_NAMES {"FLOW"}' in header
    assert Path("controller-pid.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--pid-dt 1", "--pid-dt goes with --pid"),
        ("--pid --pid-dt 0", "--pid-dt must be"),
        ("--pid --inputs OP,FLOW", "one output and one input.*as --disturbances"),
        ("--setpoints SP,FLOW", "one column of --setpoints for each"),
        ("--disturbances OP", "chosen twice"),
    ],
)
def test_bad_flags_are_named_before_the_fit(tddp, log, flags, cause):
    with pytest.raises(SystemExit, match=cause):
        tddp(f"{FIT} {flags}")
