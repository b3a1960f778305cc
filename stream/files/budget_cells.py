"""Read the columns of a budget table, each as the values of its key."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shadowprice.algos.model.resource import LIMITS
from shadowprice.algos.model.span import SPAN_KEYS
from shadowprice.stream.files import budget_words
from shadowprice.stream.files.budget_words import Status
from shadowprice.stream.tables import headers, values
from shadowprice.stream.tables.dialect import Dialect
from shadowprice.stream.tables.numbers import Numbers, any_number
from shadowprice.stream.tables.schema import MICROS
from shadowprice.stream.tables.times import Times

# Stands for `--`. That is no limit in a whole table, and no change in a table of edits.
DASH = object()
# Stands for a date such as `Ongoing`.
OPEN = object()

_WORDS = ("resource", "pacing", "paused", "overrun", "budget_type")
_LABEL_WORDS = 2
_AMERICAN_DATE = r"^[A-Z][a-z]{2,8} \d{1,2}, \d{4}"


class CellReader:
    """Reads one table, and keeps what its earlier chunks showed about numbers and dates."""

    def __init__(self, dialect: Dialect, point_is_usual: bool) -> None:
        self._numbers = Numbers(dialect.decimal, point_is_usual)
        self._times = Times(dialect)

    def read(self, columns: Mapping[str, pa.Array], fail: values.Fail) -> list[dict[str, Any]]:
        """Each row's values by key, less the empty ones."""
        self._learn(columns)
        parsed = {key: self._column(key, column, fail) for key, column in columns.items()}
        return [
            {key: cell for key, cell in zip(parsed, row, strict=True) if cell is not None}
            for row in zip(*parsed.values(), strict=True)
        ]

    def _learn(self, columns: Mapping[str, pa.Array]) -> None:
        self._numbers.learn(x for key, x in columns.items() if key not in (*SPAN_KEYS, *_WORDS))
        for dates in (columns[key] for key in SPAN_KEYS if key in columns):
            self._times.learn(dates)
            # Whoever writes dates so does not write decimal commas.
            for row in np.flatnonzero(values.matching(dates, _AMERICAN_DATE))[:1]:
                self._numbers.presume_point(f"as is usual beside {dates[row].as_py()!r}")

    def _column(self, key: str, column: pa.Array, fail: values.Fail) -> list[Any]:
        if key == "resource":
            return list(values.checked_names(column, key).to_pylist())
        stand_ins: dict[int, object] = {}
        for pattern, meaning in _stand_ins(key).items():
            rows = np.flatnonzero(values.matching(column, pattern))
            stand_ins |= dict.fromkeys(rows.tolist(), meaning)
        if stand_ins:
            worded = np.isin(np.arange(len(column)), list(stand_ins))
            column = pc.if_else(worded, None, values.names(column, key))
        cells = self._plain(key, column, fail)
        return [stand_ins.get(row, cell) for row, cell in enumerate(cells)]

    def _plain(self, key: str, column: pa.Array, fail: values.Fail) -> list[Any]:
        if key == "paused":
            return _paused(column, fail)
        if key == "budget_type":
            return list(values.checked_names(column, key).to_pylist())
        if key in _WORDS:
            return [word and word.lower() for word in values.checked_names(column, key).to_pylist()]
        if key in SPAN_KEYS:
            return self._times.read_dates(column, key, fail)
        numbers = self._numbers.read(column, key, fail)
        if key in MICROS:
            numbers = numbers / 1e6
        return [None if math.isnan(number) else number for number in numbers.tolist()]


def _stand_ins(key: str) -> dict[str, object]:
    """The patterns of the words that may stand in a key's column, and what each means."""
    if MICROS.get(key, key) in (*LIMITS, "user_cap_seconds"):
        return {budget_words.NO_VALUE: DASH, budget_words.NO_LIMIT: math.inf}
    if key in SPAN_KEYS:
        return {budget_words.NO_VALUE: None, budget_words.NO_DATE: OPEN}
    return {budget_words.NO_VALUE: None}


def _paused(column: pa.Array, fail: values.Fail) -> list[bool | None]:
    """True or false, or a status."""
    causes: dict[int, str] = {}
    truths = values.truths(column, "paused", causes.__setitem__)
    paused = [None if math.isnan(truth) else bool(truth) for truth in truths]
    for row, cause in causes.items():
        status = budget_words.status_of(str(column[row].as_py()))
        # `on` under this header might be either.
        if status in (None, Status.WAITING) or str(column[row].as_py()).lower() in ("on", "off"):
            fail(row, cause)
        paused[row] = status is Status.STOPPED
    return paused


def read_statuses(header: str, column: pa.Array, fail: values.Fail) -> list[Status | None]:
    """What each cell says, or None if it is empty. Under `Active`, true and false will do."""
    text = values.checked_names(column, header)
    truths = np.full(len(text), math.nan)
    if budget_words.SWITCHES.intersection(budget_words.words_of(header)):
        truths = values.truths(text, header, lambda *_: None)
    empty = values.flags(text.is_null()) | values.matching(text, budget_words.NO_VALUE)
    statuses: list[Status | None] = []
    for row, cell in enumerate(text.to_pylist()):
        if empty[row]:
            statuses.append(None)
        elif not math.isnan(truths[row]):
            statuses.append(Status.RUNNING if truths[row] else Status.STOPPED)
        else:
            statuses.append(budget_words.status_of(cell))
            if statuses[-1] is None:
                cure = f"write active or paused, or {headers.how_to_ignore(header)}"
                fail(row, f"{header} {cell!r} is not a known status; {cure}")
    return statuses


def key_in_cells(column: pa.Array) -> str | None:
    """`budget_type` or `status`, if a column's cells say so whatever its header."""
    said = ~values.flags(column.is_null()) & ~values.matching(column, budget_words.NO_VALUE)
    if not values.is_text(column) or not said.any():
        return None
    cells = set(values.identities(column).filter(said).drop_null().to_pylist())
    # Free text may mention anything.
    if any(len(budget_words.words_of(cell)) > _LABEL_WORDS for cell in cells):
        return None
    limits = set(map(budget_words.limit_of, cells))
    if None not in limits and limits - {"budget"}:
        return "budget_type"
    # Any setting may be on or off.
    statuses = {budget_words.status_of(cell) for cell in cells if cell.lower() != "off"}
    return "status" if None not in statuses and Status.STOPPED in statuses else None


def could_hold(key: str, column: pa.Array) -> bool:
    """Whether a column of unknown purpose is of the right kind for a key, or says nothing."""
    if column.null_count == len(column):
        return True
    if key == "budget_type":
        cells = values.identities(column).drop_null().to_pylist()
        return any(map(budget_words.limit_of, cells))
    if key in _WORDS:
        return True
    for pattern in _stand_ins(key):
        if (values.matching(column, pattern) | values.flags(column.is_null())).all():
            return True
    if key in SPAN_KEYS:
        return not values.is_text(column) or bool(values.matching(column, r"\d").any())
    return any_number(column)
