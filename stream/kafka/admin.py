"""Look up topics and offsets, trying again until the deadline."""

import contextlib
import functools
import time
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple, TypeVar

from shadowprice.stream.kafka.client import END, FIRST, Admin, Client
from shadowprice.stream.kafka.connection import Connection
from shadowprice.stream.kafka.deadline import DEADLINE_S, Deadline
from shadowprice.stream.kafka.errors import AccessDenied, KafkaFailure, failure
from shadowprice.stream.kafka.topics import Partition

T = TypeVar("T")

_PAUSE_S = 0.1
# A new topic takes a moment to reach every broker, so one is missing only after this long.
_SPREAD_S = 1.0


class Bounds(NamedTuple):
    """The offsets of a partition's first record, and of the one that would follow its last."""

    first: int
    end: int


class Cluster(Client):
    """The brokers of a connection."""

    def __init__(self, connection: Connection, deadline_s: float = DEADLINE_S) -> None:
        super().__init__(connection, deadline_s)
        with self._doing(f"connect to Kafka at {connection.bootstrap}") as deadline:
            self._admin: Admin | None = self._adapter.Admin(self._security, deadline)

    def close(self) -> None:
        if self._admin:
            self._admin.close()
        self._admin = None

    def ask(self, action: str, call: Callable[[Admin], T]) -> T:
        """Repeat a call for as long as its failure may be a passing one."""
        with self._doing(action) as deadline:
            while True:
                try:
                    self._admin = self._admin or self._adapter.Admin(self._security, deadline)
                    # A call to a silent broker is just sat out, so the first attempts are short.
                    attempt = Deadline(min(1 + time.monotonic() - deadline.began, deadline.left_s))
                    return attempt.run(functools.partial(call, self._admin))
                except self._errors as error:
                    cause = failure(error)
                if type(cause) is not KafkaFailure:
                    raise cause
                # Either library can go on asking a leader or a coordinator that has moved.
                Cluster.close(self)
                if deadline.left_s < 2 * _PAUSE_S:
                    raise deadline.missed(cause)
                time.sleep(_PAUSE_S)

    def replicas(self, topic: str) -> list[int]:
        """How many each partition has. The topic must exist."""
        action = f"list the partitions of {topic}"
        spread = Deadline(_SPREAD_S)
        while not (found := self.ask(action, lambda admin: admin.replicas(topic))):
            if not spread.left_s:
                raise KafkaFailure(f"topic {topic} does not exist")
            time.sleep(_PAUSE_S)
        return found

    def partitions(self, topic: str) -> list[int]:
        """The topic's partitions as of now."""
        return list(range(len(self.replicas(topic))))

    def offsets(
        self, partitions: Collection[Partition], at: int, stable: bool = True
    ) -> dict[Partition, int]:
        """The FIRST, the END, or the first from a time in ms on, which is -1 if there is none."""
        action = f"look up offsets of {min(partitions)[0]}"
        found = self.ask(action, lambda admin: admin.offsets(partitions, at, stable))
        return dict(zip(partitions, found, strict=True))

    def bounds(
        self, partitions: Collection[Partition], settled: bool = False
    ) -> dict[Partition, Bounds]:
        """Each partition's first offset, and its stable end: where open transactions begin.

        With `settled`, the end is the high watermark, which lies past every acknowledged record.
        """
        first = self.offsets(partitions, FIRST)
        end = self.offsets(partitions, END, not settled)
        return {partition: Bounds(first[partition], end[partition]) for partition in partitions}

    def settings(self, topic: str) -> dict[str, str]:
        """A topic's settings, or none if the ACLs hide them."""
        with contextlib.suppress(AccessDenied):
            return self.ask(f"describe {topic}", lambda admin: admin.settings(topic))
        return {}

    def set_group(self, name: str, offsets: Mapping[Partition, int]) -> None:
        """Show these offsets to monitoring tools, as those of a consumer group."""
        self.ask(f"set the offsets of {name}", lambda admin: admin.set_group(name, offsets))
