"""Real brokers and Ray clusters, started when a test first asks for one."""

import logging
import os
import signal
import uuid
from collections.abc import Iterator
from pathlib import Path

import pytest

from shadowprice.stream.kafka.connection import Connection
from shadowprice.stream.kafka.local_broker import LocalBroker
from shadowprice.stream.kafka.provision import create_topics
from shadowprice.stream.kafka.topics import Topics
from tests import secure_broker as secure
from tests import two_node_ray as two_nodes
from tests.jobs import Job

PARTITIONS = 4


@pytest.fixture(autouse=True)
def _process_as_it_was() -> Iterator[None]:
    """A command sets up logging and SIGTERM for its whole process, which here is pytest's."""
    loggers = [logging.getLogger(name) for name in ("kafka", "shadowprice")]
    before = [(each.level, each.handlers[:], each.propagate) for each in loggers]
    on_sigterm = signal.getsignal(signal.SIGTERM)
    yield
    signal.signal(signal.SIGTERM, on_sigterm)
    for each, (level, handlers, propagate) in zip(loggers, before, strict=True):
        each.setLevel(level)
        each.handlers, each.propagate = handlers, propagate


@pytest.fixture(scope="session")
def broker(tmp_path_factory: pytest.TempPathFactory) -> Iterator[LocalBroker]:
    """Apache Kafka, or else noida-db unless SHADOWPRICE_REQUIRE_APACHE_KAFKA is set."""
    with LocalBroker(tmp_path_factory.mktemp("broker")) as started:
        yield started


@pytest.fixture(scope="session")
def apache(broker: LocalBroker) -> LocalBroker:
    """The same broker, for a test that means nothing on noida-db."""
    if not broker.is_apache:
        pytest.skip("needs Apache Kafka, and so Java 17 and Maven: noida-db differs under faults")
    return broker


@pytest.fixture
def connection(broker: LocalBroker) -> Connection:
    """The way to the shared broker, which is started again if an earlier test left it dead."""
    broker.start()
    return Connection(broker.bootstrap)


@pytest.fixture
def topics(connection: Connection) -> Topics:
    """The topics of a new job. Requests and decisions have PARTITIONS partitions."""
    created = Topics(f"job-{uuid.uuid4().hex[:8]}")
    create_topics(connection, created, PARTITIONS)
    return created


@pytest.fixture
def job(connection: Connection, tmp_path: Path) -> Iterator[Job]:
    """A new job to drive through the command line. Its commands log to `tmp_path`."""
    with Job(connection.bootstrap, tmp_path) as new:
        yield new


@pytest.fixture(scope="session")
def cases() -> Path:
    """A folder with a folder for each benchmark case."""
    if not os.environ.get("SHADOWPRICE_CASES"):
        pytest.skip("set SHADOWPRICE_CASES to the folder of benchmark cases")
    return Path(os.environ["SHADOWPRICE_CASES"])


@pytest.fixture(scope="session")
def secure_broker(
    apache: LocalBroker, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[secure.SecureBroker]:
    """A second broker, which demands TLS and SASL."""
    with secure.start(tmp_path_factory.mktemp("secure")) as started:
        yield started


@pytest.fixture
def two_node_ray() -> Iterator[two_nodes.TwoNodeRay]:
    """A head node and a worker node that can be killed."""
    with two_nodes.start() as started:
        yield started
