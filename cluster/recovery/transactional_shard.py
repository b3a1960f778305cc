"""A shard whose decisions, state and offsets become durable together, or not at all.

After any error it must be thrown away: its memory may hold decisions that were never committed.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import msgspec
import numpy as np

from shadowprice.algos.base import reasons
from shadowprice.algos.base.arrays import Floats, Ints, Records
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.base.texts import Ids
from shadowprice.algos.core.holds import Holds
from shadowprice.algos.core.interleave import expire, play
from shadowprice.algos.core.ledger import LEASE, columns
from shadowprice.algos.core.settlement import Outcomes
from shadowprice.algos.core.timekeeper import Timekeeper, Timeline
from shadowprice.algos.core.voting import FAR_S, in_step
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.explanation import explain
from shadowprice.cluster.recovery.job_state import JobState
from shadowprice.cluster.recovery.marked import Decided, MarkedBatch
from shadowprice.cluster.recovery.shard_state import (
    PartitionState,
    ShardState,
    Store,
    Superseded,
    shard_name,
    state_records,
)
from shadowprice.cluster.sharding.protocol import Link
from shadowprice.cluster.sharding.rounds import part_size
from shadowprice.cluster.sharding.shard import Shard
from shadowprice.stream.kafka.topics import ConsumerRecord, Outgoing
from shadowprice.stream.messages.decode import MicroBatch, micro_batches
from shadowprice.stream.messages.encode import RecordEncoder, loss, rejection

# While the dual is away every exchange costs a wait, so they are not made too often.
_STRIDE_WITHOUT_DUAL = 200


class TransactionalShard:
    """`owner` is the run and the incarnation. `seen` is shown every request that is decided."""

    def __init__(
        self,
        store: Store,
        encoder: RecordEncoder,
        link: Link,
        index: int,
        owner: tuple[int, int],
        seen: Callable[[Batch], None],
    ) -> None:
        self._topics = store.topics
        self._encoder = encoder
        self._seen = seen
        # 1. Fence the old writer. What it had begun is now committed or aborted for good.
        self._writer = store.fence(shard_name(index))
        # 2. Read what was committed.
        changelogs = store.read()
        job = JobState.read(changelogs)
        self.state = ShardState.read(changelogs, index)
        if job is None or job.run != owner[0] or self.state.owner >= owner:
            self._writer.close()
            raise Superseded(f"shard {index} has been taken over")
        # 3. Start from there with no lease, and commit the claim before the dual hears of it.
        self.shard = Shard(job.problem, link, index, owner[1], job.revision)
        self.shard.resume(self.state.books, self.state.memory, self.state.decided)
        self.state.owner = owner
        self._wall = math.nan
        self._changelog = changelogs.continued(shard_name(index))
        self._outbox: list[Outgoing] = []
        self.offsets: dict[int, int] = {}  # as last committed
        self.commit()

    @property
    def problem(self) -> ProblemSpec:
        return self.shard.problem

    @property
    def hold_rules(self) -> Records:
        return self.shard.engine.hold_rules

    @property
    def uncommitted(self) -> int:
        """About how many records the next commit will write. If none, none is needed."""
        return len(self._outbox) or int(self.shard.awaits_commit)

    def partition_state(self, partition: int) -> PartitionState:
        """A partition's position and holds."""
        if partition not in self.state.partition_states:
            self.state.partition_states[partition] = PartitionState()
        return self.state.partition_states[partition]

    def process(
        self,
        partition: int,
        micro_batch: MicroBatch,
        stale_before: float = -math.inf,
        wall: float = math.nan,
    ) -> None:
        """Decide a micro-batch, when this machine says `wall`. Nobody sees that before `commit`."""
        self._wall = wall
        if micro_batch.sources:
            self._process_marked(partition, micro_batch, stale_before)
        else:
            outcomes = self._process(partition, micro_batch, stale_before)
            self.partition_state(partition).retries.revoke(outcomes.given_back())

    def _process_marked(self, partition: int, micro_batch: MicroBatch, stale_before: float) -> None:
        def decide(part: MicroBatch) -> Decided:
            before = len(self._outbox)
            outcomes = self._process(partition, part, stale_before)
            return Decided(self._outbox[before:], outcomes)

        def decode(records: Sequence[ConsumerRecord]) -> Iterator[MicroBatch]:
            return micro_batches(records, self.problem, self._encoder.limit)

        # No retry may be answered by a hold that has run out, though only retries may come.
        state = self.partition_state(partition)
        sent = micro_batch.sources[0].timestamp / 1000
        if in_step(sent, self._wall) and state.timekeeper.source(self.problem) == "live":
            self._expire_by(partition, min(sent, self._wall))
        else:
            self.expire(partition, self._wall)
        marked = MarkedBatch(micro_batch, state, self._encoder, self.state.counters)
        before = len(self._outbox)
        answers = marked.answers(decide, decode)
        self._outbox[before:] = answers

    def _process(self, partition: int, micro_batch: MicroBatch, stale_before: float) -> Outcomes:
        partition_state = self.partition_state(partition)
        batch = micro_batch.batch
        engine = self.shard.engine
        counters = self.state.counters
        encoder = self._encoder
        if self.problem.timed and np.isnan(batch.time).any():
            # It was decoded before an edit gave the job a use for times.
            np.copyto(batch.time, micro_batch.sent(), where=np.isnan(batch.time))
        reward = float(engine.loop["reward"])
        skipped = int(engine.loop["skipped"])
        engine.count_users(partition_state.users)
        self.shard.amid = True
        revision = self.shard.revision
        engine.want_refusals(wanted := 0 if micro_batch.arrow else batch.size)
        choice, outcomes = self._play(partition_state, micro_batch, stale_before)
        micro_batch.refusals = engine.refusals(wanted).tolist()
        self.shard.amid = False
        self._follow_clocks()
        explanation = None
        if micro_batch.explain and choice[0] != reasons.STALE:
            offered = micro_batch.options[batch.option_start[0] : batch.option_start[1]]
            names = [msgspec.json.decode(name) for name in offered.to_pylist()]
            explanation = explain(engine, batch, int(choice[0]), names, self.shard.all_leased)
        self._outbox += encoder.decisions(
            self.problem, partition, micro_batch, choice, explanation, revision
        )
        self._note(partition, outcomes, micro_batch.event_offsets)
        self._outbox += (rejection(self._topics, encoder.limit, x) for x in micro_batch.rejections)
        partition_state.offset = micro_batch.end
        self.state.reward += float(engine.loop["reward"]) - reward
        counters.decided(choice)
        counters["requests"] += batch.size
        counters["rejected"] += len(micro_batch.rejections)
        counters["skipped_options"] += int(engine.loop["skipped"]) - skipped
        if self.shard.put_off:
            self.shard.exchange()
        return outcomes

    def _play(
        self, state: PartitionState, micro_batch: MicroBatch, stale_before: float
    ) -> tuple[Ints, Outcomes]:
        """Stale requests are left out, so they move neither the prices nor the clock."""
        batch = micro_batch.batch
        events = micro_batch.events
        if stale_before == -math.inf and not self.problem.timed and np.isnan(batch.time).all():
            return play(self, state.holds, Timeline(batch), micro_batch.ids, events)
        sent = micro_batch.sent()
        fresh = np.flatnonzero(np.fmin(batch.time, sent) >= stale_before)
        if len(fresh) == batch.size:
            timeline = self._read_times(state, batch, micro_batch.ids, sent)
            micro_batch.clamped = timeline.clamped.tolist()
            return play(self, state.holds, timeline, micro_batch.ids, events)
        ids = micro_batch.ids().take(fresh)
        events = events.at(np.searchsorted(fresh, events.rows["position"]))
        kept = batch.take(fresh)
        timeline = self._read_times(state, kept, lambda: ids, sent[fresh])
        batch.time[fresh] = kept.time
        micro_batch.clamped = fresh[timeline.clamped].tolist()
        chosen, outcomes = play(self, state.holds, timeline, lambda: ids, events)
        choice = np.full(batch.size, reasons.STALE)
        moved = batch.option_start[fresh] - kept.option_start[:-1]
        choice[fresh] = np.where(chosen >= 0, chosen + moved, chosen)
        return choice, outcomes

    def _read_times(self, state: PartitionState, batch: Batch, ids: Ids, sent: Floats) -> Timeline:
        if self.shard.live or self.shard.job_progress.live:
            state.timekeeper.go_live()
        state.timekeeper.start_from(self._timekeepers())
        counters = self.state.counters
        return state.timekeeper.read(self.problem, batch, ids, counters, self._wall, sent)

    def _follow_clocks(self) -> None:
        """The shard's clock is its furthest partition's, among the live ones if it has any."""
        keepers = list(self._timekeepers())
        live = [keeper for keeper in keepers if keeper.is_live(self.problem)]
        now = max(keeper.now for keeper in live or keepers)
        if self.shard.engine.set_back(now):
            # Until the dual has heard of that, its clock must not expire any hold.
            self.shard.job_progress = self.shard.job_progress._replace(now=now)
        self.shard.live = bool(live)

    def _timekeepers(self) -> Iterator[Timekeeper]:
        return (each.timekeeper for each in self.state.partition_states.values())

    def decide(self, batch: Batch, choice: Ints, holds: Holds | None = None) -> None:
        """Decide requests, exchanging with the dual as often as it asks."""
        shard = self.shard
        done = 0
        while done < batch.size:
            stride = shard.job_progress.stride
            if shard.dual_away:
                stride = max(stride, _STRIDE_WITHOUT_DUAL)
            size = part_size(batch.size - done, shard.unreported, stride)
            if not size or not shard.has_turn:
                shard.exchange()
                continue
            part = batch.slice(done, done + size)
            shard.decide(part, choice[done : done + part.size], holds)
            self._seen(part)
            done += part.size

    def close(self, closes: Records) -> None:
        """Book the ends of holds."""
        self.shard.close(closes)

    def expire(self, partition: int, wall: float = math.nan) -> None:
        """Bring the holds of a partition that has gone quiet up to the job's clock."""
        state = self.partition_state(partition)
        now = self.shard.job_progress.now
        if state.timekeeper.source(self.problem) == "live":
            now = wall if wall < now else now
            # Wrong times may have put the dual's clock far ahead of every record's stamp.
            if now > self.shard.engine.clock["now"] + FAR_S and not in_step(now, wall):
                return
        self._expire_by(partition, now)

    def _expire_by(self, partition: int, now: float) -> None:
        state = self.partition_state(partition)
        if state.holds.next_end <= now < math.inf:
            self.shard.engine.count_users(state.users)
            outcomes = expire(self, state.holds, now)
            self._note(partition, outcomes, [])
            state.retries.revoke(outcomes.given_back())

    def skip(self, partition: int, first: int) -> None:
        """Carry on at a partition's first offset, and put on record what was lost before it."""
        partition_state = self.partition_state(partition)
        self._outbox.append(loss(self._topics, partition, partition_state.offset, first))
        self.state.counters["lost"] += max(first - partition_state.offset, 0)
        partition_state.offset = first

    def _note(self, partition: int, outcomes: Outcomes, offsets: Sequence[int]) -> None:
        if outcomes:
            state = self.partition_state(partition)
            encode = self._encoder.outcomes
            self._outbox += encode(self.problem, partition, state.outcomes, outcomes, offsets)
            state.outcomes += len(outcomes)
            self.state.counters.update(outcomes.counts)

    def commit(self) -> None:
        """One transaction: the decisions, and the state that they leave, offsets included."""
        state = self.state
        topics = self._topics
        if self.problem.has_user_caps:
            # An adjustment of a user's count must reach every partition, however quiet.
            for partition_state in state.partition_states.values():
                partition_state.users.keep_up(self.problem)
        state.memory = self.shard.engine.ledger.memory
        changes = self.shard.changes()
        entry = self._changelog.change(state.entry(changes), self._snapshot)
        self._writer.commit([*self._outbox, *state_records(topics, entry)])
        self._outbox = []
        self.offsets = state.offsets
        for partition_state in state.partition_states.values():
            partition_state.committed()
        self.shard.committed(changes)

    def _snapshot(self) -> dict[str, Any]:
        books = self.shard.engine.ledger.books
        self.state.books = {key: columns(book)[:, :LEASE] for key, book in books.items()}
        return self.state.entry()
