"""The budgets table: a row for each resource, and a column for each of its keys."""

import contextlib
import dataclasses
import itertools
import math
import os
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from shadowprice.algos.base.errors import InputError
from shadowprice.stream.files import budget_totals, budget_words, discovery
from shadowprice.stream.files.budget_cells import DASH, OPEN, CellReader, read_statuses
from shadowprice.stream.files.budget_columns import PERIOD_CAPS, WANTED, Columns, find_columns
from shadowprice.stream.files.budget_notes import Notes, unit_warnings
from shadowprice.stream.files.budget_words import Status
from shadowprice.stream.tables import headers, values
from shadowprice.stream.tables.chunks import Chunk, ChunkedTable
from shadowprice.stream.tables.dialect import MERGED, Dialect
from shadowprice.stream.tables.schema import MICROS


class Budget(NamedTuple):
    """A row, as `parse_resource` takes it."""

    place: str
    name: str
    keys: dict[str, Any]


class _Row(NamedTuple):
    place: str
    cells: dict[str, Any]  # by our name of their column
    statuses: set[Status]


def read_budgets(
    path: str | os.PathLike[str], dialect: Dialect | None = None, edits: bool = False
) -> list[Budget]:
    """The resources of a table, in order. Empty cells are left out. `edits` need no budget."""
    dialect = dataclasses.replace(dialect or Dialect(), format=None, mark_merged=True)
    budgets = list[Budget]()
    with contextlib.ExitStack() as stack:
        for part in discovery.find_parts(Path(path), os.fspath(path), dialect, WANTED, stack):
            with (
                discovery.open_table(part, dialect, WANTED) as table,
                values.columns_of(table.name),
            ):
                budgets += _Reader(table, dialect, edits).read()
    places: dict[str, str] = {}
    for place, name, _ in budgets:
        if name in places:
            raise InputError(
                f"{place}: resource {name!r} is listed twice (first at {places[name]}); "
                "keep one row for it"
            )
        places[name] = place
    return budgets


