"""Send records to a job, and wait for its answers to them. Two threads make the calls to Kafka."""

import asyncio
import contextlib
import logging
import queue
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from shadowprice.algos.base.errors import Failure, InputError
from shadowprice.cluster.recovery.store import ANSWER_ROLES, KafkaStore
from shadowprice.stream.kafka.client import END
from shadowprice.stream.kafka.consumer import Reader
from shadowprice.stream.kafka.errors import KafkaFailure, OffsetsLost
from shadowprice.stream.kafka.producer import Sender
from shadowprice.stream.kafka.topics import ConsumerRecord, Outgoing, Partition
from shadowprice.stream.messages.control import decode_flat
from shadowprice.stream.messages.marks import correlation_of

log = logging.getLogger(__name__)

# Longer than a shard takes to come back, and shorter than a stopping server waits for its calls.
ANSWER_S = 5.0
_IDLE_S = 0.2
_RECONNECT_S = 0.5
_PARTITIONS_EVERY_S = 3.0
_POLL_RECORDS = 4000

Tag = bytes | str  # a record's correlation header, or an edit's id


class Question(NamedTuple):
    """A record, and what its answer is known by."""

    tag: Tag
    record: Outgoing


class Link:
    """`ask` is for one event loop. `overhear` is shown each correlated decision, to any front."""

    def __init__(self, store: KafkaStore, overhear: Callable[[ConsumerRecord], None]) -> None:
        self._store = store
        self._overhear = overhear
        self._waiting: dict[Tag, asyncio.Future[ConsumerRecord]] = {}
        self._outbox: queue.SimpleQueue[Sequence[Question]] = queue.SimpleQueue()
        self._positions: dict[Partition, int] = {}
        self._troubles: dict[str, str] = {}  # by thread
        self._stop = threading.Event()
        self.partitions = 0  # of the requests
        with Reader(store.connection) as reader:
            self._positions = reader.offsets(self._answer_places(reader), END)
        self._threads = [
            threading.Thread(target=self._keep_at, args=[work], daemon=True)
            for work in (self._send, self._receive)
        ]
        for thread in self._threads:
            thread.start()

    @property
    def trouble(self) -> str | None:
        """Why it cannot reach Kafka just now, if it cannot."""
        return next(iter(self._troubles.copy().values()), None)

    @property
    def alive(self) -> bool:
        """Whether both threads run."""
        return all(thread.is_alive() for thread in self._threads)

    @property
    def waiting(self) -> int:
        """The questions that have no answer yet."""
        return len(self._waiting)

    def close(self) -> None:
        """End the threads, each once its call to Kafka returns."""
        self._stop.set()
        for thread in self._threads:
            thread.join(2 * _IDLE_S)

    async def ask(self, questions: Sequence[Question]) -> list[ConsumerRecord]:
        """The committed answer to each. After a Failure, any of them may yet be acted on."""
        if trouble := self.trouble:
            raise Failure(trouble)
        if any(question.tag in self._waiting for question in questions):
            raise Failure("a call with this id is under way")
        loop = asyncio.get_running_loop()
        answers = {question.tag: loop.create_future() for question in questions}
        self._waiting.update(answers)
        self._outbox.put(questions)
        try:
            async with asyncio.timeout(ANSWER_S):
                return [await answer for answer in answers.values()]
        except TimeoutError:
            raise Failure(
                f"job {self._store.topics.job} has not answered in {ANSWER_S:g} s, and may still "
                "act on this; send it again with the same id"
            ) from None
        finally:
            for tag in answers:
                del self._waiting[tag]

    def _keep_at(self, work: Callable[[], None]) -> None:
        """Begin the work again, with new connections, whenever Kafka fails it."""
        while not self._stop.is_set():
            try:
                work()
            except KafkaFailure as failure:
                if work.__name__ not in self._troubles:
                    log.warning("%s; trying again", failure)
                self._troubles[work.__name__] = str(failure)
                self._stop.wait(_RECONNECT_S)

    def _connected(self, work: Callable[[], None]) -> None:
        if self._troubles.pop(work.__name__, None) and not self._troubles:
            log.info("Kafka answers again")

    def _send(self) -> None:
        with contextlib.closing(Sender(self._store.connection)) as sender:
            self._connected(self._send)
            while not self._stop.is_set():
                for question in self._next_questions():
                    # One whose caller has been refused meanwhile had better not be acted on.
                    if question.tag in self._waiting:
                        sender.send(question.record)
                sender.flush()

    def _next_questions(self) -> list[Question]:
        """All that have gathered during the last flush, or else the first to come."""
        questions: list[Question] = []
        with contextlib.suppress(queue.Empty):
            questions += self._outbox.get(timeout=_IDLE_S)
            while True:
                questions += self._outbox.get_nowait()
        return questions

    def _receive(self) -> None:
        with Reader(self._store.connection) as reader:
            reader.assign(self._positions)
            while not self._stop.is_set():
                added = [x for x in self._answer_places(reader) if x not in self._positions]
                self._move(reader, dict.fromkeys(added, 0))
                self._connected(self._receive)
                end = time.monotonic() + _PARTITIONS_EVERY_S
                while time.monotonic() < end and not self._stop.is_set():
                    self._poll(reader)

    def _answer_places(self, reader: Reader) -> list[Partition]:
        """Where answers come. It also counts the partitions of the requests again."""
        topics = self._store.topics
        self.partitions = len(reader.partitions(topics.requests))
        names = [getattr(topics, role) for role in (*ANSWER_ROLES, "control")]
        return [(name, partition) for name in names for partition in reader.partitions(name)]

    def _move(self, reader: Reader, positions: dict[Partition, int]) -> None:
        reader.assign(positions)
        self._positions.update(positions)

    def _poll(self, reader: Reader) -> None:
        try:
            polled = reader.poll(_IDLE_S, _POLL_RECORDS)
        except OffsetsLost as lost:
            # Whoever waited for those answers has long been told to try again.
            self._move(reader, reader.offsets([(lost.topic, lost.partition)], END))
            return
        answered = []
        for place, records in polled.items():
            self._positions[place] = reader.position(place)
            for record in records:
                if answer := self._waiting.get(self._tag_of(record)):
                    answered.append((answer, record))
        if answered:
            # The loop is closed if the server has stopped.
            with contextlib.suppress(RuntimeError):
                answered[0][0].get_loop().call_soon_threadsafe(_deliver, answered)

    def _tag_of(self, record: ConsumerRecord) -> Tag:
        """Empty for a record that answers no front."""
        topics = self._store.topics
        if record.topic == topics.control:
            with contextlib.suppress(InputError):
                return str(decode_flat(record.value).get("ack", ""))
        correlation = correlation_of(record)
        if correlation and record.topic == topics.decisions:
            self._overhear(record)
        return correlation or b""


def _deliver(answered: Iterable[tuple[asyncio.Future[ConsumerRecord], ConsumerRecord]]) -> None:
    for answer, record in answered:
        if not answer.done():
            answer.set_result(record)
