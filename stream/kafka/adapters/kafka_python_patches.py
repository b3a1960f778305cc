"""The only code that touches kafka-python's private parts. Each patch has a test of its fault."""

import functools
import logging
import ssl
from collections.abc import Callable
from typing import Any

from kafka import KafkaAdminClient, KafkaProducer, errors
from kafka.consumer.fetcher import Fetcher
from kafka.net.compat import KafkaNetClient
from kafka.net.connection import KafkaConnection
from kafka.net.manager import KafkaConnectionManager
from kafka.net.transport import KafkaSSLTransport, KafkaTCPTransport
from kafka.record.default_records import DefaultRecordBatch

from shadowprice.stream.kafka.client import CONNECT_TIMEOUT_MS
from shadowprice.stream.kafka.deadline import THROTTLE, Deadline
from shadowprice.stream.kafka.errors import AccessDenied, Busy, failure

# At DEBUG these print their settings or every byte sent, SASL passwords and proofs among them.
SECRETIVE = ("kafka.admin.client", "kafka.net.connection", "kafka.protocol.parser")
for _name in SECRETIVE:
    logging.getLogger(_name).addFilter(lambda record: record.levelno > logging.DEBUG)


class Client(KafkaNetClient):  # type: ignore[misc]
    """Connects at once. The library would retry a refused login, and report only a timeout."""

    def __init__(self, deadline: Deadline, **config: Any) -> None:
        # No public setting shortens its wait of 10 to 30 s for a silent broker's greeting.
        limits = "socket_connection_setup_timeout_ms", "socket_connection_setup_timeout_max_ms"
        super().__init__(**config, **dict.fromkeys(limits, CONNECT_TIMEOUT_MS))
        # The library accepts both of these settings, but drops them.
        self.cluster.config.update(allow_auto_create_topics=False, retry_backoff_ms=20)
        manager = self._manager
        connect = self._manager.get_connection
        causes = [""]

        def watched(*arguments: Any, **options: Any) -> Any:
            if isinstance(refusal := failure(causes[-1]), AccessDenied):
                raise refusal
            # It would spend all the time on the first broker that it picks, though that is silent.
            options["timeout_ms"] = min(1500 * len(causes), deadline.left_s * 1000)
            connection = connect(*arguments, **options)
            connection.close_future.add_errback(causes.append)
            return connection

        manager.get_connection = watched
        try:
            manager.bootstrap(deadline.left_s * 1000)
        except BaseException as error:
            self.close()
            if isinstance(error, errors.KafkaTimeoutError):
                # The last attempt is mostly just cut short.
                busy = (cause for cause in map(failure, causes) if isinstance(cause, Busy))
                raise deadline.missed(next(busy, causes[-1])) from None
            raise
        manager.get_connection = connect
        manager.bootstrap = lambda *_: None  # Once is enough.

    def await_ready(self, *arguments: Any, **options: Any) -> bool:
        try:
            return bool(super().await_ready(*arguments, **options))
        except (errors.KafkaConnectionError, errors.SaslAuthenticationFailedError) as error:
            if isinstance(failure(error), AccessDenied):
                raise
            # On an exception a producer drops its request to the coordinator, and never retries.
            return False


class Admin(KafkaAdminClient):  # type: ignore[misc]
    def brokers(self) -> Any:
        """`describe_cluster` fails on a broker that has only the first version of its request."""
        return self._client.cluster.brokers()


class Producer(KafkaProducer):  # type: ignore[misc]
    def flush(self, timeout: float | None = None) -> None:
        """`close(0)` calls this first. It would raise with the broker down, and go on sending."""
        if timeout != 0:
            super().flush(timeout)


def _replaces(*owners: type) -> Callable[[Any], None]:
    """Put a function in place of the method of its name, which it is given first."""

    def patch(function: Any) -> None:
        for owner in owners:
            original = getattr(owner, function.__name__)
            method = functools.wraps(original)(lambda *given, old=original: function(old, *given))
            setattr(owner, function.__name__, method)

    return patch


@_replaces(KafkaTCPTransport, KafkaSSLTransport)
def _sock_recv(_: Any, transport: Any) -> tuple[bytes, Exception | None]:
    """It reads 4 KB at a time, and drops a broker's last words, such as a refusal of a password."""
    chunks = []
    error = None
    try:
        while chunk := transport._sock.recv(120 << 10):
            chunks.append(chunk)
        error = errors.KafkaConnectionError("disconnected; does security.protocol suit this port?")
    except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
        pass
    except OSError as cause:
        error = errors.KafkaConnectionError(f"disconnected: {cause}")
    return b"".join(chunks), None if chunks else error


@_replaces(KafkaConnection)
def _maybe_throttle(original: Any, connection: Any, response: Any) -> None:
    """It tells a caller nothing of a quota."""
    THROTTLE.note((getattr(response, "throttle_time_ms", 0) or 0) / 1000)
    original(connection, response)


@_replaces(KafkaConnectionManager)
def maybe_raise_auth_failure(original: Any, manager: Any, node: Any) -> None:
    """It never connects again to a broker that has once refused a login, for whatever reason."""
    if isinstance(failure(manager.auth_failure(node)), AccessDenied):
        original(manager, node)


@_replaces(Fetcher.PartitionRecords)
def _contains_abort_marker(_: Any, records: Any, batch: Any) -> bool:
    """It fails for good on a transaction marker that compaction has emptied."""
    return bool(batch.is_control_batch and any(marker.abort for marker in batch))


class _Lenient(bytes):
    def __getitem__(self, at: Any) -> Any:
        return _Lenient(super().__getitem__(at)) if type(at) is slice else super().__getitem__(at)

    def decode(self, *_: Any, **__: Any) -> str:
        return super().decode(errors="replace")


@_replaces(DefaultRecordBatch)
def _read_msg(original: Any, batch: Any) -> Any:
    """It fails for good on a header whose name is not UTF-8."""
    try:
        return original(batch)
    except UnicodeDecodeError:
        batch._buffer = _Lenient(batch._buffer)
        return original(batch)
