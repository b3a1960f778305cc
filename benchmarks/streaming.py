"""Kafka to Ray to Kafka: a plain job's throughput beside a bare loop on each client."""

import contextlib
import gc
import subprocess
import tempfile
import uuid
from collections.abc import Iterator
from datetime import UTC
from pathlib import Path

import numpy as np

from benchmarks.bare_loops import BARE_LOOPS
from benchmarks.measuring import RESOURCES, Line, batches, rate, write_problem
from benchmarks.replaying import COMMAND
from shadowprice.backtest import synthetic
from shadowprice.cluster.recovery.store import KafkaStore
from shadowprice.job.feed import Feeder
from shadowprice.stream.files.events import Events
from shadowprice.stream.kafka.connection import Connection
from shadowprice.stream.kafka.consumer import Reader
from shadowprice.stream.kafka.local_broker import LocalBroker
from shadowprice.stream.kafka.producer import Sender
from shadowprice.stream.kafka.provision import create_topics
from shadowprice.stream.kafka.topics import Outgoing, Topics

JSON_REQUESTS, ARROW_REQUESTS = {"confluent": 1_000_000, "kafka-python": 100_000}, 2_000_000
DISTINCT = 50_000
TARGETS = {"confluent": 0.4, "kafka-python": 0.7}
HORIZON = 20_000_000  # the streams are stretches of a day's job
PATIENCE_S = 300


def new_job(bootstrap: str, requests_topic: str = "", partitions: int = 1) -> KafkaStore:
    topics = Topics(f"bench-{uuid.uuid4().hex[:8]}", requests_topic)
    store = KafkaStore(Connection(bootstrap), topics)
    create_topics(store.connection, store.topics, partitions)
    return store


def _feed(store: KafkaStore, requests: int, arrow: bool = False) -> None:
    feeder = Feeder(store, synthetic.campaigns(RESOURCES), arrow)
    feeder.feed(batches(requests, RESOURCES), Events(None, UTC, None))


@contextlib.contextmanager
def running(store: KafkaStore, problem: Path, *flags: str) -> Iterator[subprocess.Popen[str]]:
    """A job of one shard, from when it is serving."""
    place = ("--bootstrap", store.connection.bootstrap, "--job", store.topics.job)
    topic = ("--topic", f"requests={store.topics.requests}")
    command = [*COMMAND, "run", "--problem", str(problem), *place, *topic, *flags]
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as job:
        try:
            if not any("is serving" in line for line in job.stderr):
                raise RuntimeError("the job did not start")
            yield job
        finally:
            job.terminate()
            job.communicate(timeout=PATIENCE_S)


def decision_seconds(store: KafkaStore, expected: int) -> float:
    """From the first decision to the last, by their timestamps, scaled to cover the first too."""
    with Reader(store.connection) as reader:
        marks = [
            (record.timestamp / 1000, int(dict(record.headers).get("requests", 1)))
            for partition in reader.partitions(store.topics.decisions)
            for record in reader.scan(store.topics.decisions, partition, settled=True)
        ]
    times, counts = np.array(sorted(marks)).T
    if counts.sum() != expected:
        raise RuntimeError(f"{counts.sum():.0f} decisions for {expected} requests")
    return float((times[-1] - times[0]) * expected / counts[times > times[0]].sum())


def _fed(bootstrap: str, requests: int, arrow: bool = False) -> str:
    """A new topic of requests. JSON ones repeat, since making them takes longer than deciding."""
    store = new_job(bootstrap)
    _feed(store, requests if arrow else DISTINCT, arrow)
    if not arrow:
        with Reader(store.connection) as reader, Sender(store.connection) as sender:
            sent = reader.scan(store.topics.requests, 0)
            again = [Outgoing(x.topic, 0, x.key, x.value) for x in sent]
            for record in again * (requests // DISTINCT - 1):
                sender.send(record)
    return store.topics.requests


def drain_seconds(
    store: KafkaStore, problem: Path, client: str, requests: int, *flags: str
) -> float:
    with running(store, problem, "--until-drained", "--client", client, *flags) as job:
        job.wait(PATIENCE_S)
    return decision_seconds(store, requests)


def bare_seconds(store: KafkaStore, client: str, requests: int) -> float:
    gc.freeze()  # as a shard does
    BARE_LOOPS[client](store.connection.bootstrap, store.topics, requests)
    return decision_seconds(store, requests)


@contextlib.contextmanager
def new_broker() -> Iterator[tuple[str, Path]]:
    """A new broker's address, and the problem's file."""
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalBroker(Path(folder, "kafka"), require_apache=True) as broker,
    ):
        yield broker.bootstrap, write_problem(Path(folder), HORIZON, RESOURCES)


def throughput() -> Iterator[Line]:
    with new_broker() as (bootstrap, problem):
        arrow_topic = _fed(bootstrap, ARROW_REQUESTS, arrow=True)
        for client, count in JSON_REQUESTS.items():
            topic = _fed(bootstrap, count)
            ours = drain_seconds(new_job(bootstrap, topic), problem, client, count)
            theirs = bare_seconds(new_job(bootstrap, topic), client, count)
            yield Line(
                f"Kafka to Ray to Kafka, JSON, on {client}",
                rate(count, ours),
                f"bare loop on that client, {rate(count, theirs)}",
                f"{theirs / ours:.2f} of its rate",
                f"at least {TARGETS[client]}",
            )
            arrow = drain_seconds(new_job(bootstrap, arrow_topic), problem, client, ARROW_REQUESTS)
            yield Line(
                "The same with Arrow messages",
                rate(ARROW_REQUESTS, arrow),
                "the line above",
                f"{ARROW_REQUESTS / arrow * ours / count:.1f} times its rate",
            )
