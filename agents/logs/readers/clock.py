"""Which column is a log's clock, and what unit it counts."""

import itertools
import math
import re
from collections.abc import Sequence

import numpy as np

from tddp_gym.errors import InvalidInputError

from .cells import parse_number, without_unit, written_unit
from .sampling import JITTER, Sampling
from .stamps import DAY, HOUR, MINUTE, Stamps, has_date, is_date, is_stamp
from .table import Table, name_and_unit, words

SECONDS = {
    **dict.fromkeys(("ns", "nsec", "nanos", "nanosecond", "nanoseconds"), 1e-9),
    **dict.fromkeys(("us", "μs", "usec", "μsec", "micros", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("ms", "msec", "msecs", "millis", "millisec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "sek", "sekunden", "seg"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes", "minuten"), MINUTE),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours", "std", "stunden"), HOUR),
    **dict.fromkeys(("d", "day", "days", "tage"), DAY),
}
# A column of such a name is the clock, whatever it holds. Simulink and LabVIEW write the last two, in seconds.
_CLOCK_NAMES = ("time", "timestamp", "time stamp", "datetime", "date time", "seconds", "zeit", "tout", "x value")
_IN_SECONDS = _CLOCK_NAMES[-2:]
# A column with such a word in its name is the clock if it runs like one.
_CLOCK_WORDS = frozenset(
    (
        *("time", "timestamp", "datetime", "date", "elapsed", "epoch", "unixtime", "uptime", "runtime"),
        *("zeit", "zeitstempel", "uhrzeit", "temps", "tiempo", "tempo", "tijd", "tid", "czas", "время", "时间"),
        *(unit for unit in SECONDS if len(unit) > 3 or unit in ("ms", "sec")),
    )
)
# The steps of a clock under a doubtful name differ by less than this share.
_UNEVEN = 0.35
# The counts that stand for the years from about 1990 to 2040, the seconds in one, and what they count.
_EPOCHS = (
    (6e8, 4.3e9, 1.0, "seconds"),
    (6e11, 4.3e12, 1e-3, "milliseconds since 1970"),
    (6e14, 4.3e15, 1e-6, "microseconds since 1970"),
    (6.2e17, 6.5e17, 1e-7, ".NET's ticks of 100 ns"),
    (1.2e17, 1.4e17, 1e-7, "Windows' ticks of 100 ns"),
    (6e17, 4.3e18, 1e-9, "nanoseconds since 1970"),
)
_DAY_COUNTS = ((3e4, 7e4, "a spreadsheet's"), (7.2e5, 7.5e5, "MATLAB's"), (2.44e6, 2.47e6, "Julian"))


def _words(text: str) -> list[str]:
    """Also of `timems` and `Time1`."""
    return re.sub(r"\b(timestamp|time)(?=(?:[mun]s|sec|min|\d+)\b)", r"\1 ", " ".join(words(text))).split()


def named_unit(text: str) -> float | None:
    """The seconds in the unit that a heading such as `Time (mins)` or `timeMs` names."""
    text = re.split(r"(?i)\bsince\b", text)[0]
    if re.search(r"(?<!\w)\d", text):
        return None  # A multiple, as in "10 ms" or "s/10".
    joined = re.sub(r"\b(milli|micro|nano) ", r"\1", " ".join(_words(text)))
    units = {SECONDS[word] for word in joined.split() if word in SECONDS}
    if {"time", "of", "day"} <= set(joined.split()):
        units.discard(DAY)
    if len(units) == 1:
        return units.pop()
    return {"hh mm": MINUTE, "h mm": MINUTE, "h min": MINUTE, "mm ss": 1.0}.get(" ".join(joined.split()[-2:]))


def heading_unit(heading: str, unit: str) -> float | None:
    """The seconds in a clock's unit. `unit` is what stands in its brackets, below it or in its cells."""
    if " ".join(words(heading)) in _IN_SECONDS and not unit:
        return 1.0
    return named_unit(unit) or named_unit(heading)


def given_unit(time_unit: str | None) -> float | None:
    if time_unit is None:
        return None
    if (seconds := SECONDS.get(" ".join(words(str(time_unit))))) is None:
        raise InvalidInputError(f"`time_unit` must be ns, us, ms, s, min, h or d, got {time_unit!r:.80}.")
    return seconds


def holds_stamps(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell]
    # Digits alone, as in 20240305, are a date only if they always are.
    numbers = [cell for cell in filled if cell.isdigit()]
    return sum(map(is_stamp, filled)) > len(filled) / 2 and all(map(is_stamp, numbers))


def _holds_times(cells: list[str]) -> bool:
    """Stamps, or numbers with a unit of time."""
    first = cells[:10]
    return (any(map(is_stamp, first)) and holds_stamps(cells)) or written_unit(first) in SECONDS


def _steps(cells: list[str]) -> np.ndarray:
    """From each of a column's first values to the next."""
    if holds_stamps(cells):
        stamps = Stamps()
        numbers = [number for cell in cells if (number := stamps.add(cell)) is not None]
        return np.diff(stamps.times(np.array(numbers), lambda _: None).values)
    unit = written_unit(cells)
    readings = ([parse_number(without_unit(cell, unit), mark) for cell in cells] for mark in ".,")
    values = max(([value for value in reading if value is not None] for reading in readings), key=len)
    return np.diff(np.clip(values, -1e30, 1e30))


def _runs_like_a_clock(heading: str, cells: list[str]) -> bool:
    steps = _steps(cells)
    against, along = sorted([np.sum(steps < 0), np.sum(steps > 0)])
    if along < 2 or against > along / 10:
        return False
    if holds_stamps(cells):
        return bool(along > len(steps) / 2) or not any(map(is_date, cells))
    if heading.strip() in ("t", "ts") or (_words(heading)[0:1] in (["t"], ["ts"]) and named_unit(heading)):
        return True
    # A temperature or a counter can rise for long too, but not by steps that stay the same.
    usual, (early, late) = np.median(steps), (np.median(half) for half in np.array_split(steps, 2))
    regular = np.mean(np.abs(steps - usual) < _UNEVEN * abs(usual)) > 0.9
    return bool(regular and not against and abs(late - early) < JITTER * abs(usual))


def _bare_name(heading: str) -> str:
    """Without a unit in brackets or as its last word."""
    name = name_and_unit(heading)[0] if name_and_unit(heading)[1] else heading
    *first, last = _words(name) or [""]
    return " ".join(first if first and last in SECONDS else [*first, last])


def _may_name_a_clock(heading: str) -> bool:
    spelled = _words(heading)
    return bool(_CLOCK_WORDS.intersection(spelled)) or [word for word in spelled if word not in SECONDS] in (
        ["t"],
        ["ts"],
    )


def find_clock(table: Table, taken: Sequence[int]) -> int | None:
    """The column that is named as only a clock is, or else the first that has stamps or such a name and advances."""
    headings = {column: heading for column, heading in enumerate(table.header) if column not in taken}
    bare = {_bare_name(heading): column for column, heading in reversed(headings.items())}
    for name in _CLOCK_NAMES:
        if name in bare:
            return bare[name]
    suspects = [column for column, heading in headings.items() if _may_name_a_clock(heading)]
    stamped = (column for column in headings if _holds_times(table.sample(column)))
    for column in itertools.chain(suspects, stamped):
        if _runs_like_a_clock(headings[column], table.sample(column)):
            return column
    return None


def find_dates(table: Table, clock: int) -> int | None:
    """The nearest column that holds the dates for a clock of times of day."""
    if any(map(has_date, table.sample(clock))):
        return None
    for column in sorted(range(len(table.header)), key=lambda column: abs(column - clock))[1:5]:
        cells = table.sample(column)
        if sum(map(is_date, cells)) > len(cells) / 2:
            return column
    return None


def _is_round(value: float) -> bool:
    return math.isclose(value, float(f"{value:.2g}"), rel_tol=1e-3)


def unit_for_period(sampling: Sampling, dt: float) -> float:
    """The seconds in one unit of stamps that name none: whatever brings their period closest to `dt`."""
    sizes = [*SECONDS.values(), 1e-7]
    if sampling.even and math.isclose(sampling.period, 1, rel_tol=2e-3):
        sizes.append(dt)  # They count the rows.
    return min(sizes, key=lambda size: abs(math.log(sampling.period) + math.log(size) - math.log(dt)))


def likeliest_unit(start: float, period: float, two_fields: bool) -> tuple[float, str]:
    """The seconds in one unit of stamps that name none, and what they then count."""
    if two_fields:
        # A stopwatch starts in its first minute, and a time of day is before 24:00.
        return (MINUTE, "hours and minutes") if 60 <= start < 24 * 60 else (1.0, "minutes and seconds")
    for lowest, highest, unit, name in _EPOCHS:
        if lowest < start < highest:
            return unit, name
    for lowest, highest, whose in _DAY_COUNTS:
        fits_days = period < 1 and (_is_round(DAY * period) or period < MINUTE / DAY)
        if lowest < start < highest and fits_days and not _is_round(period):
            return DAY, f"{whose} days"
    return 1.0, "seconds"
