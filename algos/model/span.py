"""The `start`, `end` and `last_day` of a job or of a resource's flight.

`end` is the first instant that is left out. `last_day` is another way to give it, and is not kept.
"""

import contextlib
import math
import re
from collections.abc import Iterable, Mapping
from datetime import date, datetime, tzinfo
from typing import Any

from shadowprice.algos.base import validation
from shadowprice.algos.base.errors import InputError

SPAN_KEYS = ("start", "end", "last_day")
_NEVER = 2.0**63  # beyond a count of nanoseconds
_MIDNIGHT = re.compile(r"[ T]00:00:00(\.0+)?$")  # pandas and spreadsheets keep a date as that


def parse_span(place: str, keys: Mapping[str, Any], zone: tzinfo) -> dict[str, float]:
    """Whichever of `start` and `end` the keys give, in seconds since 1970."""
    given = {key: keys[key] for key in SPAN_KEYS if keys.get(key) is not None}
    last_day = given.pop("last_day", None)
    if last_day is not None:
        if "end" in given:
            raise InputError(f"{place}: give end or last_day, and not both")
        given["end"] = _day_after(place, last_day)
    span = {key: validation.instant(place, key, value, zone) for key, value in given.items()}
    if span.get("start", -math.inf) >= span.get("end", math.inf):
        if last_day is not None:
            raise InputError(f"{place}: last_day must not come before start")
        day = _bare_date(given.get("end"))
        cure = f"; {_left_out(day)}" if day else ""
        raise InputError(f"{place}: end must come after start{cure}")
    return span


def require_sound_times(place: str, keys: object) -> None:
    """Refuse a `start` or an `end` that the user gives in another unit than seconds.

    A date leaves no doubt, however far off, and a huge number stands for no limit. What an earlier
    release has stored is not checked, so that it opens and can be mended.
    """
    for key in ("start", "end"):
        value = keys.get(key) if isinstance(keys, Mapping) else None
        if value is None or isinstance(value, str | date):
            continue
        if abs(validation.instant(place, key, value)) < _NEVER:
            validation.moment(place, key, value)


def overlaid(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    """Old keys under new ones, where a new `last_day` replaces the old `end`."""
    return {**old, **({"end": None} if new.get("last_day") is not None else {}), **new}


def bare_end_warnings(given: Iterable[tuple[str, object]]) -> list[str]:
    """One warning for all the places whose keys have a date with no time for their `end`."""
    ends = ((place, keys.get("end")) for place, keys in given if isinstance(keys, Mapping))
    bare = [(place, day) for place, end in ends if (day := _bare_date(end))]
    if not bare:
        return []
    place, day = bare[0]
    if len(bare) > 1:
        place = f"{place} (and {len(bare) - 1:,} more)"
    return [f"{place}: {_left_out(day)}"]


def _left_out(day: date) -> str:
    return (
        f"end {day} leaves that day out. To include it, write last_day in place of end; "
        f"to stop as it begins, write {day}T00:00:00"
    )


def _bare_date(value: object) -> date | None:
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            return date.fromisoformat(value)
    return value if isinstance(value, date) and not isinstance(value, datetime) else None


def _day_after(place: str, value: object) -> date | float:
    day = _bare_date(_MIDNIGHT.sub("", str(value)) if isinstance(value, date | str) else value)
    if day is None:
        raise InputError(
            f"{place}: last_day must be a date like 2026-03-31, got {value!r}; "
            "for a time of day, use end"
        )
    return math.inf if day == date.max else date.fromordinal(day.toordinal() + 1)
