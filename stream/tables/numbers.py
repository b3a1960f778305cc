"""Columns of any Arrow type as numbers, however people spell them."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shadowprice.algos.base.arrays import Flags, Floats
from shadowprice.stream.tables.currency import GROUPED_BY_POINTS, split_currency
from shadowprice.stream.tables.float32 import widened
from shadowprice.stream.tables.values import ColumnError, Fail, flags, is_encoded, is_text, names

_MARK_NAMES = {".": "point", ",": "comma"}
_SPACES = "[ \xa0\u2009\u202f'\u2019]"
# A currency sign or a unit does not turn an amount into a remark.
_LIKE_AN_AMOUNT = r"^[-+\p{Sc} ]*[.,]?\d[\d.,' \x{a0}\x{202f}]*([eE][-+]?\d+)?\D*$"


def _pattern(decimal: str, thousands: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(({thousands}\d{{2,3}})*{thousands}\d{{3}}|({_SPACES}\d{{3}})+)"
    digits = rf"(\d+|{grouped})({decimal}\d*)?|{decimal}\d+"
    return rf"(?i)^[-+]?(({digits})(e[-+]?\d+)?|inf|infinity|nan)$"


_PATTERNS = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}


class Numbers:
    """Reads one table's numbers. The first that has only one reading settles the decimal mark."""

    def __init__(self, mark: str | None, point_is_usual: bool) -> None:
        self._mark = mark
        self._point_is_usual = point_is_usual
        self._reason = "as --decimal says" if mark else ""
        self._currencies: dict[str, str] = {}  # by column

    def learn(self, columns: Iterable[pa.Array]) -> None:
        """Look for the decimal mark in all the columns that are about to be read."""
        for column in filter(is_text, columns):
            if self._mark:
                return
            text = names(column, "a number")
            text = text.filter(pc.or_(*(pc.match_substring(text, mark) for mark in ".,")))
            for given in (text[:100], text[100:]):
                sample, _ = split_currency(_signed(given))
                point, comma = (_spelled(sample, mark) for mark in ".,")
                if len(telling := np.flatnonzero(point != comma)):
                    self._mark = "." if point[telling[0]] else ","
                    self._reason = f"as in {given[telling[0]].as_py()!r}"
                    break

    def presume_point(self, reason: str) -> None:
        """Settle on the decimal point, unless the numbers or the separators speak against it."""
        if self._mark is None and self._point_is_usual:
            self._mark = "."
            self._reason = reason

    def read(self, column: pa.Array, what: str, fail: Fail) -> Floats:
        """The column's values, with NaN for an empty cell and for one that failed."""
        if is_text(column):
            column = self._parse(names(column, what), what, fail)
        elif is_encoded(column):
            column = column.dictionary_decode()
        if pa.types.is_decimal(column.type):
            column = column.cast(pa.string())  # the direct cast may miss the nearest float
        try:
            if column.type == pa.float32():
                values: Floats = widened(column.to_numpy(False, writable=True))
            else:
                values = column.cast(pa.float64(), safe=False).to_numpy(False)
        except pa.ArrowException:
            raise ColumnError(f"{what} must hold numbers, not {column.type}") from None
        empty = np.isnan(values)
        if np.count_nonzero(empty) > column.null_count:
            for row in np.flatnonzero(empty & flags(column.is_valid())).tolist():
                fail(row, f"{what} is NaN; give a number")
        return values

    def _parse(self, given: pa.Array, what: str, fail: Fail) -> pa.Array:
        if self._mark == ".":
            try:
                return given.cast(pa.float64())
            except pa.ArrowInvalid:
                pass
        text, signs = split_currency(_signed(given))
        if signs is not None:
            self._one_currency(given, signs, what, fail)
        mark = self._mark or "."
        good = _spelled(text, mark)
        if self._mark is None:
            good = self._unambiguous(text, good)
        for row in np.flatnonzero(~good & flags(text.is_valid())).tolist():
            fail(row, f"{what} {given[row].as_py()!r} {self._cause(text[row : row + 1])}")
        text = pc.if_else(good, text, pa.scalar(None, pa.string()))
        thousands_mark = "," if mark == "." else "."
        text = pc.replace_substring_regex(text, f"{_SPACES}|[{thousands_mark}]", "")
        return pc.replace_substring(text, ",", ".").cast(pa.float64())

    def _unambiguous(self, text: pa.Array, spelled: Flags) -> Flags:
        """The cells that can be read while no mark is known. One with a point settles it."""
        points = flags(pc.match_substring(text, "."))
        commas = flags(pc.match_substring(text, ","))
        doubtful = commas if self._point_is_usual else points | commas
        good = spelled & ~doubtful
        if (good & points).any():
            self._mark = "."
            self._reason = f"as in {text.filter(good & points)[0].as_py()!r}"
        return good

    def _one_currency(self, given: pa.Array, signs: pa.Array, what: str, fail: Fail) -> None:
        first = self._currencies.setdefault(what, signs.drop_null()[0].as_py())
        for row in np.flatnonzero(flags(pc.not_equal(signs, first))).tolist():
            cure = "convert the column to one currency"
            fail(
                row, f"{what} {given[row].as_py()!r} is not in {first}, as those above are; {cure}"
            )
        if first in GROUPED_BY_POINTS:
            self._point_is_usual = False
        if self._mark is None:
            # Where these signs come first and commas part the fields, $1,200 has one reading.
            grouped = given.filter(pc.match_substring_regex(given, r"^-?[$£¥₹₩₱]\d+,\d{3}$"))
            if len(grouped):
                self.presume_point(f"as in {grouped[0].as_py()!r}")

    def _cause(self, cell: pa.Array) -> str:
        point, comma = (_spelled(cell, mark)[0] for mark in ".,")
        if point and comma:
            return "may have a decimal mark or a thousands mark; say --decimal . or --decimal ,"
        if self._mark and (point or comma):
            return (
                f"does not have a decimal {_MARK_NAMES[self._mark]} ({self._reason}); "
                "write all numbers one way, or set --decimal"
            )
        if (cell[0].as_py() or "").startswith("="):
            return "is a formula with no value; open the file in a spreadsheet and save it again"
        return "is not a number; write it like 1234.5, with no unit or other text"


def any_number(column: pa.Array) -> bool:
    """Whether a column of unknown purpose holds any number."""
    if is_text(column):
        text = pc.unique(names(column, "a column"))
        return bool(flags(pc.match_substring_regex(text, _LIKE_AN_AMOUNT)).any())
    kind = column.type.value_type if is_encoded(column) else column.type
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    return any(test(kind) for test in tests)


def _signed(text: pa.Array) -> pa.Array:
    return pc.replace_substring(pc.utf8_trim_whitespace(text), "\u2212", "-")


def _spelled(text: pa.Array, mark: str) -> Flags:
    return flags(pc.match_substring_regex(text, _PATTERNS[mark]))
