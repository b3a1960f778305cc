"""Look up topics and offsets, trying again until the deadline."""

import contextlib
import functools
import time
from collections.abc import Callable, Collection
from typing import NamedTuple, TypeVar

from shadowprice.stream.kafka.admin_pool import AdminPool
from shadowprice.stream.kafka.client import END, FIRST, Admin, Client
from shadowprice.stream.kafka.connection import Connection
from shadowprice.stream.kafka.deadline import DEADLINE_S, Deadline
from shadowprice.stream.kafka.errors import AccessDenied, Busy, KafkaFailure, failure
from shadowprice.stream.kafka.topics import Partition

T = TypeVar("T")

_PAUSE_S = 0.1
_LONGEST_PAUSE_S = 1.0
# A new topic takes a moment to reach every broker, so one is missing only after this long.
_SPREAD_S = 1.0


class Bounds(NamedTuple):
    """The offsets of a partition's first record, and of the one that would follow its last."""

    first: int
    end: int


class Cluster(Client):
    """The brokers of a connection. While one is open, others in the process use its connections."""

    def __init__(self, connection: Connection, deadline_s: float = DEADLINE_S) -> None:
        super().__init__(connection, deadline_s)
        self._pool = AdminPool.joined((connection.client, self._security.login), self)
        try:
            with self._doing(f"connect to Kafka at {connection.bootstrap}") as deadline:
                self._pool.give(self._admin(deadline))
        except BaseException:
            self._pool.leave(self)
            raise

    def close(self) -> None:
        self._pool.leave(self)

    def _admin(self, deadline: Deadline) -> Admin:
        return self._pool.take() or self._adapter.Admin(self._security, deadline)

    def ask(self, action: str, call: Callable[[Admin], T]) -> T:
        """Repeat a call for as long as its failure may be a passing one."""
        with self._doing(action) as deadline:
            pause_s = _PAUSE_S
            while True:
                try:
                    return self._attempt(call, deadline)
                except self._errors as error:
                    cause = failure(error)
                if type(cause) not in (KafkaFailure, Busy):
                    raise cause
                if deadline.left_s < 2 * _PAUSE_S:
                    raise deadline.missed(cause)
                time.sleep(min(pause_s, deadline.left_s / 2))
                pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)

    def _attempt(self, call: Callable[[Admin], T], deadline: Deadline) -> T:
        admin = self._admin(deadline)
        # A call to a silent broker is just sat out, so the first attempts are short.
        attempt = Deadline(min(1 + time.monotonic() - deadline.began, deadline.left_s))
        try:
            result = attempt.run(functools.partial(call, admin))
        except BaseException as error:
            if type(failure(error)) is KafkaFailure:
                # Either library can go on asking a leader or a coordinator that has moved.
                admin.close()
            else:
                self._pool.give(admin)
            raise
        self._pool.give(admin)
        return result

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
