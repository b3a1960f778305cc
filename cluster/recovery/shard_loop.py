"""A shard's loop: read its partitions, decide, commit, and keep in touch with the dual."""

import gc
import math
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from typing import NamedTuple

from shadowprice.algos.base.batch import Batch
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.model.skew import slack
from shadowprice.cluster.recovery.shard_state import ShardState
from shadowprice.cluster.recovery.store import KafkaStore
from shadowprice.cluster.recovery.transactional_shard import TransactionalShard
from shadowprice.cluster.sharding.protocol import Link
from shadowprice.stream.kafka.consumer import Reader
from shadowprice.stream.kafka.deadline import THROTTLE
from shadowprice.stream.kafka.errors import OffsetsLost
from shadowprice.stream.messages.decode import MicroBatch, micro_batches
from shadowprice.stream.messages.encode import RecordEncoder

_POLL_RECORDS = 4000
_IDLE_POLL_S = 0.2
_LONGEST_WAIT_S = 0.02  # for another shard's earlier requests
_WAIT_STEP_S = 0.005
_TRANSACTION_S = 0.25
_TRANSACTION_RECORDS = 20_000
_LEAST_ROOM = 20  # requests in a transaction
_FIRST_ROOM = 250
_PARTITIONS_EVERY_S = 3.0
_BACKLOG_S = 2.0
_DUAL_PATIENCE_S = 30.0
_QUIET_S = 5.0
_QUIET_EXCHANGE_S = 1.0
_EXCHANGE_S = 0.1
_EXCHANGE_S_A_SHARD = 0.004  # keeps a large job's idle exchanges within what one dual can answer


class Assignment(NamedTuple):
    """What a shard is told at its start. It reads the partitions whose number leaves `shard`."""

    store: KafkaStore
    shard: int
    shards: int
    owner: tuple[int, int]
    skip_lost: bool
    max_age_s: float = math.inf


class ShardProgress(NamedTuple):
    """What a shard has committed."""

    offsets: dict[int, int]
    counters: dict[str, int]
    reward: float
    unbilled: Counter[str]
    throttled_s: float = 0.0  # since its process began
    live: bool = False  # it goes by the wall clock

    @classmethod
    def of(cls, state: ShardState, throttled_s: float = 0.0) -> "ShardProgress":
        """A copy of a state's figures."""
        return cls(state.offsets, dict(state.counters), state.reward, state.unbilled, throttled_s)


