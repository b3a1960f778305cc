"""Which of a log's columns holds what: the long form, or a column for each resource."""

from collections.abc import Collection
from typing import NamedTuple

from shadowprice.algos.base import validation
from shadowprice.algos.base.batch import UNKNOWN
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.model.resource import KEYS, LIMITS
from shadowprice.stream.tables import headers
from shadowprice.stream.tables.chunks import ChunkedTable
from shadowprice.stream.tables.dialect import Dialect
from shadowprice.stream.tables.resource_index import ResourceIndex

_NEEDED = ("request", "option", "reward")
_LONG = ("resource", "amount")
_EXTRA = ("user", "served")
OPTIONAL = ("time", *_EXTRA)
COLUMNS = (*_NEEDED, *_LONG, *OPTIONAL)
_WIDE_COLUMNS = (*_NEEDED, *OPTIONAL)
# The columns of a budget table that give a key in millionths.
MICROS = {f"{key}_micros": key for key in (*LIMITS, "floor")}
# All that may stand on the left of --column, besides a resource.
_NAMES = (*COLUMNS, *KEYS, *MICROS, "budget_type", "status", "ignore")


class Layout(NamedTuple):
    """Positions in a table's header."""

    columns: dict[str, int]  # with `resource` and `amount` only in the long form
    resources: dict[int, str]  # in the wide form, the resource that each other column may be


def find_layout(chunked: ChunkedTable, dialect: Dialect, lookup: ResourceIndex) -> Layout:
    """A log is wide if it is said to be, or if it lacks the long columns and names a resource."""
    wanted = _WIDE_COLUMNS if dialect.wide else COLUMNS
    columns = headers.locate(chunked.name, chunked.header, wanted, dialect.columns)
    others = {}
    if not columns.keys() & _LONG:
        for ours in _EXTRA:
            # A resource may be called `user`, and then that column is its own.
            if lookup.find(ours) != UNKNOWN and ours not in dialect.columns:
                columns.pop(ours, None)
        others = _other_columns(chunked, columns.values(), dialect, lookup)
    known = {at: other for at, other in others.items() if lookup.find(other) != UNKNOWN}
    wide = dialect.wide or bool(known)
    absent = [ours for ours in (_WIDE_COLUMNS if wide else COLUMNS) if ours not in columns]
    _require_columns(chunked, dialect, absent, used=[*columns.values(), *known])
    if not wide:
        _refuse_unknown_renamings(dialect, lookup)
        return Layout(columns, {})
    _refuse_double_meanings(chunked, columns.values(), known.values(), lookup)
    # Once every resource has its column, no other column can be a misspelling of one.
    complete = lookup.unknown != "add" and 0 < len(set(known.values())) == len(lookup.index)
    return Layout(columns, known if complete else others)


def _require_columns(
    chunked: ChunkedTable, dialect: Dialect, absent: list[str], used: Collection[int]
) -> None:
    # A history shares the options of its log, and has no use for `served`.
    asked = {*_NEEDED, *_LONG, *dialect.columns} - {"served"}
    lacking = [ours for ours in absent if ours in asked]
    if not lacking:
        return
    matches = headers.likely(headers.unused(chunked.header, used), absent)
    cure = ""
    if set(_LONG) <= set(lacking):
        cure = "; if there is a column for each resource, say --wide"
    raise headers.missing(chunked.name, chunked.header, lacking, matches, dialect.columns, cure)


def _refuse_unknown_renamings(dialect: Dialect, lookup: ResourceIndex) -> None:
    for ours in dialect.columns:
        if ours not in _NAMES and lookup.find(ours) == UNKNOWN:
            raise validation.unknown("--column", "column", ours, _NAMES)


def _refuse_double_meanings(
    chunked: ChunkedTable, own: Collection[int], found: Collection[str], lookup: ResourceIndex
) -> None:
    """One of the log's `own` columns may not name a resource, unless that was `found` elsewhere."""
    for name in (chunked.header[at] for at in own):
        if lookup.find(name) != UNKNOWN and name not in found:
            raise InputError(
                f"{chunked.name}: {name!r} is both a resource and one of the log's own columns; "
                "rename the resource, or use `resource` and `amount` columns"
            )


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
