"""A log of requests, from wherever it is kept, in batches of bounded size."""

import contextlib
import dataclasses
import tempfile
import weakref
from collections.abc import Generator, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import tzinfo
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shadowprice.algos.base.errors import InputError
from shadowprice.stream.base.named_batch import NamedBatch
from shadowprice.stream.files.jsonl import lines_requests, served_options
from shadowprice.stream.files.order import Disorder, by_time
from shadowprice.stream.files.source import Source
from shadowprice.stream.messages.json import Message
from shadowprice.stream.tables import headers, values
from shadowprice.stream.tables.chunks import Chunk
from shadowprice.stream.tables.dialect import Dialect
from shadowprice.stream.tables.duplicates import DuplicateFinder, Hashes, hashes_of, not_adjacent
from shadowprice.stream.tables.grouping import group
from shadowprice.stream.tables.resource_index import ResourceIndex, Unknown
from shadowprice.stream.tables.row_reader import RowReader
from shadowprice.stream.tables.rows import Rows, regroup, run_starts, whole_requests
from shadowprice.stream.tables.schema import OPTIONAL

_HASH_BYTES_IN_MEMORY = 1 << 23


class Log:
    """A file, a folder of files, "-" for standard input, a table or a list of request dicts.

    `known` has the resources that it is expected to name, which may tell its code page.
    """

    def __init__(
        self, source: Any, dialect: Dialect | None = None, known: Mapping[str, int] | None = None
    ) -> None:
        with contextlib.ExitStack() as stack:
            self.source = Source(source, dialect or Dialect(), known or {}, stack)
            self._cleanup = stack.pop_all()
        self.name = self.source.name
        self._dialect = self.source.dialect
        self._reads: weakref.WeakSet[Generator[NamedBatch]] = weakref.WeakSet()
        self._count: int | None = None
        self._adjacent = self._dialect.regroup  # whether no request's rows can lie apart
        self._done = 0.0
        self._read_whole = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for read in list(self._reads):
            read.close()
        self._cleanup.close()

    def read(
        self, index: Mapping[str, int], unknown: Unknown = "error", served: bool = False
    ) -> Iterator[NamedBatch]:
        """The requests from the start, some thousands at a time, and never an empty batch.

        A resource that `index` lacks is an error, is UNKNOWN ("skip"), or is put into it ("add").
        A request that comes again far from its first rows is an error after the last batch.
        With `served`, a request has only the option that was really served, or none.
        """
        self._done = 0.0
        read = self._read(ResourceIndex(index, unknown), served)
        self._reads.add(read)
        return read

    def count(self) -> int:
        """The number of requests. Only their ids are read, so the rest may yet prove bad."""
        if self._count is None:
            if self.source.json:
                self._count = sum(len(lines.payloads) for lines, _ in self.source.lines())
            elif self._dialect.regroup:
                self._count = len(pc.unique(pa.chunked_array(list(self._ids()), pa.string())))
            else:
                self._count = _count_runs(self._ids())
        return self._count

    def progress(self) -> float:
        """The share of the input that the latest read has consumed."""
        return self._done

    def _read(self, lookup: ResourceIndex, served: bool) -> Generator[NamedBatch]:
        count = 0
        disorder = Disorder()
        source = self._from_json if self.source.json else self._checked
        with contextlib.closing(source(lookup, served)) as read:
            for requests in self._sorted(read) if self._dialect.sort else read:
                count += requests.batch.size
                if not self._read_whole:
                    disorder.add(requests.batch.time)
                yield requests
        self._dialect.warnings.add(*disorder.warnings(self.name))
        self._count = count
        self._done = 1.0
        self._read_whole = True

    def _sorted(self, batches: Iterable[NamedBatch]) -> Iterator[NamedBatch]:
        for requests, done in by_time(self.name, batches):
            self._done = done
            yield requests

    def _from_json(self, lookup: ResourceIndex, served: bool) -> Generator[NamedBatch]:
        for lines, done in self.source.lines():
            self._done = done
            if lines.payloads:
                requests = lines_requests(lines, lookup, self._dialect.zone)
                yield served_options(lines, requests) if served else requests
        used = (*Message.__struct_fields__, "served")
        if others := [key for key in self.source.header if key not in used]:
            self._dialect.warnings.add(f"{self.name}: ignored keys: {headers.listed(others)}")

    def _checked(self, lookup: ResourceIndex, served: bool) -> Generator[NamedBatch]:
        with (
            tempfile.SpooledTemporaryFile(_HASH_BYTES_IN_MEMORY) as file,
            contextlib.closing(self._batches(lookup, served)) as batches,
        ):
            repeats = DuplicateFinder(file)
            for rows, done in batches:
                requests, _ = group(rows, lookup, values.failing(rows.place))
                with values.columns_of(self.name):
                    values.check_text(requests.ids, "request")
                if not self._adjacent:
                    self._refuse_repeats(repeats.add(requests.ids), lookup)
                self._done = done
                yield requests
            self._refuse_repeats(repeats.finish(), lookup)
        self._adjacent = True

    def _refuse_repeats(self, suspects: Hashes, lookup: ResourceIndex) -> None:
        """Read again, to find the rows behind equal hashes and whether their ids are equal too."""
        if not len(suspects):
            return
        seen: dict[str, str] = {}
        with contextlib.closing(self._batches(lookup)) as batches:
            for rows, _ in batches:
                starts = run_starts(rows.request)[:-1]
                ids = rows.request.take(starts)
                for at in np.flatnonzero(np.isin(hashes_of(ids), suspects)).tolist():
                    request = ids[at].as_py()
                    place = rows.place(starts[at])
                    if request in seen:
                        raise not_adjacent(place, request, seen[request])
                    seen[request] = place

    def _batches(
        self, lookup: ResourceIndex, served: bool = False
    ) -> Generator[tuple[Rows, float]]:
        with contextlib.closing(self._rows(lookup, served)) as rows:
            yield from whole_requests(
                regroup(rows) if self._dialect.regroup else rows,
                lambda held: group(held, lookup, values.failing(held.place)),
            )

    def _rows(self, lookup: ResourceIndex, served: bool) -> Generator[tuple[Rows, float]]:
        ignored: dict[str, None] = {}
        with contextlib.closing(self.source.tables()) as tables:
            for chunked, before, share in tables:
                reader = RowReader(chunked, self._dialect, lookup, served=served, whole=True)
                with contextlib.closing(_ahead(chunked.chunks(reader.positions))) as chunks:
                    for chunk in chunks:
                        rows, _ = reader.read(chunk, values.failing(chunk.place))
                        yield rows, before + share * chunk.done
                ignored |= dict.fromkeys(reader.ignored())
        absent = [column for column in OPTIONAL if not reader.has(column)]
        self._dialect.warnings.add(*headers.ignored(self.name, list(ignored), absent))

    def _ids(self) -> Iterator[pa.Array]:
        for chunked in (piece.table for piece in self.source.tables()):
            found = headers.locate(chunked.name, chunked.header, ["request"], self._dialect.columns)
            at = (found or self.source.layout(chunked).columns)["request"]
            for chunk in chunked.chunks([at]):
                with values.columns_of(chunked.name):
                    ids = values.names(chunk.columns[at], "request")
                yield ids.drop_null()


