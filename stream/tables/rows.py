"""A log's rows as flat arrays: the form that every table takes on its way to a batch."""

import bisect
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shadowprice.algos.base.arrays import Flags, Floats, Indices, Ints
from shadowprice.stream.tables.chunks import CHUNK_ROWS, Place
from shadowprice.stream.tables.values import extends, flags

NO_RESOURCE = -2


class Rows(NamedTuple):
    """A row for each request, option and resource. Empty numbers are NaN."""

    request: pa.Array  # strings
    option: pa.DictionaryArray  # with no repeats in the dictionary
    reward: Floats
    resource: Indices  # a position, UNKNOWN or NO_RESOURCE
    amount: Floats
    time: Floats
    place: Place
    user: pa.Array | None = None  # strings
    served: Flags | None = None

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.reward)

    def slice(self, begin: int, end: int) -> "Rows":
        """A view of some adjacent rows."""
        place = self.place
        return self._mapped(lambda column: column[begin:end], lambda row: place(begin + row))

    def take(self, rows: Ints) -> "Rows":
        """A copy of these rows, in this order."""
        place = self.place
        return self._mapped(lambda column: column.take(rows), lambda row: place(int(rows[row])))

    def _mapped(self, change: Callable[[Any], Any], place: Place) -> "Rows":
        columns = (x if x is None or x is self.place else change(x) for x in self)
        return Rows._make(columns)._replace(place=place)

    def request_order(self) -> Ints:
        """The order that has each request's rows together, where its first one was."""
        return np.argsort(codes_of(self.request.dictionary_encode()), kind="stable")


def _join(parts: Sequence[Rows]) -> Rows:
    """The rows of one or more parts, one after another."""
    if len(parts) == 1:
        return parts[0]
    begins = [0, *accumulate(part.size for part in parts)]
    places = [part.place for part in parts]

    def place(row: int) -> str:
        part = bisect.bisect_right(begins, row) - 1
        return places[part](row - begins[part])

    marks = [part.served for part in parts if part.served is not None]
    users = None
    if any(part.user is not None for part in parts):  # one file of a folder may lack the column
        each = (pa.nulls(x.size, pa.string()) if x.user is None else x.user for x in parts)
        users = pa.concat_arrays(each)
    return Rows(
        request=pa.concat_arrays([part.request for part in parts]),
        option=pa.concat_arrays([part.option for part in parts]),
        reward=np.concatenate([part.reward for part in parts]),
        resource=np.concatenate([part.resource for part in parts]),
        amount=np.concatenate([part.amount for part in parts]),
        time=np.concatenate([part.time for part in parts]),
        place=place,
        user=users,
        served=np.concatenate(marks) if marks else None,
    )


def codes_of(column: pa.DictionaryArray) -> Indices:
    """Each cell's position in the dictionary, or -1 where it is empty."""
    indices = column.indices
    codes: Indices = (indices.fill_null(-1) if indices.null_count else indices).to_numpy()
    return codes


def run_starts(ids: pa.Array) -> Ints:
    """Where each run of equal ids begins, and where the last one ends."""
    ids = ids.fill_null("") if ids.null_count else ids
    changes = np.ones(len(ids) + 1, np.bool_)
    if len(ids) > 1:
        changes[1:-1] = flags(pc.not_equal(ids[1:], ids[:-1]))
    return np.flatnonzero(changes)


def regroup(chunks: Iterable[tuple[Rows, float]]) -> Iterator[tuple[Rows, float]]:
    """Load all chunks, and give them again with each request's rows together."""
    if loaded := [rows for rows, _ in chunks]:
        # One array of strings holds 2 GB at most, and the whole log's ids may take more.
        whole = _join(
            [rows._replace(request=rows.request.cast(pa.large_string())) for rows in loaded]
        )
        del loaded
        order = whole.request_order()
        for begin in range(0, whole.size, CHUNK_ROWS):
            rows = whole.take(order[begin : begin + CHUNK_ROWS])
            rows = rows._replace(request=rows.request.cast(pa.string()))
            yield rows, (begin + rows.size) / whole.size


def whole_requests(
    chunks: Iterable[tuple[Rows, float]], check: Callable[[Rows], object]
) -> Iterator[tuple[Rows, float]]:
    """The same rows and shares done, cut only between requests.

    A request that outlasts a chunk goes to `check`, so a log with a single id is never all loaded.
    """
    held = None
    held_done = 0.0
    for rows, done in chunks:
        if held is not None and rows.size:
            carried = _leading(rows.request, held.request[-1])
            if carried:
                held = _continued(held, rows.slice(0, carried))
                rows = rows.slice(carried, rows.size)
            if rows.size:
                yield held, held_done
            else:
                check(held)
        if rows.size:
            held = rows
            held_done = done
    if held is not None:
        yield held, held_done


def _leading(ids: pa.Array, last: pa.Scalar) -> int:
    """How many ids at the start equal `last`."""
    for some in (ids[:256], ids):
        if len(others := np.flatnonzero(~flags(pc.equal(some, last)))):
            return int(others[0])
    return len(ids)


def _continued(rows: Rows, more: Rows) -> Rows:
    """Join a few rows to many, without merging two large dictionaries."""
    dictionary = more.option.dictionary
    if extends(dictionary, rows.option.dictionary):
        option = pa.DictionaryArray.from_arrays(rows.option.indices, dictionary, safe=False)
        return _join([rows._replace(option=option), more])
    return _join([rows, more._replace(option=more.option.dictionary_decode().dictionary_encode())])
