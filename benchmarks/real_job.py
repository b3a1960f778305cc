"""An ad server's job in every host: times, daily caps, user caps, holds and settlements at once."""

import gc
import itertools
import multiprocessing
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import shadowprice
from benchmarks.http_load import CONNECTIONS, load
from benchmarks.measuring import OPTIONS, RESOURCES, Line, in_turn, rate, seconds_of
from benchmarks.serving import Echo
from benchmarks.streaming import (
    PATIENCE_S,
    bare_seconds,
    drain_seconds,
    new_broker,
    new_job,
    running,
)
from shadowprice.backtest import synthetic
from shadowprice.backtest.synthetic import DAY, MIDNIGHT
from shadowprice.cluster.recovery.store import KafkaStore
from shadowprice.stream.kafka.consumer import Reader
from shadowprice.stream.kafka.producer import Sender
from shadowprice.stream.kafka.topics import Outgoing
from shadowprice.stream.tables.convert import requests_table
from tests.real_traffic import SETTLED_AFTER_S, RealTraffic
from tests.servers import Server

RATE = 2000  # requests a second, by their own times
SPAN_S = 7 * DAY  # of the job that the streams are stretches of
# For each client: the requests, and the targets without holds and with them.
RUNS = {"confluent": (500_000, "0.4", "0.2; aim 0.3"), "kafka-python": (80_000, "", "0.4")}
LIVE_SECONDS = 120
FIRST_SECONDS = 60
REPLAYED = 500_000


def _send(store: KafkaStore, records: Iterable[Outgoing]) -> None:
    with Sender(store.connection) as sender:
        for record in records:
            sender.send(record)


def _fed(bootstrap: str, traffic: RealTraffic, count: int, settles: bool) -> str:
    store = new_job(bootstrap)
    _send(store, traffic.records(store.topics.requests, range(count), MIDNIGHT, settles))
    return store.topics.requests


def throughput(clients: Iterable[str] = RUNS) -> Iterator[Line]:
    """The bare loop gets the requests alone, and runs before and after."""
    traffic = RealTraffic(RATE)
    with new_broker() as (bootstrap, plain):
        for client in clients:
            count, *targets = RUNS[client]
            topics = [_fed(bootstrap, traffic, count, settles) for settles in (False, True)]
            bare = [bare_seconds(new_job(bootstrap, topics[0]), client, count)]
            for holds, (topic, target) in enumerate(zip(topics, targets, strict=True)):
                problem = traffic.problem(plain.parent, MIDNIGHT, SPAN_S, bool(holds))
                ours = drain_seconds(new_job(bootstrap, topic), problem, client, count)
                bare.append(bare_seconds(new_job(bootstrap, topics[0]), client, count))
                theirs = np.mean(bare[-2:])
                yield Line(
                    f"The real job{'' if holds else ' without holds'}, on {client}",
                    rate(count, ours),
                    f"bare loop on that client, {rate(count, theirs)}",
                    f"{theirs / ours:.2f} of its rate",
                    target and f"at least {target}",
                )


def _feed_live(store: KafkaStore, count: int) -> None:
    traffic = RealTraffic(RATE)
    gc.freeze()
    _send(store, traffic.records(store.topics.requests, range(count), None))


def latencies(store: KafkaStore, seconds: int) -> np.ndarray:
    """Feed a running job. Give the ms from each request's stamp until its decision can be read."""
    count = RATE * seconds
    seen = np.zeros(count)
    place = store.topics.decisions, 0
    feeder = multiprocessing.get_context("spawn").Process(target=_feed_live, args=(store, count))
    with Reader(store.connection) as reader:
        reader.assign({place: 0})
        gc.freeze()  # A pause in this reader would pass for the job's.
        feeder.start()
        done = 0
        end = time.monotonic() + seconds + PATIENCE_S
        while done < count and time.monotonic() < end:
            arrived = len(reader.poll(0.5, count).get(place, ()))
            seen[done : done + arrived] = time.time() * 1000
            done += arrived
        feeder.join(PATIENCE_S)
        sent = [x.timestamp for x in reader.scan(store.topics.requests, 0) if b"options" in x.value]
    if done != count:
        raise RuntimeError(f"{done} decisions for {count} requests")
    return seen - sent


