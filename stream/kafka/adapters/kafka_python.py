"""kafka-python. Many of its calls wait for ever on a dead broker, so callers bound them."""

import contextlib
from collections.abc import Collection, Iterable, Mapping
from concurrent.futures import wait
from types import SimpleNamespace
from typing import Any

import kafka
from kafka import OffsetAndMetadata, TopicPartition, errors
from kafka.admin import ConfigResource
from kafka.net.sasl.oauth import AbstractTokenProvider
from kafka.partitioner import StickyPartitioner

from shadowprice.stream.base.daemon_thread import in_daemon_thread
from shadowprice.stream.kafka import client
from shadowprice.stream.kafka.adapters import kafka_python_patches as patches
from shadowprice.stream.kafka.connection import Security
from shadowprice.stream.kafka.deadline import Deadline
from shadowprice.stream.kafka.errors import failure
from shadowprice.stream.kafka.topics import MAX_RECORD_BYTES, NewTopic, Outgoing, Partition

# A closing connection fails with the second or third, and an unknown partition with the last.
ERRORS = (errors.KafkaError, OSError, RuntimeError, ValueError)

_CLOSE_DEADLINE_S = 2.0

AbstractTokenProvider.register(SimpleNamespace)


class _Connected:
    def __init__(self, kind: Any, security: Security, deadline: Deadline, own: Any) -> None:
        settings = security.settings
        options: dict[str, Any] = {
            "bootstrap_servers": settings["bootstrap.servers"],
            "client_id": settings["client.id"],
            "security_protocol": settings["security.protocol"],
            "sasl_mechanism": settings.get("sasl.mechanism"),
            "sasl_plain_username": settings.get("sasl.username"),
            "sasl_plain_password": settings.get("sasl.password"),
            "ssl_context": security.tls,
            "request_timeout_ms": client.REQUEST_TIMEOUT_MS,
            "reconnect_backoff_max_ms": 500,
            "kafka_client": lambda **config: patches.Client(deadline, **config),
        }
        if oauth := security.oauth:
            oauth.token()  # so that a refusal is raised here, and not in the library's thread
            options["sasl_oauth_token_provider"] = SimpleNamespace(
                token=lambda: oauth.token()[0], extensions=oauth.extensions.copy
            )
        self._client = kind(**options | own)

    def close(self) -> None:
        wait([in_daemon_thread(self._client.close)], _CLOSE_DEADLINE_S)


class Admin(_Connected):
    def __init__(self, security: Security, deadline: Deadline) -> None:
        super().__init__(patches.Admin, security, deadline, {})

    def brokers(self) -> int:
        return len(self._client.brokers())

    def replicas(self, topic: str) -> list[int]:
        (found,) = self._client.describe_topics([topic])
        if found["error_code"] not in (0, errors.UnknownTopicOrPartitionError.errno):
            raise errors.for_code(found["error_code"])(topic)
        return [len(partition["replica_nodes"]) for partition in found["partitions"]]

    def offsets(self, places: Collection[Partition], at: int, stable: bool) -> list[int]:
        asked = {TopicPartition(*place): at for place in places}
        found = self._client.list_partition_offsets(asked, int(stable))
        return [found[place].offset for place in places]

    def settings(self, topic: str) -> dict[str, str]:
        found = self._client.describe_configs([ConfigResource("TOPIC", topic)], False, "all")
        return {key: setting["value"] for key, setting in found["topic"][topic].items()}

    def was_joined(self, group: str) -> bool:
        found = self._client.describe_groups([group])[group]
        error = found["error"] or ""
        if error and errors.GroupIdNotFoundError.__name__ not in error:
            raise failure(error)
        # The request that it knows cannot describe a group of Kafka 4's protocol.
        return bool(found["members"] or found["protocol_type"]) or "not a classic group" in error

    def group_topics(self, group: str) -> set[str]:
        return {place.topic for place in self._client.list_group_offsets(group)[group]}

    def set_group(self, name: str, offsets: Mapping[Partition, int]) -> None:
        asked = {TopicPartition(*p): OffsetAndMetadata(o, "", -1) for p, o in offsets.items()}
        for error in {*self._client.alter_group_offsets(name, asked).values()} - {errors.NoError}:
            raise error()

    def create(self, topic: NewTopic, validate_only: bool) -> None:
        asked = {
            topic.name: {
                "num_partitions": topic.partitions,
                "replication_factor": topic.replicas,
                "configs": topic.settings,
            }
        }
        (found,) = self._client.create_topics(asked, None, validate_only, False)["topics"]
        if found["error_code"]:
            raise errors.for_code(found["error_code"])(found["error_message"])


