"""Checks for the values in a problem or an edit. Each error starts with the place it was given."""

import difflib
import math
from collections.abc import Collection, Mapping
from datetime import UTC, date, datetime, time, tzinfo
from decimal import Decimal
from numbers import Real
from typing import Any
from zoneinfo import ZoneInfo

from shadowprice.algos.base.errors import InputError

# The years 1900 to 5000, so that milliseconds are not taken for seconds.
EARLIEST = -2_208_988_800.0
LATEST = 95_617_584_000.0


def unknown(place: str, what: str, name: object, known: Collection[str]) -> InputError:
    """The error for a name that is not among the known ones, with the likeliest cure."""
    close = difflib.get_close_matches(str(name), list(known)[:10_000], n=1)
    if close:
        cure = f"; did you mean {close[0]!r}?"
    else:
        cure = f"; use one of {', '.join(known)}" if 0 < len(known) <= 20 else ""
    return InputError(f"{place}: unknown {what} {name!r}{cure}")


def table(
    place: str, value: object, keys: Collection[str] | None, required: Collection[str] = ()
) -> Mapping[str, Any]:
    """A mapping with the required keys and no others than those listed, if any are."""
    if not isinstance(value, Mapping):
        raise InputError(f"{place}: expected a table of keys and values, got {value!r}")
    for key in value:
        if keys is not None and key not in keys:
            raise unknown(place, "key", key, keys)
    for key in required:
        if value.get(key) is None:
            raise InputError(f"{place}: {key} is missing")
    return value


def number(
    place: str, key: str, value: object, least: float = -math.inf, infinite: bool = False
) -> float:
    """A number of at least `least`, finite unless `infinite` allows otherwise."""
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        raise InputError(f"{place}: {key} must be a number, got {value!r}")
    try:
        # By its shortest digits, since the float32 nearest to 0.7 was meant as 0.7.
        result = float(str(value) if hasattr(value, "dtype") else value)
    except OverflowError:
        raise InputError(f"{place}: {key} is too large a number") from None
    if math.isnan(result) or (math.isinf(result) and not infinite):
        raise InputError(f"{place}: {key} must be a finite number, got {value}")
    if result < least:
        raise InputError(f"{place}: {key} must be {least:g} or more, got {value}")
    return result


def whole(place: str, key: str, value: object, least: int, most: int = 2**62) -> int:
    """A whole number within bounds."""
    result = number(place, key, value, least)
    if result != int(result):
        raise InputError(f"{place}: {key} must be a whole number, got {value}")
    if result > most:
        raise InputError(f"{place}: {key} must be {most} or less, got {value}")
    return int(result)


def flag(place: str, key: str, value: object) -> bool:
    """True or false, and nothing that merely looks like one."""
    if not isinstance(value, bool):
        raise InputError(f"{place}: {key} must be true or false, got {value!r}")
    return value


def choice(place: str, key: str, value: object, known: Collection[str]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in known:
        raise unknown(place, key, value, known)
    return str(value)


def instant(place: str, key: str, value: object, zone: tzinfo = UTC) -> float:
    """Seconds since 1970, from themselves, a date or ISO 8601 text. No offset means `zone`."""
    if isinstance(value, str):
        try:
            value = datetime.fromisoformat(value)
        except ValueError:
            raise InputError(
                f"{place}: {key} must be a time like 2026-03-01T09:00:00Z, got {value!r}"
            ) from None
    if isinstance(value, datetime):
        return (value if value.tzinfo else value.replace(tzinfo=zone)).timestamp()
    if isinstance(value, date):
        return datetime.combine(value, time(), zone).timestamp()
    return number(place, key, value, infinite=True)


def moment(place: str, key: str, value: object, zone: tzinfo = UTC) -> float:
    """An `instant` at which something may have happened: the one check of every such time."""
    seconds = instant(place, key, value, zone)
    if not EARLIEST <= seconds <= LATEST:
        raise InputError(
            f"{place}: {key} {seconds:.0f} is not in seconds since 1970, between the years 1900 "
            "and 5000; if it is in milliseconds, divide it by 1,000"
        )
    return seconds


def parse_zone(place: str, name: object) -> tzinfo:
    """The time zone of calendar periods and of times without an offset."""
    if name is None:
        return UTC
    try:
        return ZoneInfo(str(name))
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"{place}: unknown timezone {name!r}; use a name like America/New_York"
        ) from None
