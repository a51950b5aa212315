import warnings
from datetime import datetime, timedelta

import numpy as np
import pytest
from support import cutting_log

from agents.data import read_log
from tddp_gym import TddpError, TddpWarning

LOG = np.round(cutting_log(120) * [1, 1, 1, 100], 6)
HEADER = "time,position,velocity,force"
ROWS = [",".join(f"{value:.10g}" for value in row) for row in LOG]
MIDNIGHT = datetime(2024, 1, 31, 23, 59, 57)


def text(rows=ROWS, header=HEADER):
    return "\n".join([header, *rows]) + "\n"


def stamped(stamp, header=HEADER):
    return text([f"{stamp(index)},{row.partition(',')[2]}" for index, row in enumerate(ROWS)], header)


def clock(form, cut=None):
    return stamped(lambda index: (MIDNIGHT + timedelta(milliseconds=50 * index)).strftime(form)[:cut])


def european(content):
    return content.replace(",", ";").replace(".", ",")


def edited(index, row):
    return text([*ROWS[:index], *([] if row is None else [row]), *ROWS[index + 1 :]])


@pytest.fixture
def read(tmp_path):
    def read(content, states=("position", "velocity"), **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(path, states, ["force"], **options)

    return read


VARIANTS = {
    "plain": text(),
    **{name: text().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")},
    "code page": ("Maß für Prüfung\n" + text(header="time,position [µm],velocity,force")).encode("cp1252"),
    "windows lines": text().replace("\n", "\r\n"),
    "old mac lines": text().replace("\n", "\r"),
    "decimal commas": european(text()),
    "separator hint": "sep=;\n" + european(text()),
    "quoted decimal commas": text([",".join(f'"{c}"' for c in european(row).split(";")) for row in ROWS]),
    "thousands": text([f'{t},{p},{v},"{f:,.6f}"' for t, p, v, f in LOG]),
    "tabs": text().replace(",", "\t"),
    "spaces": "# " + text().replace(",", "   "),
    "spaces and units": text(header="time (s),position [mm],velocity,force").replace(",", " "),
    "title": "Run 7 of position, velocity, force\nposition velocity force\n\n" + text(),
    "units row": text(["s,mm,mm/s,N", *ROWS]),
    "letter case": text(header=" Time (s), POSITION ,Velocity,Force"),
    "empty rows": text(["", *(f"{row}\n,,," for row in ROWS)]),
    "extra columns": text([f'ok,{row},"a, b",' for row in ROWS], f"status,{HEADER},note,"),
    "units after the numbers": text([f"{row}%" for row in ROWS]),
    "a long preamble": "".join(f"setting {index}: {'x' * 99}\n" for index in range(900)) + text(),
    "a wide header": text([row + ",0" * 700 for row in ROWS], HEADER + f",{'x' * 200}" * 700),
    "a description and units": text(["elapsed,tool,tool,drive", "s,mm,mm/s,N", *ROWS], "time,position,velocity,force"),
    "full-width digits": text().replace("1", "１").replace(".", "．"),
    "minus signs": text().replace("-", "−"),
    "milliseconds": stamped(lambda index: 50 * index, "time_ms,position,velocity,force"),
    "epoch": stamped(lambda index: f"{1.7e9 + 0.05 * index:.3f}"),
    "jitter": stamped(lambda index: 0.05 * index + 0.001 * np.sin(index**2)),
    "iso": clock("%Y-%m-%dT%H:%M:%S.%f+01:00"),
    "day first": clock("%d/%m/%Y %H:%M:%S.%f", -3),
    "twelve hours": clock("%m/%d/%Y %I:%M:%S.%f %p"),
    "time of day": clock("%H:%M:%S.%f"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_logs_as_people_save_them(read, name):
    data = read(VARIANTS[name])
    (run,) = data.episodes
    assert data.dt == 0.05
    assert np.hstack([run.states, run.inputs]) == pytest.approx(LOG[:, 1:], abs=1e-6)


def test_names_in_a_code_page(read):
    assert read(text(header="time,Ход,velocity,force").encode("cp1251"), ("ход", "velocity")).steps == 119


@pytest.mark.parametrize(
    "name",
    [
        name
        for name in VARIANTS
        if name not in ("extra columns", "thousands", "a long preamble", "a description and units")
    ],
)
def test_columns_by_number_under_any_header(tmp_path, name):
    content = VARIANTS[name]
    (tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
    data = read_log(tmp_path / "log", [2, "3"], 4, time=1)
    assert (data.dt, data.input_names[0].lower()) == (0.05, "force")
    assert data.episodes[0].states == pytest.approx(LOG[:, 1:3], abs=1e-6)


BARE = "\n".join(ROWS)


@pytest.mark.parametrize(
    "content",
    [
        BARE,
        european(BARE),
        european(BARE).replace(";", " "),
        "Rig 4\nRate,20\n\n" + BARE,
        "\n".join("".join(f"   {value:.9e}\t" for value in row) for row in LOG),
        clock("%Y-%m-%d %H:%M:%S.%f").partition("\n")[2],
    ],
    ids=["commas", "semicolons", "spaces", "title", "matlab ascii", "dates"],
)
def test_a_log_without_a_header(read, tmp_path, content):
    with pytest.raises(TddpError, match=r"no header.*by number, from 1 to"):
        read(content)
    data = read_log(tmp_path / "log.csv", [2, 3], [4], time=1)
    assert (data.dt, data.signal_names) == (0.05, ("column2", "column3", "column4"))
    assert np.hstack([data.episodes[0].states, data.episodes[0].inputs]) == pytest.approx(LOG[:, 1:], abs=1e-6)
    with pytest.raises(TddpError, match=r"no column 9\. The columns are numbered 1 to"):
        read_log(tmp_path / "log.csv", [2, 9], [4], time=1)


def test_a_header_of_numbers_still_names_its_columns(read, tmp_path):
    path = tmp_path / "log.csv"
    assert read(text(), [2, "velocity"]).state_names == ("position", "velocity")
    for header in ("time,3,2,force", "100,3,2,104"):
        path.write_text(text(header=header))
        data = read_log(path, "3", header.split(",")[-1], dt=0.05)
        assert data.episodes[0].states[:, 0] == pytest.approx(LOG[:, 1])
    path.write_text(text(header="0,1,2,3"))
    with pytest.warns(TddpWarning, match="numbered from 0"):
        assert read_log(path, "1", "3", time="0").episodes[0].states[:, 0] == pytest.approx(LOG[:, 1])


@pytest.mark.parametrize(("period", "places"), [(1 / 30, 2), (0.015, 2), (0.0125, 3), (0.05, 1)])
def test_rounded_stamps(read, period, places):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = read(stamped(lambda index: f"{period * index:.{places}f}"))
    assert (data.dt, data.steps) == (pytest.approx(period, rel=1e-3), 119)
    assert ["coarser" in str(warning.message) for warning in caught] == [True] * (places == 1)


@pytest.mark.parametrize("row", [None, "2.5,,1,1", "2.5,1,NaN,1", ",1,1,1", "2.5,1,1", "2.5,#N/A,1,1", "#DIV/0!,1,1,1"])
def test_gaps_and_empty_cells_split_the_log(read, row):
    with pytest.warns(TddpWarning, match="split the log .* row 52"):
        first, second = read(edited(50, row)).episodes
    assert (len(first.states), second.states[0, 0]) == (50, LOG[51, 1])


def test_episodes(read):
    content = text([f"{run},{row}" for run in "ab" for row in ROWS], f"Episode,{HEADER}")
    assert [len(run.states) for run in read(content).episodes] == [120, 120]
    assert len(read(content.replace("Episode", "part"), episode="part").episodes) == 2
    assert len(read(text() + text()).episodes) == 2


def test_a_footer_is_left_out_with_a_notice(read):
    with pytest.warns(TddpWarning, match="ignored the text from row 122"):
        assert read(text([*ROWS, "Total,1,2,3"])).steps == 119


def test_the_period_can_be_given(read):
    assert read(text(header="count,position,velocity,force"), dt=0.02).dt == 0.02
    assert read(stamped(lambda index: 50 * index), dt=0.05).dt == 0.05
    with pytest.raises(TddpError, match=r"0\.05 apart, but dt is given as 0\.02"):
        read(text(), dt=0.02)


def test_an_ambiguous_mark_is_asked_for(read):
    content = text([f"{index};1,234;2,345;{100 + index},500" for index in range(9)], HEADER.replace(",", ";"))
    with pytest.raises(TddpError, match=r"row 2: '1,234' is ambiguous.*--decimal"):
        read(content)
    assert read(content, decimal=",").episodes[0].states[0, 0] == 1.234
    assert read(content, decimal=".").episodes[0].states[0, 0] == 1234


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "log.csv is empty"),
        (b"PK\x03\x04rest", "Save the log as CSV"),
        (text([]), "row 1: no rows of numbers"),
        (text(ROWS[:1]), "too short"),
        (text([row.rpartition(",")[0] + "," for row in ROWS]), "row 2: column 'force' is empty"),
        (text(header="time,pos,velocity,force"), "row 1: there is no column 'position'.*'pos'"),
        (text([f"{row},1" for row in ROWS], f"{HEADER},force"), "2 columns are named 'force'"),
        (text(header="n,position,velocity,force"), "--time"),
        (edited(50, "2.5,oops,1,1"), "row 52: 'oops' in column 'position'"),
        (edited(50, "2.5,1e999,1,1"), "row 52: '1e999'"),
        (edited(50, "pause,1,1,1"), "row 52: 'pause'"),
        (edited(50, '2.5,"0,5",1,1'), "row 52: '0,5'"),
        (edited(50, "2.5,1,5,1,1"), "row 52: there are 5 cells"),
        (text(ROWS + ROWS), "row 122: time runs backwards"),
        (stamped(lambda index: 0), "repeats"),
    ],
    ids=lambda value: "" if len(value) > 60 else None,
)
def test_a_bad_log_is_named_with_its_row(read, content, cause):
    with pytest.raises(TddpError, match=cause):
        read(content)
