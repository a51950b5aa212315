from pathlib import Path

import pytest
from matplotlib.figure import Figure
from support import SAMPLES

from agents import load_agent
from tddp_scripts.output.export_flags import ExportFlags


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--plot figure.xyz", "must end in .png"),
        ("--plot figure", "must end in .png"),
        ("--taps controller.zip", "--out and --taps would both write"),
        ("--out a --export ./a.zip", "--out and --export would both write"),
        ("--taps a.txt --export a.txt", "--taps and --export would both write"),
        ("--taps controller-fit.png", "--plot and --taps would both write"),
        ("--export link.csv", "one of the files being read"),
        ("--export a.h --timeout 5", "--timeout needs --safe"),
        ("--export a.h --rate 0", "--rate must be positive"),
        ("--export a.h --limits 1,2 --timeout 5 --safe 0", "--safe must lie within"),
    ],
)
def test_what_cannot_be_written_is_refused_before_anything_is(tddp, flags, cause):
    Path("log.csv").write_text("time [s],y,u\n0,1,2\n1,2,3\n2,3,4\n")
    Path("link.csv").hardlink_to("log.csv")
    Path("controller.zip").write_text("earlier")
    with pytest.raises(SystemExit, match=cause):
        tddp(f"fit log.csv --outputs y --inputs u {flags}")
    assert Path("controller.zip").read_text() == "earlier"


def test_the_flags_reach_the_header(tmp_path, capsys):
    agent, header = load_agent(SAMPLES / "agent-v3-set-points.zip"), tmp_path / "loop.h"
    flags = ExportFlags(tmp_path / "out", export=header, limits="0,9", rate="2", timeout=30, safe="1", c_type="float")
    flags.write(agent, Figure(), "fit")
    written = header.read_text()
    footprint = agent.controller((0, 9), rate=2, timeout=30, safe=1).export(header, "float")
    assert written == header.read_text()
    assert f"takes about {footprint.ram:,} B of RAM" in capsys.readouterr().out
