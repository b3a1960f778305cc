"""Read committed records from Kafka: follow partitions as they grow, or scan one to its end."""

import math
import time
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

from shadowprice.stream.kafka.admin import Cluster
from shadowprice.stream.kafka.client import Consumer
from shadowprice.stream.kafka.deadline import Deadline
from shadowprice.stream.kafka.errors import KafkaFailure, OffsetsLost
from shadowprice.stream.kafka.topics import ConsumerRecord, Partition

# Long enough for the broker to time out and abort the open transaction of a writer that has died.
SCAN_DEADLINE_FACTOR = 3
_POLL_RECORDS = 4000
_BUFFER_BYTES = 8 << 20  # of a partition that is not being asked for
_CHECK_BEHIND_S = 0.5
_CHECK_IDLE_S = 5.0


@dataclass
class _Cursor:
    """How far one partition has been read."""

    fetched: int  # the offset after the buffer
    buffer: list[ConsumerRecord] = field(default_factory=list)
    behind: bool = True
    full: bool = False
    stable_end: int = -1  # as of the last check
    checked_at: float = -math.inf
    stall: Deadline | None = None  # runs while there are records to read, and none comes

    def bytes(self) -> int:
        return sum(len(x.value or b"") + 100 for x in self.buffer)

    def advance(self, records: list[ConsumerRecord], position: int, end: int) -> None:
        self.buffer += records
        position = max(position, records[-1].offset + 1 if records else 0)
        if position > self.fetched:
            self.fetched = position
            self.stable_end = -1
            self.stall = None
            self.checked_at = time.monotonic()
        # An open transaction keeps the high watermark out of reach, so a checked end comes first.
        end = end if self.stable_end < 0 else self.stable_end
        self.behind = not 0 <= end <= self.fetched


class Reader(Cluster):
    """It joins no group, never skips or resets, and is not for several threads."""

    _consumer: Consumer | None = None

    def close(self) -> None:
        super().close()
        if self._consumer:
            self._consumer.close()
            self._consumer = None

    def assign(self, offsets: Mapping[Partition, int]) -> None:
        """Read these partitions too, from these offsets. One that is being read moves there."""
        if not self._consumer:
            self._cursors: dict[Partition, _Cursor] = {}
            with self._doing(f"connect to Kafka at {self._connection.bootstrap}") as deadline:
                self._consumer = self._adapter.Consumer(self._security, deadline)
        for partition, offset in offsets.items():
            self._consumer.assign(partition, offset)
            self._cursors[partition] = _Cursor(offset)

    def position(self, partition: Partition) -> int:
        """The offset to carry on from. `poll` has returned every committed record before it."""
        cursor = self._cursors[partition]
        return cursor.buffer[0].offset if cursor.buffer else cursor.fetched

    def behind(self, partition: Partition) -> bool:
        """Whether more could be read, as far as is known. It is true before the first poll."""
        return bool(self._cursors[partition].buffer) or self._cursors[partition].behind

    def poll(
        self, timeout_s: float, most: int, skip: Collection[Partition] = ()
    ) -> dict[Partition, list[ConsumerRecord]]:
        """Records as soon as there are any: at most so many of each partition, but for `skip`.

        Raises KafkaFailure if a partition has had records for the whole deadline, and none came.
        """
        if not self._consumer:
            time.sleep(timeout_s)
            return {}
        wanted = {place: cursor for place, cursor in self._cursors.items() if place not in skip}
        end = time.monotonic() + timeout_s
        while empty := {place: cursor for place, cursor in wanted.items() if not cursor.buffer}:
            self._check(empty)
            wait_s = max(end - time.monotonic(), 0) if len(empty) == len(wanted) else 0
            self._fetch(self._consumer, min(wait_s, _CHECK_BEHIND_S))
            if time.monotonic() >= end or any(cursor.buffer for cursor in wanted.values()):
                break
        polled = {place: cursor.buffer[:most] for place, cursor in wanted.items() if cursor.buffer}
        for place in polled:
            del wanted[place].buffer[:most]
        return polled

    def _fetch(self, consumer: Consumer, wait_s: float) -> None:
        """librdkafka drops what it has fetched of a paused partition, so only a full one is."""
        for place, cursor in self._cursors.items():
            if cursor.full and not cursor.buffer:
                cursor.full = False
                consumer.pause(place, False)
        with self._doing("read"):
            polled = consumer.poll(wait_s, _POLL_RECORDS)
            for place, cursor in self._cursors.items():
                if place in polled and cursor.bytes() > _BUFFER_BYTES:
                    cursor.full = True
                    consumer.pause(place, True)
                cursor.advance(polled.get(place, []), *consumer.progress(place))

    def _check(self, cursors: Mapping[Partition, _Cursor]) -> None:
        """Ask the leaders about silent partitions. A client retries for ever, and says nothing."""
        now = time.monotonic()
        due = [
            place
            for place, cursor in cursors.items()
            if now - cursor.checked_at > (_CHECK_BEHIND_S if cursor.behind else _CHECK_IDLE_S)
        ]
        if not due:
            return
        for place, (first, end) in self.bounds(due).items():
            cursor = cursors[place]
            at = cursor.fetched
            past_the_end = at > end and at > self.bounds([place], settled=True)[place].end
            if at < first or past_the_end:
                raise OffsetsLost(*place, at, first)
            cursor.stable_end = end
            cursor.checked_at = time.monotonic()
            if at >= end:
                cursor.stall = None
            elif cursor.stall is None:
                cursor.stall = Deadline(self._deadline_s)
            elif not cursor.stall.left_s:
                stall = cursor.stall
                cursor.stall = None
                raise stall.missed(f"{place[0]} partition {place[1]} has records, and none comes")

    def scan(
        self,
        topic: str,
        partition: int,
        start: int | None = None,
        end: int | None = None,
        settled: bool = False,
    ) -> Iterator[ConsumerRecord]:
        """The committed records from `start` up to `end`, by default the `bounds` at this call.

        Recovery needs `settled`. The stable end can lie before a commit that was acknowledged: its
        marker is written later, and another writer's open transaction holds the end back too. A
        settled scan waits for those transactions to end. No scan disturbs assigned partitions.
        """
        place = topic, partition
        first, last = self.bounds([place], settled)[place]
        return self._scan(place, first if start is None else start, last if end is None else end)

    def _scan(self, place: Partition, at: int, end: int) -> Iterator[ConsumerRecord]:
        if at >= end:
            return
        with Reader(self._connection, self._deadline_s) as reader:
            reader.assign({place: at})
            stall = Deadline(SCAN_DEADLINE_FACTOR * self._deadline_s)
            while at < end:
                records = reader.poll(0.02, _POLL_RECORDS).get(place, ())
                yield from (record for record in records if record.offset < end)
                if reader.position(place) > at:
                    at = reader.position(place)
                    stall = Deadline(stall.limit_s)
                elif not stall.left_s:
                    raise KafkaFailure(
                        f"cannot read {place[0]} partition {place[1]} up to offset {end}: it has "
                        f"stood at {at} for {stall.limit_s:g} s, as when a transaction stays open"
                    )
