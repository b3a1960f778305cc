"""Which of a log's columns holds what: the long form, or a column for each resource."""

import re
from collections.abc import Collection
from typing import NamedTuple

from shadowprice.algos import fields
from shadowprice.algos.batch import UNKNOWN
from shadowprice.algos.errors import InputError
from shadowprice.algos.resource import KEYS
from shadowprice.stream import headers
from shadowprice.stream.dialect import Dialect
from shadowprice.stream.lookup import Lookup
from shadowprice.stream.sheets import Sheet

COLUMNS = ("request", "option", "reward", "resource", "amount", "time")
_LONG = ("resource", "amount")
_ROW_LABELS = re.compile(r"|Unnamed: \d+|__index_level_\d+__")  # how pandas saves its index


class Layout(NamedTuple):
    """Positions in a sheet's header."""

    columns: dict[str, int]  # with `resource` and `amount` only in the long form
    resources: dict[int, str]  # in the wide form, the resource that each other column may be


def find_layout(sheet: Sheet, dialect: Dialect, lookup: Lookup) -> Layout:
    """A log is wide if it is said to be, or if it lacks the long columns and names a resource."""
    name, header = sheet.name, sheet.header
    wanted = [column for column in COLUMNS if not (dialect.wide and column in _LONG)]
    columns = headers.locate(name, header, wanted, dialect.columns)
    for column in ("request", "option", "reward"):
        if column not in columns:
            raise headers.missing(name, header, column)
    absent = [column for column in _LONG if column not in columns]
    if not absent:
        for ours in dialect.columns:
            if ours not in (*COLUMNS, *KEYS) and lookup.find(ours) == UNKNOWN:
                raise fields.unknown("--column", "column", ours, (*COLUMNS, *KEYS))
        return Layout(columns, {})
    others = _other_columns(sheet, columns.values(), dialect, lookup)
    known = {at: other for at, other in others.items() if lookup.find(other) != UNKNOWN}
    if not dialect.wide and (len(absent) == 1 or not known):
        cure = "; if there is a column for each resource, say --wide"
        raise headers.missing(name, header, absent[0], cure)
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
    sheet: Sheet, taken: Collection[int], dialect: Dialect, lookup: Lookup
) -> dict[int, str]:
    renamed = {headers.plain(theirs): ours for ours, theirs in dialect.columns.items()}
    others = {
        at: renamed.get(headers.plain(name), name) if renamed else name
        for at, name in enumerate(sheet.header)
        if at not in taken and not _ROW_LABELS.fullmatch(name)
    }
    if unmatched := [at for at, name in others.items() if lookup.find(name) == UNKNOWN]:
        spellings: dict[str, list[str]] = {}
        for name in lookup.index:
            spellings.setdefault(headers.plain(name), []).append(name)
        for at in unmatched:
            if len(alike := spellings.get(headers.plain(others[at]), [])) == 1:
                others[at] = alike[0]
    return others
