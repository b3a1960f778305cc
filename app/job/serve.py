"""Run a job in this process: start or join Ray, take the job over, and stop in bounded time."""

import dataclasses
import logging
import math
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import wait
from typing import TYPE_CHECKING

from shadowprice.algos.base import validation
from shadowprice.algos.base.errors import Failure
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.policies.registry import make_policy
from shadowprice.cluster.ray.session import ray_session
from shadowprice.cluster.ray.warmup import warm
from shadowprice.cluster.recovery.store import KafkaStore
from shadowprice.cluster.sharding.lockstep import MOST_SHARDS
from shadowprice.stream.base.daemon_thread import in_daemon_thread
from shadowprice.stream.kafka.errors import OffsetsLost
from shadowprice.stream.kafka.provision import create_topics
from shadowprice.stream.kafka.topics import DEFAULT_PARTITIONS

if TYPE_CHECKING:
    from shadowprice.cluster.ray.driver import Snapshot

log = logging.getLogger(__name__)

STOP_DEADLINE_S = 15.0


@dataclasses.dataclass(frozen=True)
class Service:
    """How to run a job."""

    shards: int = 1
    partitions: int | None = None
    ray_address: str | None = None
    until_drained: bool = False
    skip_lost: bool = False
    save_s: float = 1.0  # between two saves of the prices
    replicas: int | None = None
    since: float | None = None  # where a new job begins, in seconds since 1970 or an infinity
    max_age_s: float = math.inf
    group: str | None = (
        None  # that shows the offsets: by default the job's name, and empty for none
    )


def serve(
    store: KafkaStore, problem: ProblemSpec, service: Service, watch: Callable[["Snapshot"], None]
) -> bool:
    """Serve until drained, or until SIGTERM or SIGINT. Say whether it was a signal."""
    shards = validation.whole("run", "--shards", service.shards, 1, MOST_SHARDS)
    make_policy(problem)
    store.connection.security()
    log.info("the Kafka client is %s", store.connection.client)
    partitions = service.partitions
    if partitions is None:
        partitions = max(DEFAULT_PARTITIONS, shards)
    create_topics(store.connection, store.topics, partitions, service.replicas)
    with ray_session(service.ray_address):
        from shadowprice.cluster.ray.driver import NO_LAST_COMMIT, Driver, take_over
        from shadowprice.cluster.ray.nodes import require_fit_nodes

        if service.ray_address:
            require_fit_nodes(store.connection)
        # The actors then find the kernels compiled, if they share this machine.
        warm(problem.policy)
        stop = threading.Event()

        def work() -> None:
            coordinator = take_over(store, problem, shards, service.since)
            log.info(
                "run %d of job %s, with %d shards", coordinator.job.run, store.topics.job, shards
            )
            driver = Driver(
                store,
                coordinator,
                service.skip_lost,
                service.save_s,
                service.max_age_s,
                service.group,
            )
            driver.run(stop, service.until_drained, watch)

        try:
            if not _until_stopped(work, stop):
                # Ray may end the process unheard, if the work calls it once it has shut down.
                log.error("stopped without a last commit")
                raise Failure(NO_LAST_COMMIT)
        except OffsetsLost as lost:
            if lost.wanted < lost.first:
                raise Failure(f"{lost}; to go on without them, run with --skip-lost") from None
            raise Failure(str(lost)) from None
    return stop.is_set()


def _until_stopped(work: Callable[[], None], stop: threading.Event) -> bool:
    """Say whether the work ended. It runs in a thread that is left behind if Kafka holds it up."""
    signalled: list[float] = []  # when each signal came

    def note_signal(*_: object) -> None:
        signalled.append(time.monotonic())

    before = {x: signal.signal(x, note_signal) for x in (signal.SIGTERM, signal.SIGINT)}
    try:
        result = in_daemon_thread(work)
        while not result.done():
            wait([result], 0.1)
            if signalled and not stop.is_set():
                log.info("stopping")
                stop.set()
            if signalled and time.monotonic() > signalled[0] + STOP_DEADLINE_S:
                return False
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    result.result()
    return True
