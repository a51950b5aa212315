"""Rows that hold no readings, and logs that do not write every value in every row."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from support import read_with_notices

from agents.data import read_log
from agents.logs.sources import load_signals
from tddp_gym import TddpError, TddpWarning

ROWS = 300
COUNT, RANDOM = np.arange(ROWS), np.random.default_rng(0)
U = np.repeat(RANDOM.choice([20.0, 70.0], ROWS // 15), 15)
Y = np.round(21 + lfilter([0, 0, 0.03], [1, -0.95], U) + RANDOM.normal(0, 0.05, ROWS), 2)
LOG = np.column_stack([Y, U])
FAILED = (COUNT >= 100) & (COUNT < 105)


def table(header="time (s),y,u", **columns):
    columns = {"time": COUNT, "y": Y, "u": U} | columns
    rows = zip(*(column for column in columns.values() if column is not None), strict=True)
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n"


def replaced(signal, text, where=FAILED):
    return [text if hit else value for value, hit in zip(signal, where, strict=True)]


@pytest.fixture
def read(tmp_path):
    return lambda content, *columns, **options: read_with_notices(tmp_path / "log.csv", content, *columns, **options)


def assert_left_out(outcome, reason):
    data, notice = outcome
    assert [len(run.states) for run in data.episodes] == [100, 195]
    assert np.array_equal(data.stacked(), LOG[~FAILED])
    assert "rows 102, 103, 104, 105, 106" in notice
    assert reason in notice


@pytest.mark.parametrize("code", [-127, -9999, 999.9, 32767, 3276.7, 9.9e37, 0, 85, 1372])
def test_fault_codes_are_named_and_left_out(read, code):
    assert_left_out(read(table(y=replaced(Y, code))), f"'y' has the fault code {code:g}")


def test_fault_codes_in_an_input_and_two_in_one_signal(read):
    assert_left_out(read(table(u=replaced(U, -9999))), "'u' has the fault code -9999")
    data, notice = read(table(y=replaced(replaced(Y, -127), 9999, COUNT == 104)))
    assert np.array_equal(data.stacked(), LOG[~FAILED])
    assert "-127" in notice
    assert "9999" in notice


def test_fault_codes_can_be_given_or_denied(read):
    assert_left_out(read(table(y=replaced(Y, 44.444)), fault_codes=[44.444]), "44.444")
    assert read(table(y=replaced(Y, -127)), fault_codes=[])[0].steps == ROWS - 1


@pytest.mark.parametrize(
    ("y", "u"),
    [
        (np.minimum(Y, 50), U),
        (np.where(np.roll(U, 3) > 50, 30 + RANDOM.normal(0, 0.1, ROWS), 0), U),
        (np.where(COUNT < 40, 0, Y), U),
        (Y, np.where(U > 50, 127, -127) * (COUNT > 9)),
        (Y, np.where(U > 50, 65_535, 0)),
        (np.round(Y / 10), U),
    ],
    ids=["a sensor's end", "a flow that stops", "at rest", "a motor's range", "PWM", "a coarse sensor"],
)
def test_true_extremes_are_no_fault_codes(read, y, u):
    data, notice = read(table(y=y, u=u))
    assert (data.steps, notice) == (ROWS - 1, "")


@pytest.mark.parametrize("word", ["Bad Input", "I/O Timeout", "unavailable", "ovf", "+OVER", "inf", "-1.#INF", "####"])
def test_words_for_a_fault(read, word):
    assert_left_out(read(table(y=replaced(Y, word))), "'y' reports a fault")


@pytest.mark.parametrize("word", ["-nan", "nan(ind)", "-1.#IND", "<NA>"])
def test_the_ways_to_write_nan(read, word):
    assert_left_out(read(table(y=replaced(Y, word))), "empty cells")


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("Quality", "Good", "Bad"),
        ("status", "OK", "Uncertain_LastUsableValue"),
        ("y.Quality", 192, 24),
        ("valid", 1, 0),
        ("isGood", True, False),
        ("y_fault", 0, 1),
    ],
)
def test_rows_that_are_flagged_as_bad(read, name, good, bad):
    content = table(f"time (s),y,u,{name}", flag=replaced([good] * ROWS, bad))
    assert_left_out(read(content), "flags as bad")


@pytest.mark.parametrize("header", ["z,z quality", "error,status", "z,Quality,w,Quality"])
def test_flags_of_other_signals_do_not_count(read, header):
    flags = replaced(["1,Good"] * ROWS, "1,Bad" if header != "error,status" else "1,manual")
    cells = [",".join([flag] * (header.count(",") // 2 + 1)) for flag in flags]
    assert read(table(f"time (s),y,u,{header}", others=cells))[0].steps == ROWS - 1


@pytest.mark.parametrize(
    "ending",
    [f",{Y.sum():.2f},{U.sum()},", ",40.1,45,Average", "300,1,2,Total:\n301,3,4,Max"],
    ids=["bare", "labelled", "two"],
)
@pytest.mark.parametrize("clock", ["time (s)", "n"])
def test_a_last_row_of_totals(read, ending, clock):
    data, notice = read(table(f"{clock},y,u,note", note=[""] * ROWS) + ending, dt=1)
    assert np.array_equal(data.stacked(), LOG)
    assert "302" in notice
    assert "totals" in notice


@pytest.mark.parametrize(("off", "on"), [("False", "True"), ("OFF", "ON"), ("0%", "1 %")])
def test_switches_and_percentages(read, off, on):
    data, notice = read(table(u=np.where(U > 50, on, off)))
    assert (data.episodes[0].inputs[:, 0].tolist(), notice) == ((U > 50).tolist(), "")


def test_a_unit_that_changes_is_refused(read):
    with pytest.raises(TddpError, match=r"row 102: '3 V' in column 'y'"):
        read(table(y=replaced([f"{y} mV" for y in Y], "3 V")))


def changes(signal):
    return np.diff(signal, prepend=np.nan) != 0


COARSE = np.round(Y)
STAMPS = [f"2025-03-01T{20 + row // 3600}:{row // 60:02}:{row % 60:02}Z" for row in COUNT]
READINGS = [f"sensor.y,{y},{stamp}" for y, stamp in zip(Y, STAMPS, strict=True)]
SETTINGS = [f"number.u,{U[row]},{STAMPS[row]}" for row in COUNT[changes(U)]]
OTHERS = [f"sensor.door,open,{stamp}" for stamp in STAMPS[::50]]
FORMS = {
    "an input on change": table(u=replaced(U, "", ~changes(U))),
    "a row for each reading": "\n".join(["entity_id,state,last_changed", *OTHERS, *READINGS, *SETTINGS]),
    "newest first": "\n".join(["tag,value,when", *sorted(READINGS + SETTINGS, key=lambda row: row[-20:])[::-1]]),
    "InfluxDB": "#datatype,string,long,dateTime,double,string\n,result,table,_time,_value,_field\n"
    + "".join(f",_result,0,{STAMPS[t]},{y},y\n,_result,1,{STAMPS[t]},{u},u\n" for t, (y, u) in enumerate(LOG)),
    "a row for each column": "time (s),y,u\n" + "".join(f"{t},{y},\n{t},,{u}\n" for t, (y, u) in enumerate(LOG)),
    "key=value": "start\n" + "".join(f"{STAMPS[t]} INFO y={y} u={u}\nok\n" for t, (y, u) in enumerate(LOG)),
    "a serial plotter": "".join(f"ms:{1000 * t},y:{y},u:{u}\n" for t, (y, u) in enumerate(LOG)),
    "JSON lines": "".join(json.dumps({"ts": STAMPS[t], "y": y, "u": u}) + "\n" for t, (y, u) in enumerate(LOG)),
}


@pytest.mark.parametrize("name", FORMS)
def test_other_forms_of_one_log(read, name):
    data, _ = read(FORMS[name])
    assert (data.dt, len(data.episodes)) == (1, 1)
    assert np.array_equal(data.stacked(), LOG)


def test_an_output_that_is_written_on_change_stood_still(read):
    data, notice = read(table(y=replaced(COARSE, "", ~changes(COARSE)), u=replaced(U, "", ~changes(U))), dt=1)
    (run,) = data.episodes
    assert np.array_equal(run.states[:, 0], COARSE[: np.flatnonzero(changes(COARSE))[-1] + 1])
    assert "hold until the next" in notice


def test_a_slower_output_sets_the_period_and_the_input_is_averaged(read):
    data, _ = read(table(y=replaced(Y, "", COUNT % 4 > 0)))
    assert data.dt == 4
    assert data.stacked() == pytest.approx(np.column_stack([Y[::4], U.reshape(-1, 4).mean(1)]))


@pytest.mark.parametrize(("text", "length"), [("", 60), ("unavailable", 1)])
def test_an_outage_is_not_held_over(read, text, length):
    lost = (COUNT >= 100) & (100 + length > COUNT)
    data, _ = read(table(y=replaced(Y, text, lost), u=replaced(U, "", ~changes(U))))
    assert len(data.episodes) == 2
    assert np.array_equal(data.stacked(), LOG[~lost])


def test_a_name_that_several_tags_or_keys_fit_is_asked_for(read):
    klipper = "".join(f"Stats {t}.0: bed: y=60 u=0.1 tool: y={y} u={u}\n" for t, (y, u) in enumerate(LOG))
    with pytest.raises(TddpError, match=r"key=value pairs.*Choose from 'bed.y', 'tool.y'"):
        read(klipper)
    assert np.array_equal(read(klipper, "tool.y", "tool.u")[0].stacked(), LOG)
    with pytest.raises(TddpError, match=r"one reading.*'z'. Choose from 'sensor.door', 'sensor.y', 'number.u'"):
        read(FORMS["a row for each reading"], "z")


FRAME = pd.DataFrame({"y": Y, "u": U, "note": "ok"})
INDICES = {
    "dates": pd.date_range("2024-03-31 00:30", periods=ROWS, freq="min"),
    "summer time": pd.date_range("2024-03-31 00:30", periods=ROWS, freq="min", tz="Europe/Berlin"),
    "durations": pd.to_timedelta(COUNT, "min"),
    "named": pd.Index(COUNT, name="time (min)"),
}


@pytest.mark.parametrize("name", INDICES)
def test_a_data_frame_brings_its_clock(name):
    frame = FRAME.set_index(INDICES[name])
    forms = [read_log(frame, "y", "u"), read_log(frame.rename_axis(frame.index.name or "when").reset_index(), "y", "u")]
    forms.append(
        load_signals(frame["y"], frame[["u"]], None, {"setpoints": 3}, dt=60 if name == "named" else None, task=None)
    )
    for data in forms:
        assert (data.dt, data.signal_names) == (60, ("y", "u"))
        assert np.array_equal(data.stacked(), LOG)


def test_a_data_frame_is_mended_like_a_file():
    frame = FRAME.assign(y=pd.array(replaced(Y, None), "Float64"), u=U > 50)
    with pytest.warns(TddpWarning, match="data frame: split the log at empty cells in rows 101"):
        assert len(read_log(frame, "y", "u", dt=1).episodes) == 2
    assert read_log({"y": Y[:2], "u": U[:2], "lists": [[1], [1, 2]]}, "y", "u", dt=1).steps == 1
    with pytest.raises(TddpError, match=r"no column 'x'. It holds 'y', 'u', 'note'"):
        read_log(frame, "x", "u", dt=1)
