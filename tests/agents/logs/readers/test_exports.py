"""One table, as several programs export it, and spans of it."""

import json
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
from support import read_with_notices

from agents.data import read_log
from tddp_gym import TddpError

Y, U = np.round(np.sin(np.arange(300) / 9), 3), np.arange(300) // 20 % 2.0
ROWS = list(enumerate(zip(Y.tolist(), U.tolist(), strict=True)))
START = datetime(2025, 2, 3, 22)


def table(header, time, delimiter=","):
    return "\n".join([header, *(delimiter.join([time(k), str(y), str(u)]) for k, (y, u) in ROWS)])


def labview(has_times, length):
    lines = ["LabVIEW Measurement\t", "***End_of_Header***\t", "\t"]
    for k, (y, u) in ROWS:
        if k % length == 0:
            lines += ["Channels\t2\t", f"X0\t{600 * k}\t{600 * k}", "Delta_X\t600.0\t600.0", "***End_of_Header***\t"]
            lines.append("X_Value\ty\tu\tComment")
        lines.append(f"{600 * k if has_times else ''}\t{y}\t{u}")
    return "\n".join(lines)


def dotnet(k):
    return f"{f'{k // 144}.' * (k >= 144)}{k % 144 // 6:02}:{k % 6}0:00"


STAMPED = table("time,y,u", lambda k: f"{START + timedelta(minutes=10 * k):%d/%m/%Y %H:%M:%S}")
FORMS = {
    ".NET's days": table("time,y,u", dotnet),
    "Python's days": table("time;y;u", lambda k: str(timedelta(minutes=10 * (k - 20))), ";"),
    "negative durations": table("time,y,u", lambda k: f"{'-' * (k < 20)}{abs(k - 20) // 6}:{abs(k - 20) % 6}0:00"),
    "an indented header": table("\t\ttime_s\ty\tu", lambda k: str(600 * k), "\t"),
    "tags": table("time_s,TC7.y,plant/TC7/u", lambda k: str(600 * k)),
    "LabVIEW without times": labview(False, 300),
    "LabVIEW in segments": labview(True, 100),
    "LabVIEW in segments without times": labview(False, 100),
    "JSON records": json.dumps({"data": [{"time_s": 600 * k, "y": y, "u": u} for k, (y, u) in ROWS]}, indent=1),
    "JSON columns": json.dumps({"time_s": list(range(0, 180_000, 600)), "y": Y.tolist(), "u": U.tolist(), "n": [1]}),
}


def assert_whole(data, rows=slice(None)):
    (run,) = data.episodes
    assert (data.dt, run.signals.tolist()) == (600, np.transpose([Y, U])[rows].tolist())


@pytest.mark.parametrize("form", FORMS)
def test_every_row_is_read(form, tmp_path):
    data, notices = read_with_notices(tmp_path / "log.txt", FORMS[form])
    assert_whole(data)
    assert (notices, data.source) == ("", "log.txt")


def test_negative_durations_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [("time", "y", "u"), *((timedelta(minutes=10 * (k - 20)), y, u) for k, (y, u) in ROWS)]:
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    assert_whole(read_log(tmp_path / "log.xlsx", "y", "u"))


def test_a_lazy_frame_is_collected():
    class Lazy:
        columns = ("time_s", "y", "u")

        def collect(self):
            return json.loads(FORMS["JSON columns"].replace(', "n": [1]', ""))

    assert_whole(read_log(Lazy(), "y", "u"))


@pytest.mark.parametrize("bad", ["2147483648", "0x808D0000", "-2138243072", "1083179008", "BadSensorFailure"])
def test_opc_ua_says_bad_in_its_highest_bits(bad, tmp_path):
    lines = table("time_s,y,u", lambda k: str(600 * k)).splitlines()
    codes = ["StatusCode", *(bad if 100 <= k < 105 else "0" for k in range(300))]
    data, notices = read_with_notices(tmp_path / "log.csv", "\n".join(map(",".join, zip(lines, codes, strict=True))))
    assert ([len(run.states) for run in data.episodes], "flags as bad" in notices) == ([100, 195], True)


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (table("time,y,u", lambda k: str(k / 20)), {"dt": 2}, "0.05 apart.*--time-unit"),
        (table("time_s,y,u", lambda k: str(k) if k < 200 else f"#{k}h?"[1:]), {}, "row 202.*is not a time"),
        (table("time_s,y,u", lambda k: str(k) if k > 20 else f"{k}h?"), {}, "row 2.*is not a time"),
        (table("time_s,TC7.y,TC8.y,u", lambda k: f"{k},0"), {}, "'TC7.y', 'TC8.y'"),
        (json.dumps({"test": [[k, y, u] for k, (y, u) in ROWS]}), {}, "is JSON, but"),
        (STAMPED, {"start": "noon"}, "cannot read 'noon' as a time"),
        (STAMPED, {"start": 1e6}, "no two rows. The log runs from 0 to 179400"),
    ],
)
def test_what_would_be_misread_is_refused(content, options, cause, tmp_path):
    with pytest.raises(TddpError, match=cause):
        read_with_notices(tmp_path / "log.csv", content, **options)


def test_a_unit_that_follows_from_the_period_is_told(tmp_path, caplog):
    assert_whole(read_with_notices(tmp_path / "log.csv", table("time,y,u", lambda k: str(10 * k)), dt=600)[0])
    assert "each 1 was taken for 60 s" in caplog.text


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (table("time (min),y,u", lambda k: str(50 + 10 * k)), {"start": 230, "end": "410"}),
        (table("row,y,u", str), {"start": 10_800, "end": 21_600, "dt": 600}),
        (STAMPED, {"start": 10_800, "end": 21_600}),
        (STAMPED, {"start": "04/02/2025 01:00", "end": "2025-02-04T04:00:00"}),
        (STAMPED, {"start": "01:00", "end": "04:00:00"}),
        (FORMS[".NET's days"], {"start": "03:00:00", "end": "0.06:00:00"}),
    ],
)
def test_a_span_is_given_as_the_log_writes_time(content, options, tmp_path):
    assert_whole(read_with_notices(tmp_path / "log.csv", content, **options)[0], slice(18, 37))
