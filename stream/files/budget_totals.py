"""Tell the rows of a budget table that only add the others up."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from shadowprice.algos.base.arrays import Flags
from shadowprice.algos.model.resource import LIMITS
from shadowprice.stream.files.budget_words import NO_VALUE, PERHAPS_TOTAL, SURELY_TOTAL
from shadowprice.stream.tables import values
from shadowprice.stream.tables.chunks import Chunk
from shadowprice.stream.tables.schema import MICROS

_SUMMED = (*LIMITS, "floor", *MICROS)


def without_labelled(chunk: Chunk, resource: int | None) -> tuple[Chunk, list[str]]:
    """The chunk less its rows like `Total: Account`, and their labels. Their cells go unread.

    The label is in the column of the resources or in the first one. In a row that names no
    resource, it may be in any.
    """
    names = chunk.columns[resource or 0]
    nameless = values.flags(names.is_null()) | values.matching(names, NO_VALUE)
    labels: dict[int, str] = {}  # by row
    for at, column in chunk.columns.items():
        if at in (0, resource):
            labels = _cells(column, values.matching(column, SURELY_TOTAL)) | labels
        if nameless.any():
            labelled = values.matching(column, SURELY_TOTAL) | values.matching(
                column, PERHAPS_TOTAL
            )
            labels = _cells(column, labelled & nameless) | labels
    if not labels:
        return chunk, []
    kept = np.setdiff1d(np.arange(len(names)), list(labels))
    columns = {at: column.take(kept) for at, column in chunk.columns.items()}
    rest = Chunk(columns, lambda row: chunk.place(int(kept[row])), chunk.done)
    return rest, [labels[row] for row in sorted(labels)]


def _cells(column: pa.Array, chosen: Flags) -> dict[int, str]:
    return {row: column[row].as_py() for row in np.flatnonzero(chosen).tolist()}


def is_sum(row: Mapping[str, Any], others: Sequence[Mapping[str, Any]]) -> bool:
    """Whether a row is called `Total` or nothing, and each of its amounts is the others' sum."""
    name = row.get("resource")
    if name is not None and not re.match(PERHAPS_TOTAL, name):
        return False
    amounts = {key: row[key] for key in _SUMMED if isinstance(row.get(key), float)}
    if not amounts:
        return name is not None and row.keys() == {"resource"} and bool(others)
    # A resource that is called `total` and has no limit is a way to count.
    if len(others) < 2 or not all(map(math.isfinite, amounts.values())):
        return False
    return all(
        math.isclose(total, _finite_sum(other.get(key) for other in others))
        for key, total in amounts.items()
    )


def _finite_sum(cells: Iterable[object]) -> float:
    return sum(cell for cell in cells if isinstance(cell, float) and math.isfinite(cell))