def timed_batches(
    log: Log, index: Mapping[str, int], timed: bool, unknown: Unknown = "error"
) -> Iterator[NamedBatch]:
    """A log's requests, every one of which must have a time if they are to be `timed`."""
    for named in log.read(index, unknown):
        if timed and (missing := np.isnan(named.batch.time)).any():
            flags = []
            if not log.source.has("time"):
                flags = headers.flags(headers.likely(log.source.header, ["time"]))
            raise InputError(
                f"{log.name}: request {named.ids[int(missing.argmax())].as_py()!r} has no time, "
                "which an end, a flight, a cap, a hold or an event needs; "
                + (f"perhaps you want {flags[0]}" if flags else "add a time column")
            )
        yield named


def _count_runs(chunks: Iterable[pa.Array]) -> int:
    count = 0
    last = None
    for ids in chunks:
        if len(ids):
            count += len(run_starts(ids)) - 1
            if last is not None and ids[0].equals(last):  # a run goes on from the chunk before
                count -= 1
            last = ids[-1]
    return count


def _ahead(chunks: Generator[Chunk]) -> Generator[Chunk]:
    """The same chunks, each read by another thread while the one before is in use."""
    with contextlib.closing(chunks), ThreadPoolExecutor(1, "shadowprice-read") as thread:
        coming = thread.submit(next, chunks, None)
        while (chunk := coming.result()) is not None:
            coming = thread.submit(next, chunks, None)
            yield chunk


def open_log(
    source: Any, dialect: Dialect, zone: tzinfo, known: Mapping[str, int] | None = None
) -> Log:
    """A log whose times without an offset are in a problem's zone."""
    return Log(source, dataclasses.replace(dialect, zone=zone), known)
