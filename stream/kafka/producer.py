"""Write to Kafka, in transactions or record by record. Neither class is for several threads."""

import contextlib
import time
from collections.abc import Iterable, Iterator

from shadowprice.stream.kafka.client import Client
from shadowprice.stream.kafka.connection import Connection
from shadowprice.stream.kafka.deadline import DEADLINE_S, THROTTLE, Deadline
from shadowprice.stream.kafka.errors import KafkaFailure
from shadowprice.stream.kafka.topics import Outgoing

MAX_UNACKNOWLEDGED_BYTES = 16 << 20
BATCH_BYTES = 512 << 10
# About what a client keeps for a queued record, besides its key and value.
_RECORD_OVERHEAD_BYTES = 1000
_FLUSH_EVERY_S = 1.0


class _Writer(Client):
    """After any error it sends nothing ever again, and each later call raises that error."""

    def __init__(
        self,
        connection: Connection,
        transactional_id: str | None,
        deadline_s: float = DEADLINE_S,
        batch_bytes: int = BATCH_BYTES,
    ) -> None:
        super().__init__(connection, deadline_s)
        self._name = f"writer {transactional_id or 'of records'}"
        self._failure: KafkaFailure | None = None
        action = f"connect to Kafka at {connection.bootstrap} as {self._name}"
        with self._doing(action) as deadline:
            opened = self._adapter.Producer
            self._producer = opened(self._security, deadline, transactional_id, batch_bytes)
        if transactional_id:
            with self._or_die(action) as deadline:
                deadline.run(lambda: self._producer.fence(deadline))

    def close(self) -> None:
        """Drop what is queued. The next writer, or the broker's timeout, aborts what is open."""
        self._failure = self._failure or KafkaFailure(f"the {self._name} is closed")
        self._producer.close()

    @contextlib.contextmanager
    def _or_die(self, action: str) -> Iterator[Deadline]:
        if self._failure:
            raise type(self._failure)(*self._failure.args)
        try:
            with self._doing(action) as deadline:
                yield deadline
        except BaseException as error:
            self._failure = error if isinstance(error, KafkaFailure) else None
            self.close()
            raise


class TransactionalWriter(_Writer):
    """Opening it fences every older writer of its id, and waits for their last transaction."""

    def commit(self, records: Iterable[Outgoing]) -> None:
        """Write the records, all or nothing.

        An error in steps 1 and 2 commits nothing. One in step 3 leaves the outcome unknown: to
        learn it, open a new writer and then scan with `settled=True`.
        """
        # The broker's clock on a transaction would run while a quota holds its records back.
        time.sleep(max(THROTTLE.until - time.monotonic(), 0))
        with self._or_die(f"commit as {self._name}") as deadline:
            # 1. Queue the records.
            self._producer.begin()
            self._producer.send(records)
            # 2. See every record stored. kafka-python would commit without one that expired.
            self._producer.flush(deadline)
            # 3. Commit.
            deadline.run(lambda: self._producer.commit(deadline))


class Sender(_Writer):
    """Writes records once each and in order, outside transactions."""

    def __init__(self, connection: Connection, deadline_s: float = DEADLINE_S) -> None:
        super().__init__(connection, None, deadline_s)
        self._queued_bytes = 0
        self._flushed_at = time.monotonic()

    def __exit__(self, *error: object) -> None:
        with contextlib.closing(self):
            if not any(error):
                self.flush()

    def send(self, record: Outgoing) -> None:
        """Queue a record, first waiting for room. An error may be that of an earlier record."""
        size = len(record.key or b"") + len(record.value or b"") + _RECORD_OVERHEAD_BYTES
        full = self._queued_bytes + size > MAX_UNACKNOWLEDGED_BYTES
        if full or time.monotonic() > self._flushed_at + _FLUSH_EVERY_S:
            self.flush()
        with self._or_die(f"send to {record.topic}"):
            self._producer.send([record])
        self._queued_bytes += size

    def flush(self) -> None:
        """Wait until every queued record is stored, and raise if one was not."""
        with self._or_die("send") as deadline:
            self._producer.flush(deadline)
        self._queued_bytes = 0
        self._flushed_at = time.monotonic()
