"""Kafka messages that hold many requests, or their decisions, as an Arrow IPC stream."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from shadowprice.algos.base.arrays import Ints
from shadowprice.algos.base.batch import ranges
from shadowprice.algos.base.errors import InputError
from shadowprice.stream.base.named_batch import MAX_MESSAGE_BYTES, NamedBatch, decisions_table

CONTENT_TYPE = ("content-type", b"application/vnd.apache.arrow.stream")
# A stream may be compressed, and so may hold far more than its size suggests.
MAX_ROWS = 1_000_000
MAX_UNPACKED_BYTES = 256 << 20


def is_arrow(headers: Iterable[tuple[str, bytes | None]]) -> bool:
    """Whether a record's headers call it an Arrow stream."""
    return any((name.lower(), value) == CONTENT_TYPE for name, value in headers)


def write_message(table: pa.Table) -> bytes:
    """A table as a stream."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue().to_pybytes())


def read_message(payload: bytes) -> pa.Table:
    """The table in a message of requests. May raise pyarrow's errors too."""
    if len(payload) > MAX_MESSAGE_BYTES:
        raise InputError(f"{len(payload):,} bytes is over the limit of {MAX_MESSAGE_BYTES:,}")
    try:
        reader = pa.ipc.open_stream(payload)
        batches = []
        rows = 0
        size = 0
        for batch in reader:
            batches.append(batch)
            if (rows := rows + batch.num_rows) > MAX_ROWS:
                raise InputError(f"over the limit of {MAX_ROWS:,} rows in a message")
            if (size := size + batch.get_total_buffer_size()) > MAX_UNPACKED_BYTES:
                raise InputError(f"over the limit of {MAX_UNPACKED_BYTES:,} bytes, once unpacked")
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(f"not an Arrow stream: {error}") from None
    return pa.Table.from_batches(batches, reader.schema)


def answers_table(requests: NamedBatch, choice: Ints, names: pa.Array) -> tuple[pa.Table, Ints]:
    """The decisions with a row for each use, as in a log, and the request of each row."""
    batch = requests.batch
    chosen = choice >= 0
    begins = np.where(chosen, batch.use_start[np.maximum(choice, 0)], 0)
    counts = np.where(chosen, batch.use_start[np.maximum(choice, -1) + 1] - begins, 0)
    begins[counts == 0] = -1
    rows = np.maximum(counts, 1)
    request = np.repeat(np.arange(batch.size), rows)
    positions = ranges(begins, begins + rows)
    uses = pa.array(positions, mask=positions < 0)
    table = decisions_table(requests, choice)
    table = table if len(request) == batch.size else table.take(request)
    table = table.append_column("resource", names.take(pa.array(batch.resource).take(uses)))
    return table.append_column("amount", pa.array(batch.amount).take(uses)), request
