"""Where a log is kept, as tables or as lines of JSON, and what its first rows tell about it."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Generator, Iterator, Mapping
from typing import Any, NamedTuple

import pyarrow as pa

from shadowprice.stream.base.code_pages import settled_code_page
from shadowprice.stream.files import discovery
from shadowprice.stream.files.jsonl import Lines, dict_lines, file_lines, keys_of
from shadowprice.stream.tables import headers
from shadowprice.stream.tables.chunks import ChunkedTable, as_arrow, memory_table
from shadowprice.stream.tables.dialect import Dialect
from shadowprice.stream.tables.resource_index import ResourceIndex
from shadowprice.stream.tables.schema import COLUMNS, Layout, find_layout


class Piece(NamedTuple):
    """One table of a log."""

    table: ChunkedTable
    before: float  # the share of the log that comes before it
    share: float


class Source:
    """`dialect` is the given one with what the files settle. Copies last as long as the stack."""

    def __init__(
        self, given: Any, dialect: Dialect, known: Mapping[str, int], stack: contextlib.ExitStack
    ) -> None:
        self.dialect = dialect
        self._known = ResourceIndex(known, "skip")
        self._files: list[discovery.Part] = []
        self._memory: pa.Table | list[object] | None = None
        if isinstance(given, str | os.PathLike):
            self.name = "standard input" if given == "-" else str(os.fspath(given))
            self._files = discovery.find_parts(given, self.name, dialect, COLUMNS, stack)
            self.json = self._files[0].format == "jsonl"
            self._settle_code_page()
            self._settle_order()
        else:
            table = hasattr(given, "__arrow_c_stream__")
            self.json = isinstance(given, list | tuple | Iterator) and not table
            self.name = "the list" if self.json else "the table"
            self._memory = list(given) if self.json else as_arrow(given, self.name)

    def _settle_code_page(self) -> None:
        text = [part.file for part in self._files if part.format not in ("parquet", "arrow")]
        if not self.dialect.encoding and (page := settled_code_page(text, self._known.index)):
            self.dialect = dataclasses.replace(self.dialect, encoding=page)
            self.dialect.warnings.add(f"{self.name}: read as {page}, to match the budgets' names")

    def _settle_order(self) -> None:
        """Folders by resource, say, scatter a request's rows and lose the order of requests."""
        if self.json or not self._files[0].partition:
            return
        if scattered := [column for column in self._first.from_folders if column != "time"]:
            sort = self.dialect.sort or self.has("time")
            self.dialect = dataclasses.replace(self.dialect, regroup=True, sort=sort)
            self.dialect.warnings.add(
                f"{self.name}: has folders by {scattered[0]}, so it is loaded into memory and "
                + ("sorted by time" if sort else "decided folder by folder, for want of times")
            )

    @functools.cached_property
    def _first(self) -> ChunkedTable:
        """The first table, of which only the header can still be used."""
        with contextlib.closing(self.tables()) as tables:
            return next(tables).table

    @functools.cached_property
    def header(self) -> list[str]:
        """The first file's columns, or the keys of the first requests."""
        if self.json:
            return next((keys_of(lines) for lines, _ in self.lines() if lines.payloads), [])
        return self._first.header

    def has(self, column: str) -> bool:
        """Whether it has one of the optional columns."""
        if self.json:
            return column in self.header
        if column in self._known.index:  # in a wide log, that column is the resource's
            return column in self.layout().columns
        return bool(headers.locate(self.name, self.header, [column], self.dialect.columns))

    def marks_served(self) -> bool:
        """Whether it tells what was really served, or is said to."""
        return "served" in self.dialect.columns or self.has("served")

    def layout(self, table: ChunkedTable | None = None) -> Layout:
        """Where this table or the first has its columns. All that it lacks are one error."""
        return find_layout(table or self._first, self.dialect, self._known)

    def tables(self) -> Generator[Piece]:
        """Each table, in the log's order."""
        if self._memory is not None:
            yield Piece(memory_table(self._memory, self.name), 0.0, 1.0)
        for part in self._files:
            with discovery.open_table(part, self.dialect, COLUMNS) as chunked:
                yield Piece(chunked, part.before, part.share)

    def lines(self) -> Iterator[tuple[Lines, float]]:
        """Some lines at a time, with the share of the log read so far."""
        if self._memory is not None:
            yield from ((lines, lines.done) for lines in dict_lines(self._memory, self.name))
        for part in self._files:
            for lines in file_lines(part.file, self.dialect.encoding):
                yield lines, part.before + part.share * lines.done
