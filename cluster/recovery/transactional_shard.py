"""A shard whose decisions, state and offsets become durable together, or not at all.

After any error it must be thrown away: its memory may hold decisions that were never committed.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import msgspec
import numpy as np

from shadowprice.algos.base import reasons
from shadowprice.algos.base.arrays import Ints
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.core.holds import Holds
from shadowprice.algos.core.interleave import play
from shadowprice.algos.core.ledger import LEASE, columns
from shadowprice.algos.core.settlement import EXPIRED, Item, Outcome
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
from shadowprice.cluster.sharding.shard import Shard
from shadowprice.stream.kafka.topics import ConsumerRecord, Outgoing
from shadowprice.stream.messages.decode import MicroBatch, micro_batches
from shadowprice.stream.messages.encode import RecordEncoder, loss, rejection
from shadowprice.stream.messages.retries import unpaid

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
        self._changelog = changelogs.continued(shard_name(index))
        self._outbox: list[Outgoing] = []
        self.offsets: dict[int, int] = {}  # as last committed
        self.commit()

    @property
    def problem(self) -> ProblemSpec:
        return self.shard.problem

    @property
    def uncommitted(self) -> int:
        """The records that the next commit will write."""
        return len(self._outbox)

    def partition_state(self, partition: int) -> PartitionState:
        """A partition's position and holds."""
        if partition not in self.state.partition_states:
            self.state.partition_states[partition] = PartitionState()
        return self.state.partition_states[partition]

    def process(
        self, partition: int, micro_batch: MicroBatch, stale_before: float = -math.inf
    ) -> None:
        """Decide a micro-batch. Nobody sees the result before `commit`."""
        if micro_batch.sources:
            self._process_marked(partition, micro_batch, stale_before)
        else:
            outcomes = self._process(partition, micro_batch, stale_before)
            self.partition_state(partition).retries.revoke(unpaid(outcomes))

    def _process_marked(self, partition: int, micro_batch: MicroBatch, stale_before: float) -> None:
        def decide(part: MicroBatch) -> Decided:
            before = len(self._outbox)
            outcomes = self._process(partition, part, stale_before)
            return Decided(self._outbox[before:], outcomes)

        def decode(records: Sequence[ConsumerRecord]) -> Iterator[MicroBatch]:
            now = max(self.shard.job_progress.now, self.shard.engine.clock["now"])
            return micro_batches(records, self.problem, now, self._encoder.limit)

        self.expire(partition)  # so that no retry is answered by a hold that has run out
        state = self.partition_state(partition)
        marked = MarkedBatch(micro_batch, state, self._encoder, self.state.counters)
        before = len(self._outbox)
        answers = marked.answers(decide, decode)
        self._outbox[before:] = answers

    def _process(
        self, partition: int, micro_batch: MicroBatch, stale_before: float
    ) -> list[Outcome]:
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
        choice, outcomes = self._play(partition_state.holds, micro_batch, stale_before)
        self.shard.amid = False
        explanation = None
        if micro_batch.explain and choice[0] != reasons.STALE:
            names = [msgspec.json.decode(name) for name in micro_batch.options.to_pylist()]
            explanation = explain(engine, batch, int(choice[0]), names, self.shard.all_leased)
        self._outbox += encoder.decisions(
            self.problem, partition, micro_batch, choice, explanation, revision
        )
        self._note(partition, outcomes, [offset for _, _, offset in micro_batch.events])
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
        self, holds: Holds, micro_batch: MicroBatch, stale_before: float
    ) -> tuple[Ints, list[Outcome]]:
        """Stale requests are left out, so they move neither the prices nor the clock."""
        batch = micro_batch.batch
        events = [event[:2] for event in micro_batch.events]
        times = np.fmin(batch.time, micro_batch.sent()) if stale_before > -math.inf else None
        if times is None or not (times < stale_before).any():
            return play(self, holds, batch, micro_batch.ids, events)
        fresh = np.flatnonzero(times >= stale_before)
        ids = micro_batch.ids()
        events = [(int(np.searchsorted(fresh, at)), event) for at, event in events]
        kept = batch.take(fresh)
        chosen, outcomes = play(self, holds, kept, lambda: [ids[at] for at in fresh], events)
        choice = np.full(batch.size, reasons.STALE)
        moved = batch.option_start[fresh] - kept.option_start[:-1]
        choice[fresh] = np.where(chosen >= 0, chosen + moved, chosen)
        return choice, outcomes

    def decide(self, batch: Batch, choice: Ints) -> None:
        """Decide requests, exchanging with the dual as often as it asks."""
        shard = self.shard
        done = 0
        while done < batch.size:
            stride = shard.job_progress.stride
            if shard.dual_away:
                stride = max(stride, _STRIDE_WITHOUT_DUAL)
            if shard.unreported >= stride:
                shard.exchange()
                continue
            part = batch.slice(done, min(done + stride - shard.unreported, batch.size))
            shard.decide(part, choice[done : done + part.size])
            self._seen(part)
            done += part.size

    def close(self, item: Item, released: int) -> None:
        """End a hold."""
        self.shard.close(item, released)

    def expire(self, partition: int) -> None:
        """Bring the holds of a partition that has gone quiet up to the job's clock."""
        holds = self.partition_state(partition).holds
        if holds.next_end <= self.shard.job_progress.now < math.inf:
            self.shard.engine.count_users(self.partition_state(partition).users)
            outcomes = holds.advance(self.shard.job_progress.now, self.close)
            self._note(partition, outcomes, [])
            self.partition_state(partition).retries.revoke(unpaid(outcomes))

    def skip(self, partition: int, first: int) -> None:
        """Carry on at a partition's first offset, and put on record what was lost before it."""
        partition_state = self.partition_state(partition)
        self._outbox.append(loss(self._topics, partition, partition_state.offset, first))
        self.state.counters["lost"] += max(first - partition_state.offset, 0)
        partition_state.offset = first

    def _note(self, partition: int, outcomes: list[Outcome], offsets: list[int]) -> None:
        partition_state = self.partition_state(partition)
        sources = iter(offsets)
        for outcome in outcomes:
            offset = None if outcome.outcome == EXPIRED else next(sources)
            self._outbox.append(
                self._encoder.outcome(
                    self.problem, partition, partition_state.outcomes, outcome, offset
                )
            )
            partition_state.outcomes += 1
        self.state.counters.ended(outcomes)

    def commit(self) -> None:
        """One transaction: the decisions, and the state that they leave, offsets included."""
        state = self.state
        topics = self._topics
        state.memory = self.shard.engine.ledger.memory
        entry = self._changelog.change(state.entry(self.shard.changes()), self._snapshot)
        self._writer.commit([*self._outbox, *state_records(topics, entry)])
        self._outbox = []
        self.offsets = state.offsets
        for partition_state in state.partition_states.values():
            partition_state.committed()
        self.shard.committed()

    def _snapshot(self) -> dict[str, Any]:
        books = self.shard.engine.ledger.books
        self.state.books = {key: columns(book)[:, :LEASE] for key, book in books.items()}
        return self.state.entry()