class Consumer(_Connected):
    def __init__(self, security: Security, deadline: Deadline) -> None:
        options = {
            "isolation_level": "read_committed",
            "enable_auto_commit": False,
            "auto_offset_reset": "none",
            "fetch_max_bytes": 8 << 20,
            "max_partition_fetch_bytes": 4 << 20,
            "fetch_max_wait_ms": 200,
            "retry_backoff_ms": 20,
            "metrics_enabled": False,
        }
        super().__init__(kafka.KafkaConsumer, security, deadline, options)

    def assign(self, place: Partition, offset: int) -> None:
        self._client.assign([*self._client.assignment() | {TopicPartition(*place)}])
        self._client.seek(TopicPartition(*place), offset)

    def pause(self, place: Partition, paused: bool) -> None:
        (self._client.pause if paused else self._client.resume)(TopicPartition(*place))

    def poll(self, timeout_s: float, most: int) -> Any:
        with contextlib.suppress(errors.OffsetOutOfRangeError):
            return self._client.poll(timeout_s * 1000, most)
        return {}

    def progress(self, place: Partition) -> tuple[int, int]:
        partition = TopicPartition(*place)
        position = self._client.position(partition, 0)
        end = self._client.highwater(partition)
        return position or 0, -1 if end is None else end


class Producer(_Connected):
    def __init__(
        self, security: Security, deadline: Deadline, identity: str | None, batch_bytes: int
    ) -> None:
        options = {
            "enable_idempotence": True,
            "transactional_id": identity,
            "transaction_timeout_ms": int(deadline.limit_s * 1000) + client.TRANSACTION_GRACE_MS,
            # From 2.5 on it would bump its own epoch after an error, and so fence a successor.
            "api_version": (2, 4) if identity else None,
            "request_timeout_ms": client.WRITE_TIMEOUT_MS,
            "max_block_ms": deadline.limit_s * 1000,
            "max_request_size": MAX_RECORD_BYTES,
            "batch_size": batch_bytes,
            "linger_ms": client.TRANSACTION_LINGER_MS if identity else client.LINGER_MS,
            # A transaction is refused until the last one's markers are written: a moment.
            "retry_backoff_ms": 2 if identity else 20,
            "partitioner": StickyPartitioner(),
            "metrics_enabled": False,
        }
        super().__init__(patches.Producer, security, deadline, options)
        self._sent: list[Any] = []

    def fence(self, deadline: Deadline) -> None:
        self._client.init_transactions()

    def begin(self) -> None:
        self._client.begin_transaction()

    def send(self, records: Iterable[Outgoing]) -> None:
        self._sent += (
            self._client.send(x.topic, x.value, x.key, [*x.headers], x.partition, x.timestamp_ms)
            for x in records
        )

    def flush(self, deadline: Deadline) -> None:
        sent = self._sent
        self._sent = []
        for future in sent:
            while not future.is_done and deadline.left_s:
                with contextlib.suppress(errors.KafkaError):
                    self._client.flush(0.1)
                    future.get(deadline.left_s)
            if not future.succeeded():
                raise future.exception if future.is_done else deadline.missed()

    def commit(self, deadline: Deadline) -> None:
        self._client.commit_transaction()

    def close(self) -> None:
        self._client.close(0)
