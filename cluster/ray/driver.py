"""A run of a job, from taking it over to the last commit. Needs a Ray session."""

import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from shadowprice.algos.base.errors import Failure
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.trace import Trace
from shadowprice.cluster.ray.lag import LagWatch
from shadowprice.cluster.ray.session import require_own_node
from shadowprice.cluster.ray.supervisor import DualFigures, Supervisor
from shadowprice.cluster.recovery import backlog
from shadowprice.cluster.recovery.coordinator import Coordinator
from shadowprice.cluster.recovery.store import KafkaStore
from shadowprice.stream.kafka.admin import Cluster
from shadowprice.stream.kafka.consumer import Reader
from shadowprice.stream.kafka.deadline import THROTTLE
from shadowprice.stream.kafka.errors import AccessDenied, Fenced, KafkaFailure, OffsetsLost
from shadowprice.stream.kafka.shown_offsets import ShownOffsets
from shadowprice.stream.kafka.topics import Partition

log = logging.getLogger(__name__)

STOP_S = 10.0
NO_LAST_COMMIT = (
    "stopped without a last commit, since Kafka or Ray did not answer; "
    "the next run decides whatever was not committed"
)
_URGENT_TICK_S = 0.1
_TICK_S = 0.25
_QUIET_TICK_S = 0.5
_STOPPING_TICK_S = 0.02
_LAST_PRICES_S = 2.0
_EDITS_A_TICK = 100
SAVE_S = 1.0
_QUIET_SAVE_S = 5.0
_SAVE_S_A_RESOURCE = 2e-4  # a large job's prices are saved less often
_RETRY_S = 1.0
_NODE_CHECK_S = 5.0
_TAKE_OVER_ATTEMPTS = 5
_QUOTA_WARNING_EVERY_S = 60.0


class Snapshot(NamedTuple):
    """A running job, for those who watch it."""

    problem: ProblemSpec
    healthy: bool
    counters: Counter[str]
    reward: float
    lag: dict[int, int]
    figures: DualFigures | None
    trace: Trace
    revision: int
    live: bool  # it goes by the wall clock
    restarts: Counter[str]
    programs: dict[str, int]
    lagging: int  # partitions whose lag is not being worked off
    throttled_s: float
    unbilled: Counter[str]


def take_over(
    store: KafkaStore, problem: ProblemSpec, shards: int, since: float | None = None
) -> Coordinator:
    """Become the job's one run. A new job begins with the requests that were sent `since`."""
    with Cluster(store.connection):  # whose connections all the steps then share
        firsts = backlog.starts(store, -math.inf if since is None else since)
        coordinator = _claim(store, problem, shards, firsts)
        if since is not None and not coordinator.is_new:
            log.warning("--from is ignored: the job has run before, and goes on where it stopped")
        offsets = {at: x for each in coordinator.inherited for at, x in each.offsets.items()}
        try:
            backlog.describe(store, offsets, coordinator.is_new)
        except KafkaFailure as failure:
            log.warning("cannot tell how old the waiting requests are: %s", failure)
    return coordinator


def _claim(
    store: KafkaStore, problem: ProblemSpec, shards: int, firsts: dict[int, int]
) -> Coordinator:
    """An old run that is recovering can spoil an attempt."""
    for _ in range(_TAKE_OVER_ATTEMPTS - 1):
        try:
            return Coordinator(store, problem, shards, firsts)
        except AccessDenied:
            raise
        except KafkaFailure as failure:
            log.warning("cannot take the job over yet: %s", failure)
    return Coordinator(store, problem, shards, firsts)


