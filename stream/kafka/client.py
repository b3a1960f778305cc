"""The interface that each Kafka library is adapted to, and what its users share."""

import abc
import contextlib
import importlib
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Protocol, Self, cast

from shadowprice.stream.kafka.connection import Connection, Security
from shadowprice.stream.kafka.deadline import DEADLINE_S, Deadline
from shadowprice.stream.kafka.errors import Fenced, KafkaFailure, failure
from shadowprice.stream.kafka.topics import ConsumerRecord, NewTopic, Outgoing, Partition

FIRST = -2
END = -1
# A broker that is silent for this long is given up for another, well within a call's deadline.
# A producer waits longer: one that repeats a throttled write can fall out of sequence.
CONNECT_TIMEOUT_MS = 3000
REQUEST_TIMEOUT_MS = 5000
WRITE_TIMEOUT_MS = 10_000
# The broker also fences a writer whose transaction it has timed out. It does so only after our own
# deadline, so being fenced in time always means that there is a successor.
TRANSACTION_GRACE_MS = 2000
# A transaction ends with a flush, so its records can wait to fill their batches.
LINGER_MS = 3
TRANSACTION_LINGER_MS = 100


class Admin(Protocol):
    """Each call is one attempt, which `Cluster` bounds and repeats."""

    def brokers(self) -> int: ...
    def replicas(self, topic: str) -> list[int]: ...  # Empty for a missing topic, which stays so.
    def offsets(self, places: Collection[Partition], at: int, stable: bool) -> list[int]: ...
    def settings(self, topic: str) -> dict[str, str]: ...
    def create(self, topic: NewTopic, validate_only: bool) -> None: ...
    def close(self) -> None: ...


class Consumer(Protocol):
    """Reads committed records in no group. At an offset that is out of range it just stands."""

    def assign(self, place: Partition, offset: int) -> None: ...
    def pause(self, place: Partition, paused: bool) -> None: ...
    def poll(self, timeout_s: float, most: int) -> Mapping[Partition, list[ConsumerRecord]]: ...
    def close(self) -> None: ...

    def progress(self, place: Partition) -> tuple[int, int]:
        """The position, past any markers, and the last high watermark. Negative means unknown."""


class Producer(Protocol):
    """Idempotent. `fence` and `commit` may outlast their deadline, so the writer bounds them."""

    def fence(self, deadline: Deadline) -> None: ...  # the older producers of its transactional id
    def begin(self) -> None: ...
    def send(self, records: Iterable[Outgoing]) -> None: ...
    def flush(self, deadline: Deadline) -> None: ...  # Raises unless every record is stored.
    def commit(self, deadline: Deadline) -> None: ...
    def close(self) -> None: ...  # Sends nothing more, not even what is queued.


class Adapter(Protocol):
    """A module of `adapters`. A producer also takes its id, and the bytes of a batch."""

    ERRORS: tuple[type[Exception], ...]  # what its library raises
    Admin: Callable[[Security, Deadline], Admin]
    Consumer: Callable[[Security, Deadline], Consumer]
    Producer: Callable[[Security, Deadline, str | None, int], Producer]


def adapter(connection: Connection) -> Adapter:
    """The adapter of the connection's client."""
    name = connection.client.replace("-", "_")
    return cast(Adapter, importlib.import_module(f"shadowprice.stream.kafka.adapters.{name}"))


class Client(abc.ABC):
    """Gives each call to a library a deadline, and turns the library's errors into ours."""

    def __init__(self, connection: Connection, deadline_s: float = DEADLINE_S) -> None:
        self._connection = connection
        self._deadline_s = deadline_s
        self._adapter = adapter(connection)
        self._security = connection.security()
        self._errors: tuple[type[Exception], ...] = (KafkaFailure, *self._adapter.ERRORS)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @abc.abstractmethod
    def close(self) -> None:
        """Drop the connections."""

    @contextlib.contextmanager
    def _doing(self, action: str) -> Iterator[Deadline]:
        deadline = Deadline(self._deadline_s)
        try:
            yield deadline
        except self._errors as error:
            cause = failure(error)
            if isinstance(cause, Fenced) and time.monotonic() > deadline.began + deadline.limit_s:
                cause = deadline.missed("the transaction may have timed out")
            elif cause is not error and not deadline.left_s:
                cause = deadline.missed(cause)
            raise type(cause)(f"cannot {action}: {cause}") from None
