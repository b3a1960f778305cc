"""The calendar periods that a cap can have, and their windows in a job's time zone.

A window is one minute, hour, day, week or month. Its key is an integer, which rises with time among
those of one period. A day's key is its ordinal.
"""

import functools
import math
from collections.abc import Iterable, Mapping
from datetime import date, datetime, time, tzinfo
from typing import Any, NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints
from shadowprice.algos.base.jit import either

LIFETIME = 0  # the key of the one window of a budget
_CODE_BITS = 40
_MINUTE_ZERO = 2**31  # keeps the keys of minutes before 1970 above 0
_LAST_DATE_S = 6e10  # from 1970, either way
_QUARTER = 900.0  # every zone's hours and clock changes begin on a quarter of an hour


class Period(NamedTuple):
    name: str
    key: str  # of its cap, in a resource
    code: int  # in the keys of its windows, which are stored
    seconds: float  # its usual length
    late_s: float  # how long after its end a capped window is sure to be remembered

    @property
    def earliest(self) -> int:
        """A key before those of all its windows."""
        return (self.code << _CODE_BITS) + 1

    def window(self, seconds: float, zone: tzinfo) -> int:
        """The key of the window that holds a time."""
        if self.name == "minute":
            return (self.code << _CODE_BITS) + _MINUTE_ZERO + int(seconds // 60)
        return (self.code << _CODE_BITS) + _number(self.name, seconds // _QUARTER * _QUARTER, zone)

    def windows(self, times: Floats, zone: tzinfo) -> Ints:
        """`window` of each time."""
        if self.name == "minute":
            return self.window(0.0, zone) + (times // 60).astype(np.int64)
        quarters, which = np.unique(times // _QUARTER, return_inverse=True)
        return np.array([self.window(x * _QUARTER, zone) for x in quarters], np.int64)[which]

    def labelled(self, text: str, zone: tzinfo) -> int:
        """The key of the window that has this `label`."""
        moment = datetime.fromisoformat(f"{text}-01" if self.name == "month" else text)
        return self.window(moment.replace(tzinfo=moment.tzinfo or zone).timestamp(), zone)


HOUR_S = 3600.0
DAY_S = 86_400.0
PERIODS = MINUTE, HOUR, DAY, WEEK, MONTH = (
    Period("minute", "minute_cap", 1, 60.0, HOUR_S),
    Period("hour", "hourly_cap", 2, HOUR_S, DAY_S),
    Period("day", "daily_cap", 0, DAY_S, 7 * DAY_S),
    Period("week", "weekly_cap", 3, 7 * DAY_S, 7 * DAY_S),
    Period("month", "monthly_cap", 4, 30.44 * DAY_S, 7 * DAY_S),
)
_BY_CODE = sorted(PERIODS, key=lambda period: period.code)

# By the code of each period, the key of its first window that is not yet forgotten.
Memory = tuple[int, ...]
ALL_REMEMBERED: Memory = tuple(period.earliest for period in _BY_CODE)


def period_of(key: int) -> Period:
    """The period of any window but the LIFETIME."""
    return _BY_CODE[key >> _CODE_BITS]


@either
def code_of(key: int) -> int:
    """The code of the period of any window but the LIFETIME."""
    return key >> _CODE_BITS


def by_code(keys: Iterable[int]) -> list[int]:
    """Windows of different periods, each at its period's code. The other places have 0."""
    row = [0] * len(PERIODS)
    for key in keys:
        row[code_of(key)] = key
    return row


def window_rows(periods: tuple[Period, ...], times: Floats, zone: tzinfo) -> Ints:
    """For each time, its windows of these periods, `by_code`."""
    if len(times) == 1:  # which takes a tenth of the time
        return np.array([by_code(windows_at(periods, times.item(), zone))])
    step = MINUTE.seconds if MINUTE in periods else _QUARTER
    steps, which = np.unique(np.floor(times / step), return_inverse=True)
    rows = [by_code(windows_at(periods, each * step, zone)) for each in steps.tolist()]
    return np.array(rows, np.int64).reshape(-1, len(PERIODS)).take(which, axis=0)


def windows_at(periods: tuple[Period, ...], seconds: float, zone: tzinfo) -> tuple[int, ...]:
    """The window of each of these periods that holds a time."""
    return _windows_at(periods, seconds // 60 * 60, zone)


@functools.lru_cache(256)
def _windows_at(periods: tuple[Period, ...], minute: float, zone: tzinfo) -> tuple[int, ...]:
    return tuple(period.window(minute, zone) for period in periods)


def memory_at(now: float, zone: tzinfo, capped: tuple[Period, ...]) -> Memory:
    """What is still of use at a time. Of a period with no cap, that is only the last hour."""
    if not math.isfinite(now):
        return ALL_REMEMBERED
    return tuple(x.window(now - (x.late_s if x in capped else HOUR_S), zone) for x in _BY_CODE)


def shorter(one: Memory, other: Memory) -> Memory:
    """What both remember."""
    return tuple(map(max, one, other))


def remembered(key: int, memory: Memory) -> bool:
    """Whether a window is not yet forgotten."""
    return key == LIFETIME or key >= memory[key >> _CODE_BITS]


def stored_memory(stored: Mapping[str, Any]) -> Memory:
    """The `memory` of a stored ledger. Version 1 had only days, and kept the first."""
    return tuple(stored.get("memory") or (stored["first_day"], *ALL_REMEMBERED[1:]))


@functools.lru_cache(256)
def bounds(key: int, zone: tzinfo) -> tuple[float, float]:
    """When a window begins, and when the next one does."""
    period = period_of(key)
    number = key % (1 << _CODE_BITS)
    if period in (MINUTE, HOUR):
        start = 60.0 * (number - _MINUTE_ZERO)
        end = start + (60.0 if period == MINUTE else _QUARTER)
        while period.window(end, zone) == key:
            end += _QUARTER
        return start, end
    after = date.fromordinal(number + {DAY: 1, WEEK: 7, MONTH: 31}[period])
    days = date.fromordinal(number), after.replace(day=1) if period == MONTH else after
    start, end = (datetime.combine(day, time(), zone).timestamp() for day in days)
    return start, end


@functools.lru_cache(256)
def label(key: int, zone: tzinfo) -> str:
    """A window as people write it: a week by its Monday, and a minute or an hour by its start."""
    period = period_of(key)
    if period in (MINUTE, HOUR):
        return datetime.fromtimestamp(bounds(key, zone)[0], zone).isoformat(timespec="minutes")
    return date.fromordinal(key % (1 << _CODE_BITS)).isoformat()[: 7 if period == MONTH else 10]


@functools.lru_cache(256)
def iso_time(seconds: float, zone: tzinfo) -> str | None:
    """A time in ISO 8601, rounded up to a millisecond. None if it is too far off to write."""
    if not abs(seconds) < _LAST_DATE_S:
        return None
    moment = datetime.fromtimestamp(math.ceil(1000 * seconds) / 1000, zone)
    return moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds")


@functools.lru_cache(256)
def _number(period: str, quarter: float, zone: tzinfo) -> int:
    local = datetime.fromtimestamp(quarter, zone)
    if period != "hour":
        since = {"day": 0, "week": local.weekday(), "month": local.day - 1}[period]
        return local.toordinal() - since
    # The hour that a clock change repeats is two windows, and one that it cuts short is one.
    before = datetime.fromtimestamp(quarter - _QUARTER, zone)
    if (before.hour, before.utcoffset()) == (local.hour, local.utcoffset()):
        return _number(period, quarter - _QUARTER, zone)
    return _MINUTE_ZERO + int(quarter // 60)
