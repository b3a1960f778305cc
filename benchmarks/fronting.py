"""One front of a Kafka job, beside the server of a folder: delay, highest rate and CPU time."""

import contextlib
import itertools
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import psutil

from benchmarks.http_load import CONNECTIONS, delays_text, load, usual_bodies
from benchmarks.measuring import RESOURCES, Line, in_turn, rate, seconds_of, write_problem
from shadowprice.stream.kafka.local_broker import LocalBroker
from tests.fronts import Front
from tests.jobs import Job, Run
from tests.servers import Server

HORIZON = 20_000_000  # the calls are a stretch of a day's job
STEADY_RATE = 500
STEADY_SECONDS = 20
MANY_CONNECTIONS = 512
CALLS = 10_000
KILLS = 3


def speed() -> Iterator[Line]:
    """The broker, the job's two shards, both servers and the caller share this machine."""
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:
        folder = Path(name)
        problem = write_problem(folder, HORIZON, RESOURCES)
        broker = stack.enter_context(LocalBroker(folder / "broker"))
        job = stack.enter_context(Job(broker.bootstrap, folder))
        run = job.run(problem, shards=2).ready()
        run.logged("spare is ready")
        front = stack.enter_context(Front(job))
        idle_front = stack.enter_context(Front(job))
        server = stack.enter_context(Server(folder, problem))
        yield from _calls(front, idle_front, server)
        yield _restart(run)
    yield Line("The machine's load average, at the end", f"{os.getloadavg()[0]:.1f}")


def _calls(front: Front, idle_front: Front, server: Server) -> Iterator[Line]:
    bodies = usual_bodies()

    def delays(to: Server, count: int, **how: float) -> list[float]:
        return load(to.port, list(itertools.islice(bodies, count)), **how)

    # The broker's Java code is slow until it has been compiled.
    for each in (front, server):
        delays(each, CALLS)
    ours, theirs = (
        delays_text(
            delays(
                each,
                STEADY_RATE * STEADY_SECONDS,
                per_second=STEADY_RATE,
                connections=MANY_CONNECTIONS,
            )
        )
        for each in (front, server)
    )
    yield Line(
        f"A front, at {STEADY_RATE} a second", ours, f"a folder: {theirs}", "", "p99 of 100 ms"
    )
    for connections in (CONNECTIONS, MANY_CONNECTIONS):
        before = [_cpu_s(each) for each in (front, idle_front, server)]
        runs = [
            lambda to=each, many=connections: max(delays(to, CALLS, connections=many))
            for each in (front, server)
        ]
        seconds, folder_seconds = in_turn(runs, rounds=3)
        yield Line(
            f"A front, single requests on {connections} connections",
            rate(CALLS, seconds),
            baseline=f"a folder: {rate(CALLS, folder_seconds)}",
            ratio=f"{folder_seconds / seconds:.2f}",
        )
    own, overheard, folders = (
        f"{(_cpu_s(each) - was) / (3 * CALLS) * 1e6:.0f} µs"
        for each, was in zip((front, idle_front, server), before, strict=True)
    )
    yield Line("A front's CPU time for each call of its own", own, f"a folder: {folders}")
    yield Line("A front's CPU time for each call of another front", overheard)


def _cpu_s(server: Server) -> float:
    times = psutil.Process(server.process.pid).cpu_times()
    return times.user + times.system


def _restart(run: Run) -> Line:
    """With the state, and the answers kept for retries, that all those calls have left."""
    seconds = []
    for kill in range(KILLS):
        run.logged("spare is ready", kill + 1)
        seconds.append(seconds_of(lambda: run.kill("shard 0")))
    text = f"median {median(seconds):.1f} s, longest {max(seconds):.1f} s"
    return Line("From a shard's death until its successor serves", text, target="2 s")
