"""confluent-kafka. A client is closed by dropping it, since its own `close` waits for brokers."""

import contextlib
import operator
import time
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any

import confluent_kafka as rd
from confluent_kafka import KafkaError, KafkaException, TopicPartition, admin

from shadowprice.stream.kafka import client, topics
from shadowprice.stream.kafka.connection import Security
from shadowprice.stream.kafka.deadline import THROTTLE, Deadline
from shadowprice.stream.kafka.errors import AccessDenied, Busy, KafkaFailure, failure
from shadowprice.stream.kafka.topics import ConsumerRecord, NewTopic, Outgoing, Partition

ERRORS = (KafkaException, TimeoutError)

# A consumer mends its other errors by itself. After the last three it would skip records.
_LASTING = ("TOPIC_AUTHORIZATION_FAILED", "_BAD_MSG", "_BAD_COMPRESSION", "_NOT_IMPLEMENTED")
_REQUEST_TIMEOUT_S = client.REQUEST_TIMEOUT_MS / 1000


def _timeout(deadline: Deadline, most_s: float = 1e6) -> float:
    return min(max(deadline.left_s, 0.01), most_s)  # Zero would mean the library's default.


class _Connected:
    """A client that has reached a broker. The library would retry a refused login for ever."""

    def __init__(self, kind: Any, security: Security, deadline: Deadline, own: Any) -> None:
        causes: dict[type, KafkaFailure] = {}

        def note(error: KafkaError) -> None:
            if error.code() != KafkaError._ALL_BROKERS_DOWN:
                causes[type(failure(error))] = failure(error)

        options = {
            **security.settings,
            "socket.timeout.ms": client.REQUEST_TIMEOUT_MS,
            "socket.connection.setup.timeout.ms": client.CONNECT_TIMEOUT_MS,
            "socket.nagle.disable": True,
            "reconnect.backoff.ms": 20,
            "reconnect.backoff.max.ms": 500,
            "retry.backoff.max.ms": 250,
            "allow.auto.create.topics": False,
            "enable.metrics.push": False,
            "log_level": 0,
            "error_cb": note,
            "throttle_cb": lambda event: THROTTLE.note(event.throttle_time),
        }
        if oauth := security.oauth:
            oauth.token()  # so that a refusal is raised here, and not in the library's thread
            options["oauth_cb"] = lambda _: (*oauth.token(), "", oauth.extensions)
        self._client = kind(options | own)
        while deadline.left_s and AccessDenied not in causes:
            with contextlib.suppress(KafkaException):
                # Any topic will do. Asked about none, a new client may stand idle for a second.
                waited_s = time.monotonic() - deadline.began
                self._client.list_topics("__consumer_offsets", _timeout(deadline, 0.1 + waited_s))
                return
            self._client.poll(0)
        self.close()
        silence = "no answer; does security.protocol suit this port?"
        cause = causes.get(Busy) or causes.get(KafkaFailure) or silence
        raise causes.get(AccessDenied) or deadline.missed(cause)

    def close(self) -> None:
        self._client = None


class Admin(_Connected):
    def __init__(self, security: Security, deadline: Deadline) -> None:
        super().__init__(admin.AdminClient, security, deadline, {})

    def _call(self, method: str, *arguments: Any, **options: Any) -> list[Any]:
        held = self._client  # so that closing does not destroy it in the middle of a call
        found = getattr(held, method)(*arguments, **options, request_timeout=_REQUEST_TIMEOUT_S)
        held.poll(0)
        futures = found.values() if isinstance(found, dict) else [found]
        return [future.result(_REQUEST_TIMEOUT_S + 1) for future in futures]

    def brokers(self) -> int:
        return len(self._call("describe_cluster")[0].nodes)

    def replicas(self, topic: str) -> list[int]:
        found = self._client.list_topics(topic, _REQUEST_TIMEOUT_S).topics[topic]
        if found.error and found.error.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
            raise failure(found.error)
        return [len(partition.replicas) for partition in found.partitions.values()]

    def offsets(self, places: Collection[Partition], at: int, stable: bool) -> list[int]:
        edge = admin.OffsetSpec.for_timestamp(at)  # FIRST and END are the protocol's own values.
        asked = {TopicPartition(*x): edge for x in places}
        level = rd.IsolationLevel(int(stable))
        found = self._call("list_offsets", asked, isolation_level=level)
        # When a leader does not answer, the library gives an invalid offset, and no error.
        least = 0 if at in (client.FIRST, client.END) else -1
        if any(x.offset < least for x in found):
            raise KafkaFailure("no answer from a leader")
        return [x.offset for x in found]

    def settings(self, topic: str) -> dict[str, str]:
        (found,) = self._call("describe_configs", [admin.ConfigResource("topic", topic)])
        return {key: setting.value for key, setting in found.items()}

    def create(self, topic: NewTopic, validate_only: bool) -> None:
        settings = dict(topic.settings)
        asked = [admin.NewTopic(topic.name, topic.partitions, topic.replicas, config=settings)]
        self._call("create_topics", asked, validate_only=validate_only)