class _Reader:
    """Reads one table, once."""

    def __init__(self, table: ChunkedTable, dialect: Dialect, edits: bool) -> None:
        self._table = table
        self._dialect = dialect
        self._edits = edits
        self._notes = Notes()
        self._cells = CellReader(dialect, table.point_is_usual)
        self._chunks = table.chunks(range(len(table.header)))
        self._peeked: list[Chunk] = []
        self._budget_names: dict[str, str] = {}  # and the first place of each

    def read(self) -> list[Budget]:
        with contextlib.closing(self._chunks):
            columns = find_columns(self._table, self._dialect, self._edits, self._sample)
            chunks = itertools.chain(self._peeked, self._chunks)
            rows = [row for chunk in chunks for row in self._rows(chunk, columns)]
        for end in (-1, 0):
            others = [row.cells for row in rows if row is not rows[end]]
            if rows and budget_totals.is_sum(rows[end].cells, others):
                self._notes.totals.append(rows.pop(end).cells.get("resource", "(no name)"))
        budgets = []
        for row in rows:
            budget = self._budget(row, columns)
            edits_nothing = not budget.keys and DASH in row.cells.values()
            if not edits_nothing:
                budgets.append(budget)
        self._dialect.warnings.add(
            *unit_warnings(self._table, columns), *self._notes.warnings(self._table, columns)
        )
        return budgets

    def _sample(self, position: int) -> pa.Array:
        self._peeked = self._peeked or list(itertools.islice(self._chunks, 1))
        if not self._peeked:
            return pa.nulls(0)
        chunk, _ = budget_totals.without_labelled(self._peeked[0], None)
        return chunk.columns[position]

    def _rows(self, chunk: Chunk, columns: Columns) -> Iterator[_Row]:
        chunk, labels = budget_totals.without_labelled(chunk, columns.keys["resource"])
        self._notes.totals += labels
        fail = values.failing(chunk.place)
        header = self._table.header
        for at in (*columns.keys.values(), *columns.statuses):
            _refuse_merged(header[at], chunk.columns[at], fail)
        if columns.budget_name is not None:
            self._refuse_shared(chunk, columns.budget_name)
        cells = self._cells.read({key: chunk.columns[at] for key, at in columns.keys.items()}, fail)
        statuses = [read_statuses(header[at], chunk.columns[at], fail) for at in columns.statuses]
        for row, own in enumerate(cells):
            if any(cell is not DASH for cell in own.values()):
                said = (column[row] for column in statuses)
                yield _Row(chunk.place(row), own, {status for status in said if status})

    def _refuse_shared(self, chunk: Chunk, position: int) -> None:
        """A report repeats a shared budget in full on the row of each of its campaigns."""
        header = self._table.header[position]
        _refuse_merged(header, chunk.columns[position], values.failing(chunk.place))
        names = values.identities(chunk.columns[position])
        named = values.flags(names.is_valid()) & ~values.matching(names, budget_words.NO_VALUE)
        for row in np.flatnonzero(named).tolist():
            name = names[row].as_py()
            place = chunk.place(row)
            if (first := self._budget_names.setdefault(name, place)) != place:
                raise InputError(
                    f"{place}: shares the budget {name!r} with {first}, and each would spend all "
                    "of it; list it once, as a resource that the options of both use, or "
                    + headers.how_to_ignore(header)
                )

    def _budget(self, row: _Row, columns: Columns) -> Budget:
        keys: dict[str, Any] = {}
        for column, cell in row.cells.items():
            _put(row.place, keys, MICROS.get(column, column), cell)
        if (name := keys.pop("resource", None)) is None:
            raise InputError(f"{row.place}: resource is empty; name it, or delete the row")
        if "budget_type" in columns.keys:
            _apply_type(row.place, keys, self._table.header[columns.keys["budget_type"]])
        if not self._edits:
            self._complete_limits(row.place, name, keys, columns)
        keys = self._without_stand_ins(keys)
        if row.statuses:
            waits = Status.WAITING in row.statuses and not keys.get("start")
            stopped = waits or Status.STOPPED in row.statuses
            keys["paused"] = stopped or keys.get("paused", False)
            if stopped:
                self._notes.paused.append(name)
        return Budget(row.place, name, keys)

    def _complete_limits(
        self, place: str, name: str, keys: dict[str, Any], columns: Columns
    ) -> None:
        """A cap may stand in for the budget, but a gap under plain `Budget` is likely a slip."""
        at = columns.keys.get("budget")
        header = "" if at is None else headers.normalised(self._table.header[at])
        may_be_empty = header != "budget" or "budget_type" in columns.keys
        if "budget" not in keys and not (may_be_empty and keys.keys() & PERIOD_CAPS):
            raise InputError(
                f"{place}: the budget of {name!r} is empty; give a number, or inf for no limit"
            )
        if keys.get("budget", DASH) is DASH:
            keys["budget"] = math.inf
            capped = any(isinstance(keys.get(cap), float) for cap in PERIOD_CAPS)
            (self._notes.only_capped if capped else self._notes.unlimited).append(name)

    def _without_stand_ins(self, keys: dict[str, Any]) -> dict[str, Any]:
        plain = {key: cell for key, cell in keys.items() if cell is not DASH and cell is not OPEN}
        if self._edits and OPEN in (keys.get("end"), keys.get("last_day")):
            return {"last_day": date.max} | plain  # which is how an edit takes an end away
        return plain


def _refuse_merged(header: str, column: pa.Array, fail: values.Fail) -> None:
    for row in np.flatnonzero(values.matching(column, f"^{MERGED}")).tolist():
        cells = column[row].as_py().removeprefix(MERGED)
        fail(
            row,
            f"{header} is in the merged cells {cells}, which may mean each or all together; "
            "unmerge them, and give each row its own value",
        )


def _apply_type(place: str, keys: dict[str, Any], header: str) -> None:
    """Move the budget to the key that its type names, as `Daily` does `daily_cap`."""
    kind = keys.pop("budget_type", "")
    if "budget" not in keys or keys["budget"] is DASH:
        return
    limit = budget_words.limit_of(kind)
    if limit is None and keys["budget"] < math.inf:
        raise InputError(
            f"{place}: {header} {kind!r} does not tell the budget's period; write daily, weekly, "
            f"monthly or lifetime, or {headers.how_to_ignore(header)}"
        )
    _put(place, keys, limit or "budget", keys.pop("budget"))


def _put(place: str, keys: dict[str, Any], key: str, cell: object) -> None:
    if keys.get(key, DASH) is DASH:
        keys[key] = cell
    elif cell is not DASH and cell != keys[key]:
        raise InputError(f"{place}: {key} is given as {keys[key]:g} and as {cell:g}; keep one")
