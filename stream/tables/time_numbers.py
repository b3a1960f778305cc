"""Times given as numbers: counts since 1970, and dates that could be mistaken for them."""

import math

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints
from shadowprice.stream.tables.dialect import PER_SECOND

# From 1980 to 2286, a number's size tells its unit, and no date written as 202603010900 passes.
_USUAL_SECONDS = (315_532_800, 10**10)
_SERIAL_DATES = (36_526, 54_789)  # 2000 to 2050
# A year's digits, and all the digits: from 202603 and 260301 to 20260301090000. Where both fit,
# as in 20120110, the year has four digits.
_FORMS = ((4, 6), (4, 8), (4, 10), (4, 12), (4, 14), (2, 6), (2, 8), (2, 10), (2, 12))


def counts_as_seconds(values: Floats, small: bool) -> Floats:
    """Counts whose size tells their unit, and NaN for the rest.

    A program's `small` numbers are a clock that began at zero.
    """
    low, high = _USUAL_SECONDS
    seconds = np.where((values < low) & small, values, math.nan)
    for scale in PER_SECOND.values():
        usual = (values >= float(low * scale)) & (values < float(high * scale))
        seconds[usual] = values[usual] / scale
    return seconds


def look_like_dates(values: Floats, whole: bool) -> bool:
    """Whether most of the numbers could be dates. Few of a run of counts could.

    Any clock passes through the small ones, so those tell nothing unless the table is `whole`.
    """
    first_serial, last_serial = _SERIAL_DATES
    if whole and np.mean((values >= first_serial) & (values < last_serial)) > 0.8:
        return True
    median = np.median(values)
    if median < (1e5 if whole else 1990_01_01):
        return False
    # Today's seconds since 1970 lie below 1990010100, and some happen to spell a date.
    if _USUAL_SECONDS[0] <= median < 1990_01_01_00:
        return False
    return bool(np.isnan(digits_as_dates(values)).mean() < 0.5)


def digits_as_dates(values: Floats) -> Floats:
    """Seconds since 1970 by the local clock, in the form that fits most. NaN where it does not."""
    digits = np.where((values == np.floor(values)) & (values > 0) & (values < 1e14), values, 0)
    length = len(str(int(np.median(digits[digits > 0])))) if digits.any() else 0
    readings = [
        _read(digits.astype(np.int64), of_year, length)
        for of_year, of_all in _FORMS
        if of_all == length
    ]
    return min(readings, key=lambda x: np.isnan(x).sum(), default=np.full(len(values), math.nan))


def _read(digits: Ints, of_year: int, length: int) -> Floats:
    """The times that these digits spell, with the year first and two digits for each other part."""
    pairs = (length - of_year) // 2
    year = digits // 100**pairs
    if of_year == 2:
        year += 2000
    given = [digits // 100**at % 100 for at in reversed(range(pairs))]
    left_out = np.array([1, 1, 0, 0, 0])[pairs:]
    month, day, hour, minute, second = [*given, *left_out]
    return _midnight(year, month, day) + _time_of_day(hour, minute, second)


def _midnight(year: Ints, month: Ints, day: Ints) -> Floats:
    """Seconds since 1970, or NaN for what is no date from 1990 to 2100."""
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1)
    valid = (year >= 1990) & (year <= 2100) & (month >= 1) & (month <= 12)
    valid &= days.astype("M8[M]") == months
    return np.where(valid, days.astype(np.int64) * 86_400, math.nan)


def _time_of_day(hour: Ints, minute: Ints, second: Ints) -> Floats:
    valid = (hour < 24) & (minute < 60) & (second < 60)
    return np.where(valid, hour * 3600 + minute * 60 + second, math.nan)
