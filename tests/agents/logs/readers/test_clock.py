from datetime import datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from support import read_with_notices

from tddp_gym import TddpError

ROWS = 90
COUNT = np.arange(ROWS)
Y, U = np.round(20 + np.sin(COUNT / 5), 3), COUNT // 7 % 2


@pytest.fixture
def read(tmp_path):
    def read(times, heading="time", below=(), **options):
        rows = [f"{time};{y};{u}" for time, y, u in zip(times, Y, U, strict=True)]
        return read_with_notices(tmp_path / "log.csv", "\n".join([f"{heading};y;u", *below, *rows]), **options)

    return read


def moments(period, start=datetime(2024, 2, 1)):
    """Around `start`, which is a midnight and the change of a month."""
    return [start + timedelta(seconds=period * (row - ROWS // 2)) for row in range(ROWS)]


def assert_whole(outcome, period):
    data, notice = outcome
    assert (data.dt, notice) == (period, "")
    assert np.array_equal(data.stacked(), np.column_stack([Y, U]))
    assert len(data.episodes) == 1


DATES = ["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%y", "%m/%d/%Y", "%y/%m/%d", "%d-%b-%Y", "%b %d, %Y", "%a %d %B %Y", "%b %d"]
TIMES = {
    "%H:%M": 60,
    "%I:%M %p": 600,
    "%H:%M:%S": 7,
    "%H:%M:%S,%f": 0.25,
    "%H:%M:%S CET": 3600,
    "%I:%M:%S %p EST": 900,
    "%H:%M:%S UTC+1": 1,
    "%H:%M:%S -0500": 1,
}


@pytest.mark.parametrize("date", DATES)
def test_any_date_with_any_time_of_day(read, date):
    for time, period in TIMES.items():
        for start in (datetime(2024, 2, 1), datetime(2025, 1, 1)):
            assert_whole(read([moment.strftime(f"{date} {time}") for moment in moments(period, start)]), period)


@pytest.mark.parametrize(
    ("spell", "period"),
    [
        (lambda t: f"{t:%d/%m/%Y %I:%M:%S} {'p.m.' if t.hour > 11 else 'a. m.'}", 1200),
        (lambda t: f"{t:%H:%M:%S}:{t.microsecond // 1000:03}", 0.02),
        (lambda t: f"{t:%H:%M:%S}:{t.microsecond // 1000}", 0.02),
        (lambda t: f"{t:%Y/%m/%d} {'下午' if t.hour > 11 else '上午'} {t:%I:%M:%S}", 1200),
        (lambda t: f"{t:%Y-%m-%d}", 86_400),
        (lambda t: f"{t:%d/%m/%Y}", 86_400),
        (lambda t: f"{t:%m/%d/%Y}", 7 * 86_400),
        (lambda t: f"{t:%Y%m%d}", 86_400),
        (lambda t: f"{t:%Y%m%d%H%M%S}", 5),
        (lambda t: f"{t:%Y-%m-%d_%H-%M-%S}", 5),
        (lambda t: f"{t:%d.%m.%Y %H.%M.%S}", 5),
        (lambda t: f"{t:%H:%M:%S %d/%m/%Y}", 5),
        (lambda t: f"{t:%a %b %d %H:%M:%S CET %Y}", 5),
        (lambda t: f"{t:%H:%M}", 300),
        (lambda t: f"{t:%M:%S}.0", 2),
        (lambda t: str(t - datetime(2024, 1, 30)), 60),
    ],
)
def test_other_stamps(read, spell, period):
    assert_whole(read(map(spell, moments(period))), period)


@pytest.mark.parametrize("zone", ["%Z", "%z"])
@pytest.mark.parametrize("change", [datetime(2024, 3, 31, 1), datetime(2024, 10, 27, 1)])
def test_summer_time(read, zone, change):
    local = [
        moment.replace(tzinfo=timezone.utc).astimezone(ZoneInfo("Europe/Berlin")) for moment in moments(60, change)
    ]
    assert_whole(read([moment.strftime(f"%d.%m.%Y %H:%M:%S {zone}") for moment in local]), 60)


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%d/%m/%Y %H:%M:%S", "%m/%d/%Y;%H:%M:%S"])
def test_a_missing_weekend_is_a_gap(read, form):
    saturday = datetime(2024, 3, 2)
    times = [moment + timedelta(days=2 if moment >= saturday else 0) for moment in moments(60, saturday)]
    data, notice = read([moment.strftime(form) for moment in times], "date;time" if ";" in form else "time")
    assert (data.dt, [len(run.states) for run in data.episodes]) == (60, [45, 45])
    assert "gap in time before row 47" in notice


def test_dates_in_an_unknown_language_are_said_to_be_guessed(read):
    data, notice = read([f"{moment.day} tammikuuta {moment:%H:%M:%S}" for moment in moments(5)])
    assert (data.dt, data.steps) == (5, ROWS - 1)
    assert "cannot read dates such as '31 tammikuuta'" in notice


@pytest.mark.parametrize("form", ["%H:%M:%S", "%d/%m/%Y %H:%M"])
def test_the_newest_row_may_come_first(read, form):
    data, notice = read([moment.strftime(form) for moment in reversed(moments(60))])
    assert (data.dt, "newest row comes first" in notice) == (60, True)
    assert np.array_equal(data.episodes[0].states[::-1, 0], Y)


@pytest.mark.parametrize(
    ("heading", "below", "unit"),
    [
        ("Time (mins)", [], 60),
        ("time (hr)", [], 3600),
        ("timeMs", [], 1e-3),
        ("timems", [], 1e-3),
        ("Time1 (s since 1 May)", [], 1),
        ("t_us", [], 1e-6),
        ("Elapsed [µs]", [], 1e-6),
        ("Time in days", [], 86_400),
        ("Zeit/s", [], 1),
        ("millis", [], 1e-3),
        ("time", ["since the start;level;valve", "min;m;%"], 60),
        ("time", ["[h];;", "since the start;level;valve"], 3600),
        ("X_Value", [], 1),
    ],
)
def test_a_named_unit_counts(read, heading, below, unit):
    assert_whole(read(2 * COUNT, heading, below), pytest.approx(2 * unit))


@pytest.mark.parametrize(
    ("times", "heading", "period", "taken_for"),
    [
        (5_000 + 20 * COUNT, "Timestamp", 20, "seconds"),
        (COUNT, "ts", 1, "seconds"),
        (COUNT, "time (ticks)", 1, "seconds"),
        (COUNT, "time (10 ms)", 1, "seconds"),
        (COUNT, "time (0.1 s)", 1, "seconds"),
        (COUNT, "time (s/10)", 1, "seconds"),
        (45_323 + COUNT / 1_000, "time", 0.001, "seconds"),
        (1_700_000_000 + 2 * COUNT, "time", 2, "seconds"),
        (1_700_000_000_000 + 20 * COUNT, "time", 0.02, "milliseconds since 1970"),
        (1_700_000_000_000_000 + 500 * COUNT, "time", 0.0005, "microseconds since 1970"),
        (1_700_000_000_000_000_000 + 10**8 * COUNT, "time", 0.1, "nanoseconds since 1970"),
        (45_323.375 + 2 * COUNT / 86_400, "time", 2, "a spreadsheet's days"),
        (np.round(45_323.375 + COUNT / 96, 6), "time", 900, "a spreadsheet's days"),
        (739_316.5 + COUNT / 1_440, "time", 60, "MATLAB's days"),
        ([f"{8 + row // 60:02}:{row % 60:02}" for row in COUNT], "time", 60, "hours and minutes"),
        ([f"{row // 60:02}:{row % 60:02}" for row in COUNT], "time", 1, "minutes and seconds"),
    ],
)
def test_no_unit_is_assumed_in_silence(read, times, heading, period, taken_for, caplog):
    data, notice = read(times, heading)
    usual = taken_for == "seconds" and period <= 2 and "(" not in heading
    assert bool(notice) != usual
    notice += caplog.text
    assert (data.dt, data.steps) == (period, ROWS - 1)
    assert f"taken for {taken_for}, with a period of {period:g} s. Say which it is with --time-unit" in notice
    assert_whole(read(times, heading, dt=period), period)


def test_the_unit_can_be_given(read):
    assert_whole(read(20 * COUNT, time_unit="ms"), 0.02)
    assert_whole(read([f"{row // 60:02}:{row % 60:02}" for row in COUNT], time_unit="min"), 60)
    with pytest.raises(TddpError, match="`time_unit` must be"):
        read(COUNT, time_unit="fortnights")


@pytest.mark.parametrize("heading", ["T", "Ts", "T (°C)", "t [K]", "T_in", "T1", "cycle time"])
def test_a_temperature_is_no_clock(read, heading):
    values = np.round(60 - 40 * np.exp(-COUNT / 30), 2) if "cycle" not in heading else Y
    assert_whole(read(values, heading, dt=3), 3)
    with pytest.raises(TddpError, match="no column is named time"):
        read(values, heading)


def test_a_counter_is_no_clock_and_a_jittering_T_is(read):
    assert_whole(read(COUNT // 30, "Run hours", dt=3), 3)
    assert_whole(read(COUNT % 60, "minute", dt=60), 60)
    assert read(COUNT / 2 + 0.05 * np.sin(COUNT**2), "T")[0].dt == 0.5


def test_a_column_named_time_is_the_clock_however_it_runs(read):
    assert read(1_000 * (COUNT // 4), "time_ms")[0].dt == 0.25


def test_stamps_are_found_under_any_name(read):
    assert_whole(read([moment.isoformat() for moment in moments(5)], "last_changed"), 5)
    assert_whole(read([f"{moment:%Y-%m-%d}" for moment in moments(5)], "date", dt=5), 5)
