"""Dates and times of day as seconds. A column is read as a whole, since one stamp seldom shows its own form."""

import math
import re
import warnings
from array import array
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np
from dateutil import parser as dateutil

from tddp_gym.validation import Array

MINUTE, HOUR, DAY = 60.0, 3600.0, 86_400.0
_LONGEST_STAMP = 80
# A leap year, and earlier than any log. Dates that have no year get it.
_NO_YEAR = datetime(1804, 1, 1)

_DATE = r"\d{1,4}(?:[-/]\w{1,9}[-/]|\. ?\w{1,9}\. ?)\d{1,4}\.?"
_DATE_ALONE = re.compile(rf"{_DATE}|(?:[a-z]+,? )?(?:\d\d?\.? [a-z]{{3,9}}\.?|[a-z]{{3,9}}\.? \d\d?),? \d{{4}}", re.I)
_STAMP = re.compile(
    r"(?:(?P<date>.+?)[T\s,_]+)??"
    r"(?P<minus>[-−])?(?P<first>\d{1,7}):(?P<second>\d\d?)(?::(?P<third>\d\d?))?(?:[.,](?P<fraction>\d+)|:(?P<ticks>\d{1,9}))?"
    r"\s*(?:(?P<half>[ap])\.? ?m\b\.?)?"
    r"\s*(?P<zone>[a-z]{1,5}|[a-z]+/[a-z_/]+)?"
    r"\s*(?:(?P<sign>[+-])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?)?(?:\s*(?:[a-z]{3,5}|[(\[].*[)\]]))?"
    rf"(?:,?\s+(?P<late_date>\d{{4}}|{_DATE}))?",
    re.IGNORECASE,
)
# Stamps with other separators, or none, and how they read with the usual ones.
_RESPELLINGS = (
    (re.compile(r"(\d{1,5})\.(\d\d:\d\d:\d\d.*)"), r"\1 \2"),
    (re.compile(rf"(?:DT#)?({_DATE})[-:T _](\d\d?)[-.:](\d\d)[-.:](\d\d)(.*)"), r"\1 \2:\3:\4\5"),
    (re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)[-T _]?([0-2]\d)([0-5]\d)([0-5]\d)(\D.*)?"), r"\1-\2-\3 \4:\5:\6\7"),
    (re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)[-T _]?([0-2]\d)([0-5]\d)"), r"\1-\2-\3 \4:\5"),
    (re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"), r"\1-\2-\3 0:00"),
)
_COUNT_OF_DAYS = re.compile(r"(?:day )?(-?\d{1,5})(?: ?d| days?)?", re.IGNORECASE)


def _match(cell: str) -> re.Match[str] | None:
    if len(cell) > _LONGEST_STAMP:
        return None
    if not cell.isascii():
        cell = re.sub(r"(?:下午|午後|오후) ?(\S+)", r"\1 PM", re.sub(r"(?:上午|午前|오전) ?(\S+)", r"\1 AM", cell))
    if stamp := _STAMP.fullmatch(cell):
        return stamp
    if _DATE_ALONE.fullmatch(cell):
        return _STAMP.fullmatch(f"{cell} 0:00")
    for pattern, usual in _RESPELLINGS:
        if other := pattern.fullmatch(cell):
            return _STAMP.fullmatch(other.expand(usual))
    return None


def is_stamp(cell: str) -> bool:
    return _match(cell) is not None


def is_date(cell: str) -> bool:
    return len(cell) <= _LONGEST_STAMP and _DATE_ALONE.fullmatch(cell) is not None


def has_date(cell: str) -> bool:
    stamp = _match(cell)
    return stamp is not None and bool(stamp["date"] or stamp["late_date"])


def _day_numbers(dates: Sequence[str], dayfirst: bool, yearfirst: bool) -> Array | None:
    """The number of each date's day if the fields are in this order, or None if one is no date then."""
    days = []
    for date in dates:
        if count := _COUNT_OF_DAYS.fullmatch(date or "0"):
            days.append(int(count[1]))
            continue
        # A year in front is always followed by the month.
        swapped = dayfirst and not re.match(r"\d{4}", date)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                days.append(dateutil.parse(date, default=_NO_YEAR, dayfirst=swapped, yearfirst=yearfirst).toordinal())
        except (ValueError, ArithmeticError):
            return None
    yearless = 0 <= max(days) - _NO_YEAR.toordinal() < 366
    return np.unwrap(days, period=366) if yearless else np.array(days, dtype=float)


def _unwrapped(times: Array, turn: float) -> Array:
    """Times from a clock that starts anew after each `turn`, in rows that run forwards or backwards."""
    steps = np.diff(times)
    direction = -1 if np.sum(steps < 0) > np.sum(steps > 0) else 1
    turns = np.cumsum(direction * steps < -turn / 2)
    return times + direction * turn * np.append(0, turns)


def _without_summer_time(times: Array, zones: np.ndarray) -> Array:
    """Where the zone's name changes, as from CET to CEST, so does the clock, by an hour."""
    steps = np.diff(times)
    jumps = np.clip(np.round((steps - np.median(steps)) / HOUR), -1, 1)
    return times - HOUR * np.append(0, np.cumsum(np.where(np.diff(zones) != 0, jumps, 0)))


class Times(NamedTuple):
    """`unit` is the seconds in one of `values`. It is None for stamps such as 08:30 that leave it open."""

    values: Array
    unit: float | None


class _Fields(NamedTuple):
    """One stamp, or a column of them. `date` and `zone` count the distinct texts; what is absent is NaN."""

    date: Array
    zone: Array
    first: Array
    second: Array
    third: Array
    fraction: Array
    ticks: Array
    offset: Array
    sign: Array


class Stamps:
    """A column of stamps. `add` takes each one and returns its number, and `times` then reads those that count."""

    def __init__(self) -> None:
        self._fields = array("d")
        self._dates: dict[str, int] = {}
        self._zones: dict[str | None, int] = {}
        self._read = np.zeros(0)
        self._tick_digits = 0
        self._twelve_hours = False

    def add(self, cell: str) -> float | None:
        if not (stamp := _match(cell)):
            return None
        first = int(stamp["first"])
        if stamp["half"]:
            first = first % 12 + (12 if stamp["half"] in "pP" else 0)
            self._twelve_hours = True
        offset = HOUR * int(stamp["zone_hours"] or 0) + MINUTE * int(stamp["zone_minutes"] or 0)
        date = " ".join(filter(None, stamp.group("date", "late_date")))
        self._tick_digits = max(self._tick_digits, len(stamp["ticks"] or ""))
        self._fields.extend(
            (
                self._dates.setdefault(date, len(self._dates)),
                self._zones.setdefault(None if stamp["sign"] else stamp["zone"], len(self._zones)),
                first,
                int(stamp["second"]),
                float(stamp["third"] or math.nan),
                float(f"0.{stamp['fraction']}") if stamp["fraction"] else math.nan,
                int(stamp["ticks"] or 0),
                -offset if stamp["sign"] == "-" else offset,
                -1 if stamp["minus"] else 1,
            )
        )
        return len(self._fields) // len(_Fields._fields) - 1

    def times(self, numbers: Array, notice: Callable[[str], None]) -> Times:
        self._read = numbers
        fields = _Fields(*np.frombuffer(self._fields).reshape(-1, len(_Fields._fields))[numbers.astype(int)].T)
        used, date_of_row = np.unique(fields.date.astype(int), return_inverse=True)
        texts = list(self._dates)
        dates = [texts[index] for index in used]
        fraction = np.nan_to_num(fields.fraction) + fields.ticks / 10**self._tick_digits
        if not any(dates) and not self._twelve_hours and np.isnan(fields.third).all():
            return _two_fields(fields, fraction)
        times = HOUR * fields.first + MINUTE * fields.second + np.nan_to_num(fields.third) + fraction - fields.offset
        # A duration has a count of days only from its second day on.
        is_dated = all(dates) or (any(dates) and all(_COUNT_OF_DAYS.fullmatch(date or "0") for date in dates))
        times = _with_dates(times, dates, date_of_row, notice) if is_dated else _unwrapped(fields.sign * times, DAY)
        if len(self._zones) > 1:
            times = _without_summer_time(times, fields.zone)
        return Times(times, 1.0)

    def place(self, cell: str, first: float) -> float | None:
        """Return where a further stamp lies among the times that `times` gave, of which `first` is the earliest."""
        numbers = self._read
        if (number := self.add(cell)) is None:
            return None
        # Reading it with the others settles the order of day and month.
        if has_date(cell) and any(self._dates):
            values = self.times(np.append(numbers, number), lambda _: None).values
            self._read = numbers
            return float(values[-1] - values[:-1].min() + first)
        alone = self.times(np.array([number]), lambda _: None)
        ours = self.times(numbers, lambda _: None)
        if ours.unit != 1 or not any(self._dates):
            return float(alone.values[0]) * (MINUTE if alone.unit is None and ours.unit == 1 else 1.0)
        return first + float(alone.values[0] * (alone.unit or MINUTE) - first) % DAY


def _two_fields(fields: _Fields, fraction: Array) -> Times:
    """Hours and minutes, or minutes and seconds, counted in the smaller of the two."""
    values = fields.sign * (60 * fields.first + fields.second + fraction)
    restarts = fields.first[np.abs(np.diff(fields.first, prepend=fields.first[0])) > 12]
    if len(restarts) and fields.first.max() == 23:
        return Times(_unwrapped(values, 24 * 60), MINUTE)
    if len(restarts) and fields.first.max() == 59:
        return Times(_unwrapped(values, 60 * 60), 1.0)
    return Times(values, None if np.isnan(fields.fraction).all() else 1.0)


def _with_dates(times: Array, dates: list[str], date_of_row: np.ndarray, notice: Callable[[str], None]) -> Array:
    """Of the orders of day, month and year, the right one leaves the fewest days between rows."""
    orders = ((False, False), (True, False), (False, True))
    readings = [days for order in orders if (days := _day_numbers(dates, *order)) is not None]
    if not readings:
        readings = [np.arange(len(dates), dtype=float)]
        if len(dates) > 1:
            notice(f"cannot read dates such as {dates[0]!r}, so each new date was taken for the next day.")
    candidates = (times + DAY * (days - days.min())[date_of_row] for days in readings)
    return min(candidates, key=lambda candidate: np.square(np.diff(candidate)).sum())
