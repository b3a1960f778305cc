"""A sheet's merged cells. The file has their value only in the first of them."""

import re
from collections.abc import Iterable, Iterator
from typing import IO, NamedTuple

from openpyxl.utils.cell import column_index_from_string

from shadowprice.stream.base.unpack import pieces
from shadowprice.stream.tables.dialect import MERGED

_MERGE = re.compile(rb"""mergeCell\s+ref=["'](([A-Z]{1,3})(\d{1,7}):([A-Z]{1,3})(\d{1,7}))["']""")
_OVERLAP_BYTES = 200


class Merge(NamedTuple):
    """Rows count from 1, as in a sheet, and columns from 0."""

    rows: range
    columns: range
    name: str  # as in B2:B4


def find_merges(sheet_xml: IO[bytes]) -> set[Merge]:
    """openpyxl tells them only if it loads the whole sheet into memory."""
    merges = set()
    tail = b""
    for piece in pieces(sheet_xml):
        for found in _MERGE.finditer(tail + piece):
            name, left, top, right, bottom = (part.decode() for part in found.groups())
            columns = range(column_index_from_string(left) - 1, column_index_from_string(right))
            merges.add(Merge(range(int(top), int(bottom) + 1), columns, name))
        tail = piece[-_OVERLAP_BYTES:]
    return merges


def unmerged(
    rows: Iterable[list[str]], merges: Iterable[Merge], width: int, mark: bool
) -> Iterator[list[str]]:
    """The rows with each merged value repeated downward, or with a `mark` in the covered cells."""
    starting: dict[int, list[Merge]] = {}
    for merge in merges:
        if merge.columns.start < width:
            starting.setdefault(merge.rows.start, []).append(merge)
    reaching: dict[Merge, str] = {}  # those that cover this row, with their values
    for number, row in enumerate(rows, 1):
        row.extend("" for _ in range(len(row), width))
        reaching = {merge: value for merge, value in reaching.items() if number in merge.rows}
        for merge in starting.get(number, ()):
            if value := row[merge.columns.start]:
                reaching[merge] = value
        for merge, value in reaching.items():
            if mark:
                for column in range(merge.columns.start, min(merge.columns.stop, width)):
                    row[column] = row[column] or f"{MERGED}{merge.name}"
            else:
                row[merge.columns.start] = value
        yield row
