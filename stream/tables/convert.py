"""One table in memory as requests, and requests as a table."""

from collections.abc import Mapping, Sequence
from datetime import tzinfo
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shadowprice.algos.base.arrays import Ints
from shadowprice.algos.base.batch import UNKNOWN, ranges
from shadowprice.algos.base.errors import InputError
from shadowprice.stream.base.named_batch import NamedBatch
from shadowprice.stream.tables.chunks import as_arrow, memory_table, whole_chunk
from shadowprice.stream.tables.dialect import Dialect
from shadowprice.stream.tables.duplicates import not_adjacent
from shadowprice.stream.tables.grouping import group
from shadowprice.stream.tables.resource_index import ResourceIndex, Unknown
from shadowprice.stream.tables.row_reader import RowReader
from shadowprice.stream.tables.rows import codes_of
from shadowprice.stream.tables.values import failing

_AS_IT_IS = Dialect()


class BadRequest(NamedTuple):
    """A request of a message that cannot be decided."""

    row: int  # its first
    request: str | None
    cause: str


class Split(NamedTuple):
    """A message's requests. Rows count from zero."""

    good: NamedBatch
    first_rows: Ints  # of the good ones
    bad: list[BadRequest]


def table_requests(
    table: Any,
    index: Mapping[str, int],
    dialect: Dialect = _AS_IT_IS,
    place: str = "the table",
    unknown: Unknown = "error",
    begins: bool = False,
) -> NamedBatch:
    """The requests of a pandas, Polars or Arrow table. Any fault is an InputError.

    If the table `begins` a stream, numbers that may be dates are refused as they are in a log.
    Later ones pass, since a clock that began at zero runs through them.
    """
    table = as_arrow(table, place)
    lookup = ResourceIndex(index, unknown)
    reader = RowReader(memory_table(table, place), dialect, lookup, whole=begins)
    chunk = whole_chunk(table, place, reader.positions)
    rows, _ = reader.read(chunk, failing(chunk.place))
    if dialect.regroup:
        rows = rows.take(rows.request_order())
    requests, starts = group(rows, lookup, failing(rows.place))
    # Codes go by first appearance, so they count up until an id comes again.
    codes = codes_of(requests.ids.dictionary_encode())
    if len(repeats := np.flatnonzero(codes != np.arange(len(codes)))):
        again = repeats[0]
        here = rows.place(starts[again])
        first = rows.place(starts[codes[again]])
        raise not_adjacent(here, requests.ids[again].as_py(), first)
    return requests


def split_bad(table: pa.Table, index: Mapping[str, int], zone: tzinfo) -> Split:
    """Part a message's good requests from its bad ones.

    As in JSON, a resource may be unknown, an id may come again, and a time that is a number is in
    seconds. A table that is wrong as a whole raises InputError.
    """
    place = "the message"
    lookup = ResourceIndex(index, "skip")
    try:
        table.validate(full=True)  # Arrow trusts the offsets that it reads
        chunked = memory_table(table, place)
    except (pa.ArrowException, UnicodeDecodeError) as error:
        raise InputError(f"{place}: damaged Arrow data ({error})") from None
    reader = RowReader(chunked, Dialect(zone=zone, epoch="s"), lookup)
    causes: dict[int, str] = {}

    def note(row: int, cause: str) -> None:
        causes.setdefault(row, cause)

    rows, moved = reader.read(whole_chunk(table, place, reader.positions), note)
    origin = np.arange(rows.size) if moved is None else moved
    requests, starts = group(rows, lookup, lambda row, cause: note(int(origin[row]), cause))
    first_rows = origin[starts[:-1]]
    if not causes:
        return Split(requests, first_rows, [])
    good = np.ones(len(first_rows), np.bool_)
    bad = []
    for row, cause in sorted(causes.items()):
        at = int(np.searchsorted(origin, row))
        if at == len(origin) or origin[at] != row:  # it held nothing but the bad cell
            bad.append(BadRequest(row, None, cause))
            continue
        request = int(np.searchsorted(starts, at, "right")) - 1
        if good[request]:
            good[request] = False
            bad.append(BadRequest(int(first_rows[request]), requests.ids[request].as_py(), cause))
    return Split(requests.take(np.flatnonzero(good)), first_rows[good], bad)


def requests_table(requests: NamedBatch, names: pa.Array | Sequence[str]) -> pa.Table:
    """The log's columns, given the resources' names by position.

    `time` and `user` are there if the requests have them.
    Names go in dictionaries of just those used. For a smaller table, slice the requests.
    """
    batch = requests.batch.compact()
    offered = np.diff(batch.option_start)
    used = np.diff(batch.use_start)
    # A request with no options takes one row, and so does an option with no uses.
    option = _padded(batch.option_start[:-1], offered)
    request = np.repeat(np.arange(batch.size), np.maximum(offered, 1))
    uses = np.append(used, 0)[option]
    use = _padded(batch.use_start[option], uses)
    rows_of_option = np.maximum(uses, 1)
    option = np.repeat(option, rows_of_option)
    request = np.repeat(request, rows_of_option)
    options = pa.array(option, mask=option < 0)
    amounts = pa.array(use, mask=use < 0)
    first = requests.batch.option_start[0]
    columns = {
        "request": _encoded(request, requests.ids),
        "option": _option_names(requests.options.slice(first, len(batch.reward)).take(options)),
        "reward": pa.array(batch.reward).take(options),
        "resource": _used_names(pa.array(batch.resource).take(amounts), names),
        "amount": pa.array(batch.amount).take(amounts),
    }
    if not (untimed := np.isnan(batch.time)).all():
        micros = np.round(np.nan_to_num(batch.time) * 1e6).astype(np.int64)
        columns["time"] = pa.array(micros, pa.timestamp("us", "UTC"), mask=untimed).take(request)
    if requests.users is not None:
        users = requests.users.dictionary_encode()
        columns["user"] = _encoded(users.indices.take(request), users.dictionary)
    return pa.table(columns)


def _padded(begins: Ints, counts: Ints) -> Ints:
    """The positions in each run, with -1 for a run that is empty."""
    firsts = np.where(counts > 0, begins, -1)
    return ranges(firsts, firsts + np.maximum(counts, 1))


def _option_names(options: pa.Array) -> pa.DictionaryArray:
    if pa.types.is_dictionary(options.type):
        return _used_names(options.indices, options.dictionary)
    encoded = options.dictionary_encode()
    return _encoded(encoded.indices, encoded.dictionary)


def _used_names(positions: pa.Array, names: pa.Array | Sequence[str]) -> pa.DictionaryArray:
    encoded = positions.dictionary_encode()
    if isinstance(names, pa.Array):
        return _encoded(encoded.indices, names.take(encoded.dictionary))
    if UNKNOWN in (used := encoded.dictionary.to_pylist()):
        raise IndexError("an unknown resource has no name to write")
    return _encoded(encoded.indices, pa.array([names[at] for at in used], pa.string()))


def _encoded(codes: pa.Array | Ints, names: pa.Array) -> pa.DictionaryArray:
    narrow = pc.cast(codes, pa.int16() if len(names) < 2**15 else pa.int32())
    return pa.DictionaryArray.from_arrays(narrow, names)
