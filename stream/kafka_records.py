"""Turn one partition's part of a fetch response into its committed records."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from kafka import errors
from kafka.record import MemoryRecords

from shadowprice.stream.topics import Partition


class ConsumerRecord(NamedTuple):
    """A committed record. The fields are named as in kafka-python, and `timestamp` is in ms."""

    topic: str
    partition: int
    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes | None]]


def committed_records(
    partition: Partition, start: int, fetched: Any
) -> tuple[list[ConsumerRecord], int]:
    """The committed records from offset `start` on, and the offset to fetch next."""
    topic, index = partition
    aborts = [(each.first_offset, each.producer_id) for each in fetched.aborted_transactions or ()]
    aborts.sort(reverse=True)
    aborting: set[int] = set()
    records: list[ConsumerRecord] = []
    end = start
    for batch in MemoryRecords(fetched.records or b""):
        if batch.magic != 2:
            raise errors.UnsupportedVersionError("records older than Kafka 0.11 cannot be read")
        if not batch.validate_crc():
            raise errors.CorruptRecordError(f"bad checksum at offset {batch.base_offset}")
        end = max(end, batch.next_offset)
        while aborts and aborts[-1][0] <= batch.last_offset:
            aborting.add(aborts.pop()[1])
        if batch.is_control_batch:
            # Compaction can leave the batch without its marker.
            if any(marker.abort for marker in batch):
                aborting.discard(batch.producer_id)
        elif not (batch.is_transactional and batch.producer_id in aborting):
            records += [
                ConsumerRecord(topic, index, r.offset, r.timestamp, r.key, r.value, r.headers)
                for r in batch
                if r.offset >= start
            ]
    return records, end