class Driver:
    """A loop of short ticks. With the broker down, one can last as long as Kafka's deadlines."""

    def __init__(
        self,
        store: KafkaStore,
        coordinator: Coordinator,
        skip_lost: bool,
        save_s: float = SAVE_S,
        max_age_s: float = math.inf,
        group: str | None = None,
    ) -> None:
        self._store = store
        self._coordinator = coordinator
        self._save_s = save_s
        self._supervisor = Supervisor(store, coordinator, skip_lost, max_age_s)
        self._lag_watch = LagWatch()
        self._shown = ShownOffsets(store.connection, store.topics.job if group is None else group)
        self._quota_warned_at = -math.inf
        self._warned_throttled_s = 0.0
        self._reader: Reader | None = None
        self._ends: dict[int, int] = {}
        self._saved_at = self._active_at = time.monotonic()
        self._requests = -1
        self._kafka_up = True

    def run(
        self, stop: threading.Event, until_drained: bool, watch: Callable[[Snapshot], None]
    ) -> None:
        """Serve until told to stop, or until nothing is left. Raises what cannot be mended."""
        supervisor = self._supervisor
        checked_at = time.monotonic()
        try:
            while not stop.is_set():
                supervisor.tend()
                if not until_drained:
                    supervisor.keep_spare()
                if not supervisor.serving and time.monotonic() > checked_at + _NODE_CHECK_S:
                    require_own_node()
                    checked_at = time.monotonic()
                drained = self._with_kafka(until_drained)
                watch(self._snapshot())
                if drained:
                    break
                stop.wait(self._tick_s())
            self._wind_down()
            self._shown.finish(self._offsets())
            watch(self._snapshot())
        finally:
            supervisor.dismiss()
            self._coordinator.close()
            if self._reader:
                self._reader.close()

    def _tick_s(self) -> float:
        """Each tick calls every actor, and so takes time from their work."""
        if self._coordinator.job.pending or not self._supervisor.serving:
            return _URGENT_TICK_S
        return _QUIET_TICK_S if time.monotonic() - self._active_at > _QUIET_SAVE_S else _TICK_S

    def _with_kafka(self, until_drained: bool) -> bool:
        """Everything that needs the broker. Say whether the job is drained and may stop."""
        try:
            if not self._kafka_up:
                time.sleep(_RETRY_S)
                self._coordinator.reclaim()
                self._kafka_up = True
                log.info("Kafka answers again")
            return self._tick(self._reader or self._connect(), until_drained)
        except (AccessDenied, OffsetsLost):
            raise
        except KafkaFailure as failure:
            log.warning("%s; trying again", failure)
            if self._reader:
                self._reader.close()
            self._reader = None
            self._kafka_up = False
            return False

    def _connect(self) -> Reader:
        self._reader = reader = Reader(self._store.connection)
        topic = self._store.topics.control
        place = (topic, 0)
        job = self._coordinator.job
        first, end = reader.bounds([place], settled=True)[place]
        if not first <= job.control_offset <= end:
            log.warning("edits before offset %d of %s were deleted unread", first, topic)
            job.control_offset = first
        # Edits that were sent while the job was down come before any decision.
        if waiting := list(reader.scan(*place, job.control_offset, end)):
            self._coordinator.edit(waiting)
        reader.assign({place: end})
        return reader

    def _tick(self, reader: Reader, until_drained: bool) -> bool:
        supervisor = self._supervisor
        now = time.monotonic()
        self._handle_edits(reader, now)
        requests = self._counters()["requests"]
        if requests != self._requests or self._coordinator.job.pending:
            self._requests = requests
            self._active_at = now
        busy = self._active_at > self._saved_at
        due = now - self._saved_at > self._save_interval_s(busy)
        if due or supervisor.vacancies or supervisor.learned:
            # A commit that succeeds also shows that this run still owns the job.
            self._save()
            supervisor.staff()
        supervisor.wants_figures |= supervisor.serving and supervisor.figures is None
        if due or (until_drained and self._caught_up()):
            self._ends = {at: end for at, (_, end) in self._store.request_bounds(reader).items()}
        if due:
            self._saved_at = now
            supervisor.wants_figures = busy or self._figures_are_stale()
            self._warn_of_lag(now)
            self._warn_of_quota(now)
            self._shown.show(self._offsets())
        return until_drained and self._caught_up() and not self._coordinator.job.pending

    def _handle_edits(self, reader: Reader, now: float) -> None:
        """Apply the new ones, and acknowledge those that every shard follows."""
        for records in reader.poll(0, _EDITS_A_TICK).values():
            self._coordinator.edit(records)
            self._active_at = now
        if self._supervisor.confirmation:
            self._coordinator.acknowledge(self._supervisor.confirmation)

    def _figures_are_stale(self) -> bool:
        figures = self._supervisor.figures
        return figures is None or figures.problem is not self._coordinator.problem

    def _save_interval_s(self, busy: bool) -> float:
        if not busy:
            return _QUIET_SAVE_S
        return self._save_s + _SAVE_S_A_RESOURCE * len(self._coordinator.problem.names)

    def _save(self) -> None:
        supervisor = self._supervisor
        learned = supervisor.learned
        sample = supervisor.sample
        supervisor.learned = None
        supervisor.sample = None
        standing = supervisor.figures.standing if supervisor.figures else None
        self._coordinator.save(time.time(), learned, standing=standing, sample=sample)

    def _warn_of_lag(self, now: float) -> None:
        before = set(self._lag_watch.lagging)
        self._lag_watch.observe(now, self._ends, self._lag())
        if new := sorted(self._lag_watch.lagging - before):
            log.warning("the lag of partitions %s is not being worked off", new)

    def _warn_of_quota(self, now: float) -> None:
        throttled_s = self._throttled_s()
        grown = throttled_s > self._warned_throttled_s
        if grown and now > self._quota_warned_at + _QUOTA_WARNING_EVERY_S:
            self._quota_warned_at = now
            self._warned_throttled_s = throttled_s
            log.warning("a quota of the broker throttles the job, %.1f s so far", throttled_s)

    def _throttled_s(self) -> float:
        return self._supervisor.throttled_s + THROTTLE.total_s

    def _caught_up(self) -> bool:
        return self._supervisor.serving and not any(self._lag().values())

    def _lag(self) -> dict[int, int]:
        reports = self._supervisor.progress
        return {
            at: max(end - reports[at % len(reports)].offsets.get(at, 0), 0)
            for at, end in self._ends.items()
        }

    def _offsets(self) -> dict[Partition, int]:
        """What the shards have committed, each of its own partitions."""
        reports = self._supervisor.progress
        return {
            (self._store.topics.requests, at): offset
            for shard, report in enumerate(reports)
            for at, offset in report.offsets.items()
            if at % len(reports) == shard
        }

    def _counters(self) -> Counter[str]:
        return sum((Counter(each.counters) for each in self._supervisor.progress), Counter())

    def _snapshot(self) -> Snapshot:
        supervisor = self._supervisor
        return Snapshot(
            problem=self._coordinator.problem,
            healthy=self._kafka_up and supervisor.serving and not self._lag_watch.lagging,
            counters=self._counters(),
            reward=sum(progress.reward for progress in supervisor.progress),
            lag=self._lag(),
            figures=supervisor.figures,
            trace=self._coordinator.traces.trace,
            revision=self._coordinator.job.revision,
            live=any(progress.live for progress in supervisor.progress),
            restarts=supervisor.restarts.copy(),
            programs=dict(supervisor.programs),
            lagging=len(self._lag_watch.lagging),
            throttled_s=self._throttled_s(),
            unbilled=sum((progress.unbilled for progress in supervisor.progress), Counter()),
        )

    def _stop_until(self, done: Callable[[], object], end: float) -> None:
        while not done() and time.monotonic() < end:
            self._supervisor.tend(stop=True)
            time.sleep(_STOPPING_TICK_S)

    def _wind_down(self) -> None:
        """Let the shards commit what they have decided, and then save the last prices."""
        supervisor = self._supervisor
        end = time.monotonic() + STOP_S
        self._stop_until(lambda: supervisor.ended, end)
        supervisor.learned = None
        supervisor.wants_figures = True
        self._stop_until(lambda: supervisor.learned, min(end, time.monotonic() + _LAST_PRICES_S))
        if not self._kafka_up:
            raise Failure(NO_LAST_COMMIT)
        try:
            self._coordinator.save(
                time.time(), supervisor.learned, running=False, sample=supervisor.sample
            )
        except Fenced:
            log.info("another run has taken over meanwhile")
        except KafkaFailure:
            raise Failure(NO_LAST_COMMIT) from None
