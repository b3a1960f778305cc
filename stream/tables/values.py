"""Columns of any Arrow type as names or flags, and how a bad cell is reported."""

import contextlib
import uuid
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shadowprice.algos.base.arrays import Flags, Floats
from shadowprice.algos.base.errors import InputError

# Takes a row's position and what is wrong there. It raises, unless bad rows are being collected.
Fail = Callable[[int, str], None]

_TEXT = (pa.string(), pa.large_string(), pa.string_view())
_NO_TEXT = pa.scalar(None, pa.string())
_TRUE = ("true", "yes", "1", "1.0", "y", "t", "x")
_FALSE = ("false", "no", "0", "0.0", "n", "f")


class ColumnError(Exception):
    """A column cannot hold what it should. `columns_of` adds the place."""


@contextlib.contextmanager
def columns_of(place: str) -> Iterator[None]:
    """Turn a fault in a whole column into an InputError."""
    try:
        yield
    except ColumnError as error:
        raise InputError(f"{place}: {error}") from None


def failing(place: Callable[[int], str]) -> Fail:
    """Raise at the first bad row."""

    def fail(row: int, cause: str) -> None:
        raise InputError(f"{place(row)}: {cause}")

    return fail


def is_text(column: pa.Array) -> bool:
    """Whether a column holds strings, plain or in a dictionary."""
    return (column.type.value_type if is_encoded(column) else column.type) in _TEXT


def is_encoded(column: pa.Array) -> bool:
    """Whether a column has a dictionary."""
    return bool(pa.types.is_dictionary(column.type))


def flags(mask: pa.Array) -> Flags:
    """An Arrow mask for numpy, with null as false."""
    result: Flags = (mask.fill_null(False) if mask.null_count else mask).to_numpy(False)
    return result


def matching(column: pa.Array, pattern: str) -> Flags:
    """Which cells are text in which a regular expression is found."""
    if not is_text(column):
        return np.zeros(len(column), np.bool_)
    return flags(pc.match_substring_regex(names(column, "a column"), pattern))


def names(column: pa.Array, what: str) -> pa.Array:
    """Plain strings, with null for an empty one."""
    if is_encoded(column):
        if len(column.dictionary) <= len(column) or column.type.value_type == pa.string_view():
            return names(column.dictionary, what).take(column.indices)
        column = column.dictionary_decode()
    if column.type == pa.uuid():  # a cast would give its 16 bytes
        distinct = column.storage.dictionary_encode()
        written = [str(uuid.UUID(bytes=each)) for each in distinct.dictionary.to_pylist()]
        return pa.array(written, pa.string()).take(distinct.indices)
    try:
        if pa.types.is_floating(column.type):
            # pandas stores whole numbers as floats once one of them is missing.
            column = pc.if_else(pc.is_nan(column), None, column)
            if pc.all(pc.equal(pc.floor(column), column)).as_py():
                column = column.cast(pa.int64())
        if column.type != pa.string():
            column = column.cast(pa.string())
    except pa.ArrowException:
        raise ColumnError(f"{what} must hold text or whole numbers, not {column.type}") from None
    lengths = pc.binary_length(column)
    if pc.min(lengths).as_py() == 0:
        return pc.if_else(pc.equal(lengths, 0), _NO_TEXT, column)
    return column


def check_text(column: pa.Array, what: str) -> None:
    """Parquet's reader does not see to it that strings are UTF-8."""
    try:
        column.validate(full=True)
    except pa.ArrowInvalid:
        raise ColumnError(f"{what} holds text that is not UTF-8; export the file again") from None


def checked_names(column: pa.Array, what: str) -> pa.Array:
    """As `names`, for text that will be shown or sent."""
    text = names(column, what)
    check_text(text, what)
    return text


def identities(column: pa.Array) -> pa.Array:
    """As `names`, for a column of any type at all: equal values give equal text."""
    try:
        return checked_names(column, "an id")
    except ColumnError:
        cells = (column.cast(pa.binary()) if is_text(column) else column).to_pylist()
        return pa.array([x if x is None else _as_text(x) for x in cells], pa.string())


def _as_text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)


def truths(column: pa.Array, what: str, fail: Fail) -> Floats:
    """1 for true, 0 for false, and NaN for an empty cell."""
    text = checked_names(column, what)
    words = pc.utf8_lower(text)
    true, false = (flags(pc.is_in(words, pa.array(each))) for each in (_TRUE, _FALSE))
    for row in np.flatnonzero(flags(text.is_valid()) & ~true & ~false).tolist():
        fail(row, f"{what} is {text[row].as_py()!r}; write true or false")
    return np.where(true | false, true, np.nan)


def extends(dictionary: pa.Array, earlier: pa.Array) -> bool:
    """Whether a dictionary begins with the whole of an earlier one."""
    return bool(dictionary[: len(earlier)].equals(earlier))


class Encoder:
    """Gives names as a dictionary array with no null or repeat in its dictionary.

    A chunk mostly has the dictionary of the one before, perhaps longer, so the work on it is kept.
    """

    def __init__(self, what: str) -> None:
        self._what = what
        self._given = self._tidy = pa.nulls(0)

    def encode(self, column: pa.Array) -> pa.DictionaryArray:
        """The column's names."""
        if not is_encoded(column):
            return self._encoded(column)
        given = column.dictionary
        if not (len(self._given) and extends(given, self._given)):
            self._tidy = self._encoded(given)
        elif len(given) > len(self._given):
            old = self._tidy
            new = self._encoded(given[len(self._given) :])
            if pc.any(pc.is_in(old.dictionary, new.dictionary)).as_py():
                self._tidy = self._encoded(given)
            else:
                moved = pc.add(new.indices, pa.scalar(len(old.dictionary), pa.int32()))
                self._tidy = pa.DictionaryArray.from_arrays(
                    pa.concat_arrays([old.indices, moved]),
                    pa.concat_arrays([old.dictionary, new.dictionary]),
                )
        self._given = given
        if len(self._tidy.dictionary) < len(self._given):
            return self._tidy.take(column.indices)
        indices = column.indices.cast(pa.int32())
        return pa.DictionaryArray.from_arrays(indices, self._tidy.dictionary, safe=False)

    def _encoded(self, column: pa.Array) -> pa.DictionaryArray:
        encoded = names(column, self._what).dictionary_encode()
        check_text(encoded.dictionary, self._what)
        return encoded