class ShardLoop:
    """Any error ends it. `sample` is shown the requests that the sampler wants."""

    def __init__(self, assignment: Assignment, link: Link, sample: Callable[[Batch], None]) -> None:
        self._assignment = assignment
        self._sample = sample
        store = assignment.store
        self._topic = store.topics.requests
        self._reader = Reader(store.connection)
        self._limit = store.answer_limit()
        self._room = _FIRST_ROOM
        partitions = len(self._reader.partitions(store.topics.decisions))
        encoder = RecordEncoder(store.topics, partitions, self._limit)
        self._transactional = TransactionalShard(
            store, encoder, link, assignment.shard, assignment.owner, self._seen
        )
        self._shard = self._transactional.shard
        self._queues: dict[int, deque[MicroBatch]] = {}
        self._read_at: dict[int, float] = {}
        self._listed_at = self._exchanged_at = self._active_at = -math.inf
        self.progress: ShardProgress | None = None  # until it is serving
        self.stepped_at = self._heard_at = time.monotonic()
        self._backlog = False
        self._wait_s = 0.0

    @property
    def problem(self) -> ProblemSpec:
        """The problem as this shard has it."""
        return self._shard.engine.problem

    def serve(self, stop: threading.Event) -> None:
        """Work until told to stop. Whatever was decided is then committed."""
        # Without leases it could only refuse requests, so they wait for the dual instead.
        while not stop.is_set() and not (self._shard.exchange() and self._shard.exchange()):
            self.stepped_at = self._heard_at = time.monotonic()
            stop.wait(0.05)
        self._shard.can_wait = lambda: self._can_wait() and not stop.is_set()
        self._publish()
        gc.set_threshold(50_000)  # A transaction's answers would set off dozens of collections.
        while not stop.is_set():
            self.stepped_at = time.monotonic()
            self._step(stop)
        self._commit()
        self._shard.exchange()

    def _step(self, stop: threading.Event) -> None:
        """One transaction, with what comes before and after it."""
        began = time.monotonic()
        if began - self._listed_at > _PARTITIONS_EVERY_S:
            self._take_partitions()
        self._fill(0.0 if any(self._queues.values()) else _IDLE_POLL_S)
        throttled_s = THROTTLE.total_s
        filled_by = self._decide_some(stop)
        if self._backlog and self._drained():
            self._backlog = False
            self._shard.exchange(drained=True)
        self._catch_up()
        self._commit()
        # Under a broker's quota, a large transaction would outlast its timeout at every attempt.
        # Growing by a quarter, the first to be throttled overshoots by a few seconds at most.
        if THROTTLE.total_s > throttled_s:
            self._room = max(self._room // 2, _LEAST_ROOM)
        elif filled_by:
            self._room = max(self._room, filled_by.batch.size) * 5 // 4
        self._exchange(at_once=False)

    def _decide_some(self, stop: threading.Event) -> MicroBatch | None:
        """Decide for one transaction. Give the micro-batch that used up its room, if one did."""
        transactional = self._transactional
        end = time.monotonic() + _TRANSACTION_S
        room = self._room
        while time.monotonic() < end and transactional.uncommitted < _TRANSACTION_RECORDS:
            partition = self._next()
            if partition is not None:
                micro_batch = self._queues[partition].popleft()
                self._process(partition, micro_batch)
                room -= micro_batch.batch.size + len(micro_batch.rejections)
                if room <= 0:
                    return micro_batch
            elif any(self._queues.values()):
                self._await_turn(stop)
            elif self._drained() or not self._fill(0.0):
                break
        return None

    def _process(self, partition: int, micro_batch: MicroBatch) -> None:
        self._wait_s = 0.0
        now = time.time()
        sent = micro_batch.records[0].timestamp / 1000 if micro_batch.records else math.inf
        self._backlog = now - sent > _BACKLOG_S
        self._transactional.process(partition, micro_batch, now - self._assignment.max_age_s, now)

    def _await_turn(self, stop: threading.Event) -> None:
        """Wait for earlier requests elsewhere. A backlog has many such turns, so none commits."""
        # Each call takes time from the shard that is awaited, so the waits between them grow.
        self._wait_s = min(self._wait_s + _WAIT_STEP_S, _LONGEST_WAIT_S)
        end = time.monotonic() + self._wait_s
        if self._fill(0.0):
            return
        self._exchange(at_once=True)
        if self._next() is None and not self._fill(self._wait_s):
            stop.wait(max(end - time.monotonic(), 0))

    def _drained(self) -> bool:
        behind = (self._reader.behind((self._topic, at)) for at in self._queues)
        return not any(self._queues.values()) and not any(behind)

    def _can_wait(self) -> bool:
        """Fresh requests are answered at once. Old ones lose little by a short wait for budget."""
        return self._backlog and time.monotonic() - self._heard_at < _DUAL_PATIENCE_S

    def _commit(self) -> None:
        transactional = self._transactional
        if transactional.uncommitted or transactional.state.offsets != transactional.offsets:
            transactional.commit()
            self._publish()

    def _take_partitions(self) -> None:
        index = self._assignment.shard
        shards = self._assignment.shards
        for partition in self._reader.partitions(self._topic):
            if partition % shards == index and partition not in self._queues:
                self._queues[partition] = deque()
                self._read_at[partition] = time.monotonic()
                offset = self._transactional.partition_state(partition).offset
                self._reader.assign({(self._topic, partition): offset})
        self._listed_at = time.monotonic()

    def _fill(self, timeout_s: float) -> bool:
        """Read more for the partitions whose queues are empty, which bounds the queues."""
        reader = self._reader
        topic = self._topic
        busy = {(topic, at) for at, queue in self._queues.items() if queue}
        try:
            polled = reader.poll(timeout_s, min(self._room, _POLL_RECORDS), busy)
        except OffsetsLost as lost:
            if not self._assignment.skip_lost or lost.wanted > lost.first:
                raise
            self._transactional.skip(lost.partition, lost.first)
            reader.assign({(topic, lost.partition): lost.first})
            return False
        for (_, partition), records in polled.items():
            self._queues[partition] += micro_batches(records, self._shard.problem, self._limit)
            self._read_at[partition] = time.monotonic()
        return bool(polled)

    def _next(self) -> int | None:
        """The partition with the earliest micro-batch, unless another may have an earlier one."""
        shard = self._shard
        queues = self._queues
        waiting = [at for at, queue in queues.items() if queue]
        behind = any(self._reader.behind((self._topic, at)) for at in queues.keys() - waiting)
        if not waiting:
            shard.waiting_at = shard.waiting_at if behind else math.inf
            return None
        if not shard.problem.timed:
            return min(waiting, key=self._read_at.__getitem__)
        # A micro-batch with no request has no time, and need not wait for anything.
        times = {at: self._time_of(queues[at][0]) for at in waiting}
        partition = min(waiting, key=lambda at: (times[at] < math.inf, times[at]))
        at_time = times[partition]
        if math.isinf(at_time):
            return partition
        lead = at_time - slack(shard.problem)
        if behind and lead > shard.engine.clock["now"]:
            return None
        shard.waiting_at = at_time
        return partition if shard.dual_away or lead <= shard.job_progress.slowest else None

    def _time_of(self, micro_batch: MicroBatch) -> float:
        """In a live job no time is later than its record, so a wrong one holds no partition up."""
        if micro_batch.records and (self._shard.live or self._shard.job_progress.live):
            return min(micro_batch.time, micro_batch.records[0].timestamp / 1000, time.time())
        return micro_batch.time

    def _catch_up(self) -> None:
        """Move past the transaction markers of drained partitions, and expire their holds."""
        for partition, queue in self._queues.items():
            if not queue:
                place = self._topic, partition
                self._transactional.partition_state(partition).offset = self._reader.position(place)
                quiet = time.monotonic() - self._read_at[partition] > _QUIET_S
                if quiet and not self._reader.behind(place):
                    self._transactional.expire(partition, time.time())

    def _exchange(self, at_once: bool) -> None:
        now = time.monotonic()
        before = self._shard.job_progress.requests
        busy = max(_EXCHANGE_S, _EXCHANGE_S_A_SHARD * self._assignment.shards)
        quiet = now - self._active_at > _QUIET_S and not self._shard.unreported
        if at_once or now - self._exchanged_at >= (_QUIET_EXCHANGE_S if quiet else busy):
            revision = self._shard.revision
            self._shard.exchange()
            self._exchanged_at = now
            self._heard_at = self._heard_at if self._shard.dual_away else now
            if (before, revision) != (self._shard.job_progress.requests, self._shard.revision):
                self._active_at = now

    def _seen(self, batch: Batch) -> None:
        if self._shard.job_progress.sampling:
            self._sample(batch)

    def _publish(self) -> None:
        state = self._transactional.state
        live = bool(state.partition_states) and state.clock_source(self._shard.problem) == "live"
        self.progress = ShardProgress.of(state, THROTTLE.total_s)._replace(live=live)