class Consumer(_Connected):
    def __init__(self, security: Security, deadline: Deadline) -> None:
        options = {
            "group.id": "shadowprice",  # The library demands one. It is never joined or written.
            "isolation.level": "read_committed",
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "auto.offset.reset": "error",
            "check.crcs": True,
            "fetch.wait.max.ms": 200,
            "fetch.error.backoff.ms": 50,
            "fetch.queue.backoff.ms": 5,
            "queued.max.messages.kbytes": 8 << 10,
        }
        super().__init__(rd.Consumer, security, deadline, options)
        self._ends: dict[Partition, int] = {}

    def assign(self, place: Partition, offset: int) -> None:
        if place in self._ends:
            self._client.incremental_unassign([TopicPartition(*place)])
        self._client.incremental_assign([TopicPartition(*place, offset)])
        self._ends[place] = -1

    def pause(self, place: Partition, paused: bool) -> None:
        (self._client.pause if paused else self._client.resume)([TopicPartition(*place)])

    def poll(self, timeout_s: float, most: int) -> dict[Partition, list[ConsumerRecord]]:
        # `consume` waits until it has all that it is asked for.
        messages = self._client.consume(1, timeout_s)
        if messages:
            messages += self._client.consume(most - 1, 0)
        polled = defaultdict(list)
        for x in messages:
            topic = x.topic()
            index = x.partition()
            place = topic, index
            if (error := x.error()) is None:
                try:
                    # A name that is not UTF-8 is raised at once only in an indirect call.
                    headers = operator.call(x.headers) or ()
                except (UnicodeDecodeError, SystemError):
                    headers = ()
                at = x.offset()
                sent = x.timestamp()[1]
                record = ConsumerRecord(topic, index, at, sent, x.key(), x.value(), headers)
                polled[place].append(record)
            elif error.code() == KafkaError._PARTITION_EOF:
                self._ends[place] = x.offset()
            elif error.name() in _LASTING or error.fatal():
                raise failure(error)
        return polled

    def progress(self, place: Partition) -> tuple[int, int]:
        (position,) = self._client.position([TopicPartition(*place)])
        _, end = self._client.get_watermark_offsets(position, cached=True)
        return max(position.offset, self._ends[place]), end


class Producer(_Connected):
    """It never aborts a transaction, which is the only step at which librdkafka bumps its epoch."""

    def __init__(
        self, security: Security, deadline: Deadline, identity: str | None, batch_bytes: int
    ) -> None:
        self._topics: set[str] = set()
        self._errors = errors = list[KafkaError]()
        timeout_ms = int(deadline.limit_s * 1000) + client.TRANSACTION_GRACE_MS
        options = {
            "enable.idempotence": True,
            "socket.timeout.ms": min(client.WRITE_TIMEOUT_MS, timeout_ms),
            "message.max.bytes": topics.MAX_RECORD_BYTES,
            "batch.size": batch_bytes,
            "queue.buffering.max.messages": 0,
            "linger.ms": client.TRANSACTION_LINGER_MS if identity else client.LINGER_MS,
            "retry.backoff.ms": 2 if identity else 20,
            "partitioner": "murmur2_random",
            "delivery.report.only.error": True,
            "on_delivery": lambda error, _: errors.append(error),
        }
        if identity:
            options |= {"transactional.id": identity, "transaction.timeout.ms": timeout_ms}
        super().__init__(rd.Producer, security, deadline, options)

    def fence(self, deadline: Deadline) -> None:
        self._client.init_transactions(_timeout(deadline))

    def begin(self) -> None:
        self._client.begin_transaction()

    def send(self, records: Iterable[Outgoing]) -> None:
        for x in records:
            if x.topic not in self._topics:
                # Left to itself, the library looks a new topic up only after a second.
                with contextlib.suppress(KafkaException):
                    self._client.list_topics(x.topic, 1)
                self._topics.add(x.topic)
            at = -1 if x.partition is None else x.partition
            sent = x.timestamp_ms or 0
            self._client.produce(x.topic, x.value, x.key, at, None, None, sent, x.headers or None)

    def flush(self, deadline: Deadline) -> None:
        while self._client.flush(_timeout(deadline, 0.1)) and not self._errors:
            if not deadline.left_s:
                raise deadline.missed()
        if self._errors:
            raise failure(self._errors[0])

    def commit(self, deadline: Deadline) -> None:
        self._client.commit_transaction(_timeout(deadline))
