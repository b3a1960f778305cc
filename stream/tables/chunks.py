"""Tables that are read some rows at a time: the interface, and the kinds that Arrow reads."""

import contextlib
import json
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from shadowprice.algos.base.errors import InputError
from shadowprice.stream.base.unpack import File, damaged

CHUNK_ROWS = 1 << 16
_LARGEST_DICTIONARY = 1 << 18
# Periods that pandas counts from 1970 just as numpy does, and numpy's names for them.
_PERIOD_UNITS = {"Y-DEC": "Y", "H": "h", "min": "m", "T": "m", "S": "s"} | {
    unit: unit for unit in ("M", "D", "h", "s", "ms", "us", "ns")
}

Place = Callable[[int], str]  # from a row's position to the words that a user finds it by


class Chunk(NamedTuple):
    """Some adjacent rows of some columns."""

    columns: dict[int, pa.Array]  # by position in the header
    place: Place
    done: float  # the share of the table read so far


class ChunkedTable(NamedTuple):
    """A table with a header. `chunks` takes the positions of the columns to read, once."""

    name: str
    header: list[str]
    chunks: Callable[[Sequence[int]], Generator[Chunk]]
    # Semicolons and tabs are what spreadsheets write where 1.234 means 1234.
    point_is_usual: bool = True
    from_folders: tuple[str, ...] = ()  # our names of the columns that its path gave


def numbered(name: str, numbers: Sequence[int]) -> Place:
    """The places of rows that have these numbers."""
    return lambda row: f"{name}, row {numbers[row]}"


def as_arrow(table: Any, name: str) -> pa.Table:
    """An Arrow table from one of pandas, Polars or Arrow, or from a dict of columns."""
    if isinstance(table, pa.Table):
        return table
    try:
        if hasattr(table, "iloc") and hasattr(table, "columns"):
            return _from_pandas(table)
        return pa.table(table.collect() if hasattr(table, "collect") else table)
    except (TypeError, ValueError, pa.ArrowException) as error:
        raise InputError(
            f"{name}: expected a pandas, Polars or Arrow table, got {type(table).__name__} "
            f"({error})"
        ) from None


def _from_pandas(frame: Any) -> pa.Table:
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    names = []
    columns = []
    for name, series in (frame.reset_index(levels) if levels else frame).items():
        names.append(str(name))
        try:
            columns.append(pa.array(series, from_pandas=True))
        except (pa.ArrowException, OverflowError):  # objects of mixed kinds
            columns.append(pa.array(map(str, series), pa.string(), mask=series.isna().to_numpy()))
    return pa.table(columns, names=names)


def whole_chunk(table: pa.Table, name: str, positions: Iterable[int]) -> Chunk:
    """All rows of a table in memory."""
    place = numbered(name, range(1, len(table) + 1))
    return Chunk({position: _flat(table, position) for position in positions}, place, 1.0)


def memory_table(table: pa.Table, name: str) -> ChunkedTable:
    """A table that is in memory."""

    def chunks(positions: Sequence[int]) -> Generator[Chunk]:
        batches = table.select(positions).to_batches()
        return _chunks(name, batches, positions, lambda rows: rows / table.num_rows)

    return ChunkedTable(name, table.column_names, chunks)


