"""Columns of timestamps, dates, epoch numbers or written times, as seconds since 1970."""

import math
import re
from datetime import UTC, date, datetime, timedelta, tzinfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.base.validation import EARLIEST, LATEST
from shadowprice.stream.tables.dialect import PER_SECOND, Dialect
from shadowprice.stream.tables.time_numbers import (
    counts_as_seconds,
    digits_as_dates,
    look_like_dates,
)
from shadowprice.stream.tables.values import ColumnError, Fail, flags, is_text, names
from shadowprice.stream.tables.zone_names import offset_of

_SERIAL_1970 = 25_569  # a spreadsheet counts days from 30 December 1899
_LAST_SERIAL = 2_958_466
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_NUMBER = r"^-?\d+([.,]\d+)?$"
_WRITTEN = re.compile(
    r"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?
    (?P<a>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?P<mark>[-/.\s])\s*
    (?P<b>\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/.,\s]+(?P<c>\d{1,4})
    (?:(?:t|,?\s+)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?
       \s*(?P<half>[ap]m)?\s*(?P<zone>[a-z]{1,4})?
       (?:(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?)?""",
    re.VERBOSE,
)
_NOT_A_TIME = "is not a time; write it like 2026-03-01T09:00:00Z"


class _Unclear(Exception):
    """A time has two readings. The message says which option settles it."""


class Times:
    """Reads one table's times. The first day above 12 settles the order of day and month."""

    def __init__(self, dialect: Dialect, whole: bool = True) -> None:
        self._whole = whole
        self._may_be_dates: bool | None = None  # as the first numbers showed
        self._dialect = dialect
        self._order = None if dialect.dates == "ymd" else dialect.dates

    def learn(self, column: pa.Array) -> None:
        """Look for the order of day and month in a column that is about to be read."""
        if self._order or not is_text(column):
            return
        text = pc.unique(names(column, "a time"))
        dates = pc.extract_regex(text, r"^(?P<a>\d\d?)[-/.](?P<b>\d\d?)[-/.]\d{4}").drop_null()
        first, second = (part.cast(pa.int32()).to_numpy() > 12 for part in dates.flatten())
        if len(telling := np.flatnonzero(first != second)):
            self._order = "dmy" if first[telling[0]] else "mdy"

    def read(self, column: pa.Array, what: str, fail: Fail) -> Floats:
        """The column's times, with NaN for an empty cell."""
        if is_text(column):
            distinct = names(column, what).dictionary_encode()
            causes: dict[int, str] = {}
            seconds = np.append(self._from_text(distinct.dictionary, causes), math.nan)
            codes = distinct.indices.fill_null(-1).to_numpy()
            for row in np.flatnonzero(np.isin(codes, list(causes))).tolist():
                fail(row, f"{what} {distinct[row].as_py()!r} {causes[codes[row]]}")
            result: Floats = seconds[codes]
        else:
            causes = {}
            column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
            result = self._from_typed(column, what, causes)
            for row, cause in causes.items():
                fail(row, f"{what} {column[row].as_py()} {cause}")
        for row in np.flatnonzero((result < EARLIEST) | (result > LATEST)).tolist():
            cure = "correct it, or give its unit with --epoch"
            fail(
                row, f"{what} ({result[row]:g} s after 1970) is not in the years 1900-5000; {cure}"
            )
        return result

    def read_dates(self, column: pa.Array, what: str, fail: Fail) -> list[date | float | None]:
        """As `read`, with a date for a cell that gives no time of day, and None for no value."""
        zone = self._dialect.zone
        found = list[date | float | None]()
        for cell, seconds in zip(column.to_pylist(), self.read(column, what, fail), strict=True):
            if math.isnan(seconds):
                found.append(None)
                continue
            day = datetime.fromtimestamp(seconds, zone).date()
            at_midnight = seconds == datetime(day.year, day.month, day.day, tzinfo=zone).timestamp()
            spelt = what != "last_day" and _spells_a_moment(cell)
            found.append(day if at_midnight and not spelt else float(seconds))
        return found

    def _from_typed(self, column: pa.Array, what: str, causes: dict[int, str]) -> Floats:
        if pa.types.is_date(column.type):
            column = column.cast(pa.timestamp("ms"), safe=False)
        if pa.types.is_timestamp(column.type):
            return self._from_timestamps(column)
        try:
            values = column.cast(pa.float64(), safe=False).to_numpy(False)
        except pa.ArrowException:
            raise ColumnError(f"{what} must hold dates and times, not {column.type}") from None
        return self._from_epoch(values, causes, written=False)

    def _from_timestamps(self, column: pa.Array) -> Floats:
        counts = column.cast(pa.int64()).fill_null(0).to_numpy()
        whole, part = np.divmod(counts, PER_SECOND[column.type.unit])
        seconds: Floats = whole + part / PER_SECOND[column.type.unit]
        if column.null_count:
            seconds[flags(column.is_null())] = math.nan
        return seconds if column.type.tz else self._from_local(seconds)

    def _from_local(self, seconds: Floats) -> Floats:
        if self._dialect.zone is UTC:
            return seconds
        # Clocks change on the quarter hour, so the zone is asked once for each.
        clipped = np.fmin(np.fmax(seconds, EARLIEST), LATEST)
        quarters = pa.array(clipped // 900 * 900).dictionary_encode()
        origin = datetime(1970, 1, 1, tzinfo=self._dialect.zone)
        starts = quarters.dictionary.to_pylist()
        shifts = [(origin + timedelta(seconds=at)).timestamp() - at for at in starts]
        result: Floats = seconds + np.array(shifts)[quarters.indices.to_numpy()]
        return result

    def _from_epoch(self, values: Floats, causes: dict[int, str], written: bool) -> Floats:
        if self._dialect.epoch in PER_SECOND:
            return values / PER_SECOND[self._dialect.epoch]
        given = ~np.isnan(values)
        seconds = np.full(len(values), math.nan)
        # The option for a sheet's serial dates leaves a log's much larger numbers as they are.
        if self._dialect.epoch == "excel" and not (values > _LAST_SERIAL).any():
            seconds = self._from_local(np.round((values - _SERIAL_1970) * 86_400, 3))
        elif self._dialect.dates == "ymd":
            seconds = self._from_local(digits_as_dates(values))
        else:
            if self._may_be_dates is None and given.any():
                self._may_be_dates = look_like_dates(values[given], self._whole)
            if not self._may_be_dates:
                seconds = counts_as_seconds(values, small=not written)
        for row in np.flatnonzero(np.isnan(seconds) & given).tolist():
            causes[row] = (
                "may be a date or a count since 1970; say --dates ymd for digits like 2026030110, "
                "--epoch excel for a spreadsheet's serial dates, or --epoch s, ms, us or ns"
            )
        return seconds

    def _from_text(self, text: pa.Array, causes: dict[int, str]) -> Floats:
        for zone in ("UTC", None):
            try:
                # A cast that fails costs as much as one that succeeds, so try it on one cell.
                text[:1].cast(pa.timestamp("us", zone))
                return self._from_timestamps(text.cast(pa.timestamp("us", zone)))
            except pa.ArrowInvalid:
                pass
        counted = pc.match_substring_regex(text, _NUMBER)
        counts = pc.replace_substring(pc.if_else(counted, text, None), ",", ".")
        seconds = self._from_epoch(counts.cast(pa.float64()).to_numpy(False), causes, written=True)
        self.learn(text)
        rows = np.flatnonzero(~flags(counted))
        for row, cell in zip(rows.tolist(), text.take(rows).to_pylist(), strict=True):
            try:
                seconds[row] = self._parse(cell.strip())
            except _Unclear as error:
                causes[row] = str(error)
            except (ValueError, OverflowError):
                causes[row] = _NOT_A_TIME
        return seconds

    def _parse(self, cell: str) -> float:
        match = _WRITTEN.fullmatch(cell.lower())
        if match is None:
            moment = datetime.fromisoformat(cell)
            return moment.replace(tzinfo=moment.tzinfo or self._dialect.zone).timestamp()
        hour = _hour(match)
        second = float((match["second"] or "0").replace(",", "."))
        moment = datetime(*self._date(match), hour, int(match["minute"] or 0), int(second))
        offset_s = _offset_s(match, moment.year, self._dialect.zone)
        if offset_s is None:
            return moment.replace(tzinfo=self._dialect.zone).timestamp() + second % 1
        return (moment - datetime(1970, 1, 1)).total_seconds() + second % 1 - offset_s

    def _date(self, match: re.Match[str]) -> tuple[int, int, int]:
        a, b, c = match.group("a", "b", "c")
        if len(a) == 4 and a.isdigit():
            return int(a), _month(b), int(c)
        if self._dialect.dates == "ymd" and a.isdigit() and len(c) <= 2:
            return 2000 + int(a), _month(b), int(c)
        if len(c) not in (2, 4):
            raise ValueError(c)
        year = int(c) if len(c) == 4 else 2000 + int(c)
        if a.isalpha():
            return year, _month(a), int(b)
        if b.isalpha():
            return year, _month(b), int(a)
        return year, *self._month_and_day(int(a), int(b), match)

    def _month_and_day(self, first: int, second: int, match: re.Match[str]) -> tuple[int, int]:
        order = self._order
        if len(match["c"]) != 4:  # a short year might be the first part
            order = self._dialect.dates
        elif order is None and (match["mark"] == "." or first == second):
            order = "dmy"  # nobody writes the month first with dots
        if order is None:
            raise _Unclear("may have the day or the month first; say --dates dmy or --dates mdy")
        day = first if order == "dmy" else second
        month = second if order == "dmy" else first
        if month > 12 >= day:
            raise _Unclear(f"is not in the order {order}; write all dates one way, or set --dates")
        return month, day


def _hour(match: re.Match[str]) -> int:
    hour = int(match["hour"] or 0)
    if not match["half"]:
        return hour
    if not 1 <= hour <= 12:
        raise ValueError(hour)
    return hour % 12 + 12 if match["half"] == "pm" else hour % 12


def _offset_s(match: re.Match[str], year: int, zone: tzinfo) -> float | None:
    """How far a written time is ahead of UTC, or None if it does not say."""
    if match["sign"]:
        if match["zone"] not in (None, "z", "utc", "gmt"):
            raise ValueError(match["zone"])
        size = 3600 * int(match["hours"]) + 60 * int(match["minutes"] or 0)
        return -size if match["sign"] == "-" else size
    if not match["zone"]:
        return None
    offset_s = offset_of(match["zone"], year, zone)
    if offset_s is None:
        raise _Unclear(
            f"has the zone {match['zone'].upper()}, which is unknown or has several meanings; "
            "say --timezone with a place that uses it, or write an offset like -06:00"
        )
    return offset_s


def _month(part: str) -> int:
    if part.isdigit():
        return int(part)
    return 1 + [month.startswith(part) for month in _MONTHS].index(True)


def _spells_a_moment(cell: object) -> bool:
    """pandas keeps a date as its midnight, but whoever writes 00:00 or a Unix time means that."""
    if not isinstance(cell, str | int | float):
        return False
    return ":" in str(cell) or re.fullmatch(r"\s*\d{9,}(\.\d*)?\s*", str(cell)) is not None
