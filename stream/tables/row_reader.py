"""Turn the chunks of a log's table into rows, checking each cell."""

import math

import numpy as np
import pyarrow as pa

from shadowprice.algos.base.arrays import Flags, Floats, Ints
from shadowprice.algos.base.batch import UNKNOWN
from shadowprice.stream.base.named_batch import MAX_NUMBER
from shadowprice.stream.tables import headers, values
from shadowprice.stream.tables.chunks import Chunk, ChunkedTable
from shadowprice.stream.tables.dialect import Dialect
from shadowprice.stream.tables.numbers import Numbers, any_number
from shadowprice.stream.tables.resource_index import ResourceIndex
from shadowprice.stream.tables.rows import NO_RESOURCE, Rows
from shadowprice.stream.tables.schema import find_layout
from shadowprice.stream.tables.times import Times
from shadowprice.stream.tables.values import Fail


class RowReader:
    """Reads one table, and keeps what its earlier chunks showed about numbers and dates.

    The column `served` is read only if asked for. `whole` says that the table is not a mere piece
    of a stream.
    """

    def __init__(
        self,
        chunked: ChunkedTable,
        dialect: Dialect,
        lookup: ResourceIndex,
        *,
        served: bool = False,
        whole: bool = False,
    ) -> None:
        self._table = chunked
        self._index = lookup
        self._layout = find_layout(chunked, dialect, lookup)
        self._numbers = Numbers(dialect.decimal, chunked.point_is_usual)
        self._times = Times(dialect, whole)
        self._options = values.Encoder("option")
        self._resources = values.Encoder("resource")
        self._columns = {x: at for x, at in self._layout.columns.items() if x != "served" or served}
        if served and "served" not in self._columns:
            raise headers.missing(chunked.name, chunked.header, ["served"], {}, dialect.columns)
        self.positions = [*self._columns.values(), *self._layout.resources]

    def has(self, column: str) -> bool:
        """Whether the table has one of our columns."""
        return column in self._layout.columns

    def ignored(self) -> list[str]:
        """The headers that went unused, once the table has been read."""
        resources = self._layout.resources.items()
        used = [at for at, name in resources if self._index.find(name) != UNKNOWN]
        return headers.unused(self._table.header, {*self._layout.columns.values(), *used})

    def read(self, chunk: Chunk, fail: Fail) -> tuple[Rows, Ints | None]:
        """The chunk's rows less the empty ones, and where each came from if any has moved."""
        column = {name: chunk.columns[at] for name, at in self._columns.items()}
        with values.columns_of(self._table.name):
            read = self._long if "amount" in column else self._wide
            rows, origin = read(column, chunk, fail)
        if not rows.request.null_count:
            return rows, origin
        kept = np.flatnonzero(_filled(rows))
        return rows.take(kept), kept if origin is None else origin[kept]

    def _options_only(self, column: dict[str, pa.Array], chunk: Chunk, fail: Fail) -> Rows:
        request = values.names(column["request"], "request")
        empty = np.full(len(request), math.nan)
        return Rows(
            request=request,
            option=self._options.encode(column["option"]),
            reward=self._bounded(column["reward"], "reward", -MAX_NUMBER, fail),
            resource=np.full(len(request), NO_RESOURCE, np.int32),
            amount=empty,
            time=self._times.read(column["time"], "time", fail) if "time" in column else empty,
            place=chunk.place,
            user=values.identities(column["user"]) if "user" in column else None,
            served=values.truths(column["served"], "served", fail) > 0
            if "served" in column
            else None,
        )

    def _long(self, column: dict[str, pa.Array], chunk: Chunk, fail: Fail) -> tuple[Rows, None]:
        self._numbers.learn([column["reward"], column["amount"]])
        rows = self._options_only(column, chunk, fail)
        amount = self._bounded(column["amount"], "amount", 0.0, fail)
        # Options are often named after their resources, and comparing is quicker than encoding.
        same = column["resource"].equals(column["option"])
        names = rows.option if same else self._resources.encode(column["resource"])
        resource = self._index.positions(names, chunk.place)
        return rows._replace(resource=resource, amount=amount), None

    def _wide(self, column: dict[str, pa.Array], chunk: Chunk, fail: Fail) -> tuple[Rows, Ints]:
        """Each row stays, with no resource, and is followed by one for each that it uses."""
        resources = [
            (name, chunk.columns[at])
            for at, name in self._layout.resources.items()
            if self._index.find(name) != UNKNOWN or any_number(chunk.columns[at])
        ]
        self._numbers.learn([column["reward"], *(amounts for _, amounts in resources)])
        rows = self._options_only(column, chunk, fail)
        parts = [(np.arange(rows.size), rows.resource, rows.amount)]
        for name, amounts in resources:
            position = self._position(name)
            amounts = self._bounded(amounts, f"the amount of {name!r}", 0.0, fail)
            used = np.flatnonzero(amounts > 0)
            parts.append((used, np.full(len(used), position, np.int32), amounts[used]))
        origin, resource, amount = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(origin, kind="stable")
        origin = origin[order]
        return rows.take(origin)._replace(resource=resource[order], amount=amount[order]), origin

    def _position(self, name: str) -> int:
        if (position := self._index.find(name)) != UNKNOWN:
            return position
        cure = f"; or remove the column, or match it with --column RESOURCE={name}"
        return self._index.admit(name, lambda: f"{self._table.name}, header", cure)

    def _bounded(self, column: pa.Array, what: str, least: float, fail: Fail) -> Floats:
        numbers = self._numbers.read(column, what, fail)
        for row in np.flatnonzero((numbers < least) | (numbers > MAX_NUMBER)).tolist():
            fail(row, f"{what} is {numbers[row]:g}; give a number from {least:g} to {MAX_NUMBER:g}")
        return numbers


def _filled(rows: Rows) -> Flags:
    named = values.flags(rows.request.is_valid()) | values.flags(rows.option.is_valid())
    named |= rows.resource != NO_RESOURCE
    return named | ~np.isnan(rows.reward) | ~np.isnan(rows.amount)