def parquet_table(file: File, source: pa.NativeFile) -> ChunkedTable:
    """A Parquet file, read page by page however large its row groups are."""
    with _guard(file):
        first = pq.ParquetFile(source)
        schema = first.schema_arrow
        total = first.metadata.num_rows

    def batches(names: list[str], encoded: list[str]) -> Iterator[pa.RecordBatch]:
        reader = pq.ParquetFile(
            source,
            metadata=first.metadata,
            read_dictionary=encoded,
            buffer_size=max(1 << 14, (1 << 22) // len(names)),
            pre_buffer=False,
            page_checksum_verification=True,
        )
        for batch in reader.iter_batches(_chunk_rows(names), columns=names, use_threads=False):
            for column in batch.columns:
                if pa.types.is_dictionary(column.type):
                    column.validate(full=True)  # a damaged page may point outside its dictionary
            yield batch

    def with_small_dictionaries(names: list[str]) -> Iterator[pa.RecordBatch]:
        # Names are read six times faster as dictionaries. The first column asked for identifies
        # the row, so it would gain nothing. A dictionary grows until its row group ends: when one
        # gets large, go on without.
        encoded = [name for name in names[1:] if schema.field(name).type in _STRINGS]
        rows = 0
        for batch in batches(names, encoded):
            if any(len(batch[name].dictionary) > _LARGEST_DICTIONARY for name in encoded):
                break
            rows += len(batch)
            yield batch
        else:
            return
        for batch in batches(names, []):
            if rows < len(batch):
                yield batch.slice(max(rows, 0))
            rows -= len(batch)

    def chunks(positions: Sequence[int]) -> Generator[Chunk]:
        names = [schema.names[position] for position in positions]
        with _guard(file):
            read = with_small_dictionaries(names)
            yield from _chunks(file.name, read, positions, lambda rows: rows / total)

    return ChunkedTable(file.name, schema.names, chunks)


def arrow_table(file: File, source: pa.NativeFile) -> ChunkedTable:
    """An Arrow IPC file or stream."""
    with _guard(file):
        if source.read_at(6, 0) == b"ARROW1":
            reader = pa.ipc.open_file(source)
            stored = map(reader.get_batch, range(reader.num_record_batches))
        else:
            source.seek(0)
            stored = reader = pa.ipc.open_stream(source)
        header = reader.schema.names

    def chunks(positions: Sequence[int]) -> Generator[Chunk]:
        def batches() -> Iterator[pa.RecordBatch]:
            for batch in stored:
                wanted = batch.select(positions)
                wanted.validate(full=True)  # Arrow trusts the offsets that it reads
                yield wanted

        def done(rows: int) -> float:
            if isinstance(reader, pa.ipc.RecordBatchFileReader):
                return float(reader.stats.num_record_batches / reader.num_record_batches)
            return float(source.tell() / source.size())

        with _guard(file):
            yield from _chunks(file.name, batches(), positions, done)

    return ChunkedTable(file.name, header, chunks)


_STRINGS = (pa.string(), pa.large_string(), pa.string_view())


@contextlib.contextmanager
def _guard(file: File) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise damaged(file, error) from None


def _chunk_rows(columns: Sequence[object]) -> int:
    return max(1, CHUNK_ROWS * 8 // max(8, len(columns)))


def _flat(table: pa.Table, position: int) -> pa.Array:
    column = table.column(position)
    field = table.field(position)
    column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    # Arrow knows this type only once pandas has made one. Else it gives bare counts of periods.
    if getattr(field.type, "extension_name", "") == "pandas.period":
        return _period_starts(column.storage, field.type.freq)
    if field.metadata and field.metadata.get(b"ARROW:extension:name") == b"pandas.period":
        about = json.loads(field.metadata[b"ARROW:extension:metadata"])
        return _period_starts(column, about["freq"])
    return column


def _period_starts(counts: pa.Array, frequency: str) -> pa.Array:
    """When each of pandas' periods begins, or else text that is refused as a time."""
    unit = _PERIOD_UNITS.get(frequency.lstrip("0123456789"))
    if unit is None:
        return pc.binary_join_element_wise(f"{frequency} period", counts.cast(pa.string()), " ")
    starts = counts.fill_null(0).to_numpy().astype(f"M8[{unit}]").astype("M8[us]")
    return pa.array(starts, mask=counts.is_null().to_numpy(False))


def _chunks(
    name: str,
    batches: Iterable[pa.RecordBatch],
    positions: Sequence[int],
    done: Callable[[int], float],
) -> Generator[Chunk]:
    rows = 0
    for table in _resized(batches, _chunk_rows(positions)):
        place = numbered(name, range(rows + 1, rows + 1 + len(table)))
        rows += len(table)
        columns = {position: _flat(table, at) for at, position in enumerate(positions)}
        yield Chunk(columns, place, done(rows))


def _resized(batches: Iterable[pa.RecordBatch], size: int) -> Iterator[pa.Table]:
    """The same rows, with large batches cut and small ones gathered."""
    held: list[pa.RecordBatch] = []
    rows = 0
    for batch in batches:
        if held and batch.schema != held[0].schema:
            yield pa.Table.from_batches(held)
            held = []
            rows = 0
        for begin in range(0, len(batch), size):
            held.append(batch.slice(begin, size))
            rows += len(held[-1])
            if 4 * rows >= size:
                yield pa.Table.from_batches(held)
                held = []
                rows = 0
    if held:
        yield pa.Table.from_batches(held)
