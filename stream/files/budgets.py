"""The budgets table: a row for each resource, and a column for each of its keys."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.model.resource import KEYS
from shadowprice.algos.model.span import SPAN_KEYS
from shadowprice.stream.files import discovery
from shadowprice.stream.tables import headers, values
from shadowprice.stream.tables.chunks import ChunkedTable
from shadowprice.stream.tables.dialect import Dialect
from shadowprice.stream.tables.numbers import Numbers
from shadowprice.stream.tables.times import Times

Budget = tuple[str, str, dict[str, Any]]  # place, name and keys, as `parse_resource` takes them

_COLUMNS = ("resource", *KEYS)
_WORDS = ("resource", "pacing", "paused", "overrun")
_ENDS = {"end_date": "last_day", "end_time": "end", "end_at": "end"}
_END_OR_LAST_DAY = ". last_day includes that day, and end leaves it out"
_TOTALS = ("total", "totals", "sum", "grand_total")


def read_budgets(
    path: str | os.PathLike[str], dialect: Dialect | None = None, edits: bool = False
) -> list[Budget]:
    """The resources of a table, in order. Empty cells are left out. `edits` need no budget."""
    dialect = dataclasses.replace(dialect or Dialect(), format=None)
    budgets = list[Budget]()
    with contextlib.ExitStack() as stack:
        for part in discovery.find_parts(Path(path), os.fspath(path), dialect, _COLUMNS, stack):
            with (
                discovery.open_table(part, dialect, _COLUMNS) as chunked,
                values.columns_of(chunked.name),
            ):
                budgets += _budgets(
                    chunked, dialect, ["resource"] if edits else ["resource", "budget"]
                )
    places: dict[str, str] = {}
    for place, name, _ in budgets:
        if name in places:
            raise InputError(
                f"{place}: resource {name!r} is listed twice (first at {places[name]}); "
                "keep one row for it"
            )
        places[name] = place
    _refuse_total(budgets)
    return budgets


def _budgets(chunked: ChunkedTable, dialect: Dialect, needed: list[str]) -> Iterator[Budget]:
    found = _find_columns(chunked, dialect, needed)
    numbers = Numbers(dialect.decimal, chunked.point_is_usual)
    times = Times(dialect)
    for chunk in chunked.chunks(list(found.values())):
        fail = values.failing(chunk.place)
        columns = {key: chunk.columns[at] for key, at in found.items()}
        numbers.learn(column for key, column in columns.items() if key not in (*SPAN_KEYS, *_WORDS))
        for key in columns.keys() & SPAN_KEYS:
            times.learn(columns[key])
        parsed: dict[str, list[Any]] = {}
        for key, column in columns.items():
            if key in _WORDS:
                parsed[key] = _words(column, key, fail)
            elif key in SPAN_KEYS:
                parsed[key] = times.read_dates(column, key, fail)
            else:
                floats = numbers.read(column, key, fail).tolist()
                parsed[key] = [None if math.isnan(value) else value for value in floats]
        for row, cells_of_row in enumerate(zip(*parsed.values(), strict=True)):
            keys = {k: it for k, it in zip(parsed, cells_of_row, strict=True) if it is not None}
            if not keys:
                continue
            if (name := keys.pop("resource", None)) is None:
                fail(row, "resource is empty; name it, or delete the row")
            if "budget" in needed and "budget" not in keys:
                fail(row, f"the budget of {name!r} is empty; give a number, or inf for no limit")
            yield chunk.place(row), name, keys


def _find_columns(chunked: ChunkedTable, dialect: Dialect, needed: list[str]) -> dict[str, int]:
    name = chunked.name
    header = chunked.header
    found = headers.locate(name, header, _COLUMNS, dialect.columns)
    others = headers.unused(header, found.values())
    absent = [x for x in _COLUMNS if x not in found]
    if found.keys() & {"end", "last_day"}:
        absent = [key for key in absent if key not in ("end", "last_day")]
    matches = headers.likely(others, absent)
    if lacking := [x for x in _COLUMNS if x not in found and x in (*needed, *dialect.columns)]:
        raise headers.missing(name, header, lacking, matches, dialect.columns)
    for other in others:
        # To pass over these would lift a limit that the user plainly meant.
        meant = _ENDS.get(headers.normalised(other))
        near = [key for key in absent if key == meant or headers.misspelt(other, key)]
        if near:
            fault = (
                f"{name}: column {other!r} would be ignored; did you mean {near[0]!r}? "
                f"If not, rename or remove it{_END_OR_LAST_DAY * (meant == 'last_day')}"
            )
            raise headers.MissingColumns([fault], headers.flags(matches | {near[0]: other}))
    dialect.warnings.add(*headers.ignored(name, others, absent))
    return found


def _words(column: pa.Array, key: str, fail: values.Fail) -> list[Any]:
    if key == "paused":
        return [None if math.isnan(x) else bool(x) for x in values.truths(column, key, fail)]
    text = values.checked_names(column, key).to_pylist()
    return list(text) if key == "resource" else [word and word.lower() for word in text]


def _refuse_total(budgets: list[Budget]) -> None:
    if len(budgets) < 3 or headers.normalised(budgets[-1][1]).rstrip(":") not in _TOTALS:
        return
    *others, total = (keys.get("budget", math.nan) for _, _, keys in budgets)
    if any(math.isclose(total, sum(some)) for some in (others, filter(math.isfinite, others))):
        place, name, _ = budgets[-1]
        raise InputError(
            f"{place}: {name!r} looks like the sum of the rows above; delete it, "
            "or move it up if it is a resource"
        )
