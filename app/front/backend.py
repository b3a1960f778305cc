"""A Kafka job as a server's backend. All that it keeps can be lost at any moment."""

import asyncio
import itertools
import secrets
import time
import uuid
from collections.abc import Iterable, Sequence
from datetime import tzinfo
from typing import cast

import msgspec
from prometheus_client.core import GaugeMetricFamily

from shadowprice.algos.base.errors import Failure, InputError
from shadowprice.algos.model.edit import Edit
from shadowprice.cluster.recovery.store import KafkaStore
from shadowprice.dispatcher import Dispatcher
from shadowprice.front.follower import Follower
from shadowprice.front.link import Link, Question
from shadowprice.front.routing import Whereabouts, key_of
from shadowprice.server.backend import Overview
from shadowprice.server.refusal import Refusal
from shadowprice.stream.kafka.adapters.kafka_python_keys import partition_of
from shadowprice.stream.kafka.topics import ConsumerRecord, Outgoing
from shadowprice.stream.messages import marks
from shadowprice.stream.messages.control import decode_edit, decode_flat, edit_record
from shadowprice.stream.messages.json import Message, require_sound_user, settled_id
from shadowprice.stream.messages.sizes import OVERHEAD_BYTES
from shadowprice.stream.messages.types import Ack, Explanation

START_PATIENCE_S = 120.0
_MOST_PROBES = 4000  # at once
_PROBE = (marks.PROBE, b"")
_REST_OF_LIST = "The job has acted on the others: send them again for their answers"
_encode = msgspec.json.Encoder().encode

Header = tuple[str, bytes]


class JobBackend:
    """Each message becomes a record of the job, and its answer is the one that the job commits."""

    def __init__(self, store: KafkaStore, retry_seconds: float) -> None:
        self._topics = store.topics
        self._safe_to_retry = (marks.RETRY_SECONDS, f"{retry_seconds!r}".encode())
        self._name = secrets.token_hex(8).encode()
        self._numbers = itertools.count()
        self._whereabouts = Whereabouts()
        self._follower = Follower(store, START_PATIENCE_S)
        self._record_bytes = store.request_limit() - OVERHEAD_BYTES
        self._link = Link(store, self._whereabouts.overhear)

    @property
    def policy(self) -> str:
        """The job's."""
        return self._follower.problem.policy

    @property
    def zone(self) -> tzinfo:
        return self._follower.problem.zone

    @property
    def refusal(self) -> str | None:
        # Whatever was sent now would be charged at the next run, long after its caller had gone.
        if self._follower.stopped:
            return f"job {self._topics.job} is not running"
        return self._link.trouble

    def healthy(self) -> bool:
        return not self.refusal and not self._follower.silent

    def alive(self) -> bool:
        return self._link.alive and self._follower.alive

    def close(self) -> None:
        """Drop the connections."""
        self._link.close()
        self._follower.close()

    def overview(self, user: str | None = None) -> Overview:
        stored, bounds = self._follower.stored()
        view = stored.view(user)
        about = "Messages that this front has sent, and the job has yet to answer"
        waiting = GaugeMetricFamily("shadowprice_front_waiting", about, self._link.waiting)
        return Overview(view, stored.own_status(bounds), view.counters["retries"], [waiting])

    async def decide(self, requests: Sequence[Message]) -> list[bytes]:
        questions = []
        for request in requests:
            self._check(request)
            key = key_of(request)
            questions.append(self._question(request, key, self._home(key), self._safe_to_retry))
        return self._values(await self._ask(questions))

    def _check(self, request: Message) -> None:
        """Raise what the job would, before any other request of a list has been sent."""
        try:
            if self._follower.problem.has_user_caps:
                require_sound_user(request)
        except InputError as error:
            raise InputError(f"request {request.id!r}: {error}") from None

    async def settle(self, events: Sequence[Message]) -> list[bytes]:
        """Each event goes to the partition that decided its request, which only that one knows.

        Unless this front has seen the decision, it tries the partition of the request's id, and
        then all others. An event that none knows is at last put on record as `unknown`.
        """
        names = [settled_id(event) for event in events]
        homes = [self._home(name.encode()) for name in names]
        seen = [self._whereabouts.get(name) for name in names]
        answers: dict[int, ConsumerRecord] = {}  # by position

        async def offer(places: Iterable[tuple[int, int]], *headers: Header) -> None:
            unanswered = [(at, partition) for at, partition in places if at not in answers]
            questions = [
                self._question(events[at], names[at].encode(), partition, *headers)
                for at, partition in unanswered
            ]
            for (at, _), answer in zip(unanswered, await self._ask(questions), strict=True):
                if not marks.is_elsewhere(answer):
                    answers.setdefault(at, answer)

        likeliest = [
            home if known is None else known for home, known in zip(homes, seen, strict=True)
        ]
        await offer(enumerate(likeliest), _PROBE)
        missed = [at for at in range(len(events)) if at not in answers]
        everywhere = itertools.product(missed, range(self._link.partitions))
        others = ((at, partition) for at, partition in everywhere if partition != likeliest[at])
        while some := list(itertools.islice(others, _MOST_PROBES)):
            await offer(some, _PROBE)
        await offer(enumerate(homes))
        return self._values([answers[at] for at in range(len(events))])

    async def edit(self, edit: Edit) -> Ack:
        identity = edit.id or uuid.uuid4().hex
        record = edit_record(self._topics, identity, edit.keys)
        record.headers = [self._safe_to_retry]
        # The job could not tell whose edit it was refusing.
        if decode_edit(record.value) is None:
            raise InputError(f"{edit.place}: unknown key 'ack'")
        (answer,) = await self._ask([Question(identity, record)])
        ack = decode_flat(answer.value)
        if ack["status"] != "applied":
            raise Refusal(400, ack["cause"])
        return cast(Ack, ack | {"ack": edit.id})

    async def explain(self, request: Message) -> list[Explanation]:
        return await asyncio.to_thread(self._explain, request)

    def _explain(self, request: Message) -> list[Explanation]:
        """No shard is asked: the job's books and prices are enough."""
        stored, _ = self._follower.stored()
        processor = stored.processor
        if partition := stored.state.partition_states.get(self._home(key_of(request))):
            processor.count_users(partition.users)
        return Dispatcher(processor).explain(request, time.time())

    def _home(self, key: bytes) -> int:
        return partition_of(key, self._link.partitions)

    def _question(self, message: Message, key: bytes, partition: int, *headers: Header) -> Question:
        value = _encode(message)
        # A record that the broker refused would fail all that were sent with it.
        if len(key) + len(value) > self._record_bytes:
            raise Refusal(413, f"a message with its key may take {self._record_bytes:,} bytes")
        tag = b"%b-%d" % (self._name, next(self._numbers))
        marked = [(marks.CORRELATION, tag), *headers]
        return Question(tag, Outgoing(self._topics.requests, partition, key, value, marked))

    async def _ask(self, questions: Sequence[Question]) -> list[ConsumerRecord]:
        if not questions:
            return []
        if refusal := self.refusal:
            raise Failure(refusal)
        return await self._link.ask(questions)

    def _values(self, answers: Sequence[ConsumerRecord]) -> list[bytes]:
        """The job's answers as they are. Raises the first rejection among them."""
        for number, answer in enumerate(answers, 1):
            if answer.topic == self._topics.rejected:
                cause = msgspec.json.decode(answer.value or b"")["cause"]
                if len(answers) > 1:
                    cause = f"message {number}: {cause}. {_REST_OF_LIST}"
                raise Refusal(400, cause)
        return [answer.value or b"" for answer in answers]
