"""Which of a log's columns holds what: the long form, or a column for each resource."""

from collections.abc import Collection
from typing import NamedTuple

from shadowprice.algos.base import validation
from shadowprice.algos.base.batch import UNKNOWN
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.model.resource import KEYS
from shadowprice.stream.tables import headers
from shadowprice.stream.tables.chunks import ChunkedTable
from shadowprice.stream.tables.dialect import Dialect
from shadowprice.stream.tables.resource_index import ResourceIndex

_NEEDED = ("request", "option", "reward")
_LONG = ("resource", "amount")
_EXTRA = ("user", "served")
OPTIONAL = ("time", *_EXTRA)
COLUMNS = (*_NEEDED, *_LONG, *OPTIONAL)


class Layout(NamedTuple):
    """Positions in a table's header."""

    columns: dict[str, int]  # with `resource` and `amount` only in the long form
    resources: dict[int, str]  # in the wide form, the resource that each other column may be


def find_layout(chunked: ChunkedTable, dialect: Dialect, lookup: ResourceIndex) -> Layout:
    """A log is wide if it is said to be, or if it lacks the long columns and names a resource."""
    name = chunked.name
    header = chunked.header
    wanted = [column for column in COLUMNS if not (dialect.wide and column in _LONG)]
    columns = headers.locate(name, header, wanted, dialect.columns)
    wide = not columns.keys() & _LONG
    for ours in _EXTRA if wide else ():
        if lookup.find(ours) != UNKNOWN and ours not in dialect.columns:
            columns.pop(ours, None)
    others = _other_columns(chunked, columns.values(), dialect, lookup) if wide else {}
    known = {at: other for at, other in others.items() if lookup.find(other) != UNKNOWN}
    wide = dialect.wide or bool(known)
    absent = [ours for ours in COLUMNS if ours not in columns and not (wide and ours in _LONG)]
    # A history shares the options of its log, and has no use for `served`.
    asked = {*_NEEDED, *_LONG, *dialect.columns} - {"served"}
    if lacking := [ours for ours in absent if ours in asked]:
        matches = headers.likely(headers.unused(header, [*columns.values(), *known]), absent)
        cure = "; if there is a column for each resource, say --wide" * ({*_LONG} <= {*lacking})
        raise headers.missing(name, header, lacking, matches, dialect.columns, cure)
    if not wide:
        for ours in dialect.columns:
            if ours not in (*COLUMNS, *KEYS) and lookup.find(ours) == UNKNOWN:
                raise validation.unknown("--column", "column", ours, (*COLUMNS, *KEYS))
        return Layout(columns, {})
    for at in columns.values():
        if lookup.find(header[at]) != UNKNOWN and header[at] not in known.values():
            raise InputError(
                f"{name}: {header[at]!r} is both a resource and one of the log's own columns; "
                "rename the resource, or use `resource` and `amount` columns"
            )
    # Once every resource has its column, no other column can be a misspelling of one.
    complete = lookup.unknown != "add" and 0 < len(set(known.values())) == len(lookup.index)
    return Layout(columns, known if complete else others)


def _other_columns(
    chunked: ChunkedTable, taken: Collection[int], dialect: Dialect, lookup: ResourceIndex
) -> dict[int, str]:
    renamed = {
        headers.normalised(x): ours for ours, theirs in dialect.columns.items() for x in theirs
    }
    unused = set(headers.unused(chunked.header, taken))
    others = {
        at: renamed.get(headers.normalised(name), name) if renamed else name
        for at, name in enumerate(chunked.header)
        if at not in taken and name in unused
    }
    if unmatched := [at for at, name in others.items() if lookup.find(name) == UNKNOWN]:
        spellings: dict[str, list[str]] = {}
        for name in lookup.index:
            spellings.setdefault(headers.normalised(name), []).append(name)
        for at in unmatched:
            if len(alike := spellings.get(headers.normalised(others[at]), [])) == 1:
                others[at] = alike[0]
    return others
