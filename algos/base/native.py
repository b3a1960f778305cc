"""What callers have, such as UUIDs, generators and numpy's scalars, as the values of JSON."""

from collections.abc import Iterable
from datetime import date
from decimal import Decimal
from enum import Enum
from numbers import Real
from typing import Any
from uuid import UUID

import numpy as np

from shadowprice.algos.base.errors import InputError

MAX_NESTING = 32
_AS_IS = frozenset({float, bool, type(None)})


def native(place: str, value: Any, depth: int = 0) -> Any:
    """Python's own text, numbers, lists and dicts. Dates stay as they are."""
    if type(value) in _AS_IS:
        return value
    if depth > MAX_NESTING:
        raise InputError(f"{place}: nested deeper than the limit of {MAX_NESTING}")
    if isinstance(value, Enum):
        return native(place, value.value, depth + 1)
    if isinstance(value, str | UUID):
        return _text(place, f"{value}")
    if isinstance(value, np.ndarray) and not value.ndim:
        return native(place, value[()], depth + 1)
    if isinstance(value, np.generic):
        return native(place, _scalar(value), depth + 1)
    if isinstance(value, date) and value == value:  # pandas' NaT is a date, but equals none
        return value
    if isinstance(value, Real | Decimal):
        try:
            number = float(value)
        except (ValueError, OverflowError):
            raise InputError(f"{place}: a number is too large, or not a number") from None
        return int(value) if isinstance(value, int) else number
    if callable(getattr(value, "items", None)) and not isinstance(value, type):
        return {_key(place, key): native(place, x, depth + 1) for key, x in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, bytes | bytearray):
        return [native(place, each, depth + 1) for each in value]
    raise InputError(f"{place}: expected text, numbers, lists and dicts, got {value!r:.80}")


def _scalar(value: np.generic) -> Any:
    if isinstance(value, np.datetime64):
        return "NaT" if np.isnat(value) else value.astype("datetime64[us]").astype(str).item()
    if isinstance(value, np.floating):
        # By its shortest digits, since the float32 nearest to 0.1 was meant as 0.1.
        return float(str(value))
    return str(value) if isinstance(value, np.timedelta64) else value.item()


def _key(place: str, key: object) -> object:
    plain = key if isinstance(key, tuple | frozenset) else native(place, key)
    return str(plain) if type(plain) is int else plain


def _text(place: str, text: str) -> str:
    try:
        text.encode()
    except UnicodeEncodeError:
        raise InputError(f"{place}: {text!r:.80} is not valid Unicode") from None
    return text