def latency(clients: Iterable[str] = RUNS) -> Iterator[Line]:
    for client in clients:
        with new_broker() as (bootstrap, plain):
            store = new_job(bootstrap)
            problem = RealTraffic(RATE).problem(plain.parent, time.time(), SPAN_S)
            with running(store, problem, "--client", client):
                times = latencies(store, LIVE_SECONDS)
        first, later = np.split(times, [RATE * FIRST_SECONDS])
        for path, part in (
            (f"Send to committed decision, {RATE:,} a second, on {client}", later),
            ("The same, in the first minute of a new job and broker", first),
        ):
            p50, p99 = np.percentile(part, [50, 99])
            yield Line(path, f"p50 {p50:.0f} ms, p99 {p99:.0f} ms", target="p99 under 100 ms")


def _write_log(folder: Path, per_second: float) -> tuple[Path, Path]:
    """A log with times and users, and the settlements of every second request."""
    named = synthetic.generate(REPLAYED, RESOURCES, OPTIONS)
    times = named.batch.time
    times[:] = MIDNIGHT + np.arange(REPLAYED) / per_second
    users = np.random.default_rng(0).integers(100_000, size=REPLAYED)
    named = named.with_users(pa.array(users))
    table = requests_table(named, pa.array(synthetic.campaigns(RESOURCES)))
    pq.write_table(table, folder / "log.parquet")
    lines = (
        f'{{"settle": "q{at}", "time": {times[at] + SETTLED_AFTER_S:.3f}}}\n'
        for at in range(1, REPLAYED, 2)
    )
    (folder / "events.jsonl").write_text("".join(lines))
    return folder / "log.parquet", folder / "events.jsonl"


def _replays(folder: Path, per_second: float) -> list[float]:
    """The seconds that a replay takes with holds and their events, and with neither."""
    log, events = _write_log(folder, per_second)
    traffic = RealTraffic(per_second)

    def timed(holds: bool) -> float:
        problem = traffic.problem(folder, MIDNIGHT, REPLAYED / per_second, holds)
        given = events if holds else None
        return seconds_of(lambda: shadowprice.replay(log, problem, events=given, optimum=False))

    return in_turn([lambda: timed(True), lambda: timed(False)], 3)


def replay() -> Iterator[Line]:
    for kind, per_second in (("dense", RATE), ("sparse", 0.2)):
        with tempfile.TemporaryDirectory() as folder:
            ours, theirs = _replays(Path(folder), per_second)
        yield Line(
            f"Replay of the real job, a {kind} log of {per_second:,} requests a second",
            rate(REPLAYED, ours),
            f"the same without holds and events, {rate(REPLAYED, theirs)}",
            f"{theirs / ours:.2f} of its rate",
            "at least 0.33",
        )


def serve() -> Iterator[Line]:
    """A third of the calls are settlements."""
    count = 10_000
    traffic = RealTraffic(RATE)
    bodies = (body for _, body in traffic.messages(itertools.count(), time.time() - 3000))

    def seconds(server: Server) -> float:
        return max(load(server.port, list(itertools.islice(bodies, count))))

    with tempfile.TemporaryDirectory() as name:
        problem = traffic.problem(Path(name), time.time() - 3000, SPAN_S)
        with Server(Path(name), problem) as server, Echo(Path(name)) as echo:
            ours, theirs = in_turn([lambda: seconds(server), lambda: seconds(echo)])
    yield Line(
        f"`serve` with the real job, single calls on {CONNECTIONS} connections",
        rate(count, ours),
        f"an echo, {rate(count, theirs)}",
        f"{theirs / ours:.2f} of its rate",
        "at least 0.4",
    )
