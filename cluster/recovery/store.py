"""A job's state in Kafka."""

import contextlib
import dataclasses

from shadowprice.stream.kafka.admin import Cluster
from shadowprice.stream.kafka.changelog import Changelogs
from shadowprice.stream.kafka.connection import Connection
from shadowprice.stream.kafka.consumer import Reader
from shadowprice.stream.kafka.producer import BATCH_BYTES, TransactionalWriter
from shadowprice.stream.kafka.topics import MAX_RECORD_BYTES, Topics
from shadowprice.stream.messages.sizes import DEFAULT_LIMIT_BYTES

ANSWER_ROLES = ("decisions", "settlements", "rejected")


@dataclasses.dataclass(frozen=True)
class KafkaStore:
    """It holds no connection and no secret, so it can be sent to an actor."""

    connection: Connection
    topics: Topics

    def fence(self, name: str) -> TransactionalWriter:
        """Become the only writer of this name, once its last transaction has ended."""
        batch_bytes = min(self._limit(*ANSWER_ROLES, "control", "state"), BATCH_BYTES)
        identity = f"{self.topics.job}.{name}"
        return TransactionalWriter(self.connection, identity, batch_bytes=batch_bytes)

    def answer_limit(self) -> int:
        """The bytes that every topic of answers takes in one record."""
        return self._limit(*ANSWER_ROLES)

    def request_limit(self) -> int:
        """The bytes that the requests topic takes in one record."""
        return self._limit("requests")

    def _limit(self, *roles: str) -> int:
        with Cluster(self.connection) as cluster:
            settings = [cluster.settings(getattr(self.topics, role)) for role in roles]
        limits = (int(each.get("max.message.bytes", DEFAULT_LIMIT_BYTES)) for each in settings)
        return min(*limits, MAX_RECORD_BYTES)

    def read(self) -> Changelogs:
        """Everything committed so far."""
        with Reader(self.connection) as reader:
            records = reader.scan(self.topics.state, 0, settled=True)
            return Changelogs(f"topic {self.topics.state}", ((x.key, x.value) for x in records))

    def request_bounds(self, reader: Reader | None = None) -> dict[int, tuple[int, int]]:
        """The first offset and the stable end of each partition of the requests."""
        topic = self.topics.requests
        with contextlib.nullcontext(reader) if reader else Reader(self.connection) as reader:
            bounds = reader.bounds([(topic, partition) for partition in reader.partitions(topic)])
        return {partition: bound for (_, partition), bound in sorted(bounds.items())}
