"""A shard whose decisions, state and offsets become durable together, or not at all.

After any error it must be thrown away: its memory may hold decisions that were never committed.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from shadowprice.algos import reasons
from shadowprice.algos.arrays import Ints
from shadowprice.algos.batch import Batch
from shadowprice.algos.explanation import explain
from shadowprice.algos.holds import EXPIRED, Outcome
from shadowprice.algos.ledger import LIMIT, columns
from shadowprice.algos.problem import Problem
from shadowprice.cluster.exchange import Link
from shadowprice.cluster.job_state import JobState
from shadowprice.cluster.shard import Shard
from shadowprice.cluster.state import Lane, ShardState, Store, Superseded, shard_name, state_records
from shadowprice.cluster.timeline import play
from shadowprice.stream.answers import Answers, loss, rejection
from shadowprice.stream.parcels import Parcel
from shadowprice.stream.topics import Outgoing

# While the dual is away every exchange costs a wait, so they are not made too often.
_STRIDE_WITHOUT_DUAL = 200


class DurableShard:
    """`owner` is the run and the incarnation. `seen` is shown every request that is decided."""

    def __init__(
        self,
        store: Store,
        answers: Answers,
        link: Link,
        index: int,
        owner: tuple[int, int],
        seen: Callable[[Batch], None],
    ) -> None:
        self._topics, self._answers, self._seen = store.topics, answers, seen
        # 1. Fence the old writer. What it had begun is now committed or aborted for good.
        self._writer = store.fence(shard_name(index))
        # 2. Read what was committed.
        journals = store.read()
        job, self.state = JobState.read(journals), ShardState.read(journals, index)
        if job is None or job.run != owner[0] or self.state.owner >= owner:
            self._writer.close()
            raise Superseded(f"shard {index} has been taken over")
        # 3. Start from there with no lease, and commit the claim before the dual hears of it.
        self.shard = Shard(job.problem, link, index, owner[1], job.revision)
        self.shard.resume(self.state.books, self.state.first_day, self.state.counters["requests"])
        self.state.owner, self._journal = owner, journals.continued(shard_name(index))
        self._outbox: list[Outgoing] = []
        self.offsets: dict[int, int] = {}  # as last committed
        self.commit()

    @property
    def problem(self) -> Problem:
        return self.shard.problem

    @property
    def uncommitted(self) -> int:
        """The records that the next commit will write."""
        return len(self._outbox)

    def lane(self, partition: int) -> Lane:
        """A partition's position and holds."""
        if partition not in self.state.lanes:
            self.state.lanes[partition] = Lane()
        return self.state.lanes[partition]

    def process(self, partition: int, parcel: Parcel) -> None:
        """Decide a parcel. Nobody sees the result before `commit`."""
        lane, batch, counters = self.lane(partition), parcel.requests.batch, self.state.counters
        engine, problem = self.shard.engine, self.problem
        if problem.timed and np.isnan(batch.time).any():
            # It was decoded before an edit gave the job a use for times.
            stamps = np.array([record.timestamp / 1000 for record in parcel.records])
            np.copyto(batch.time, stamps, where=np.isnan(batch.time))
        reward, skipped = float(engine.head["reward"]), int(engine.head["skipped"])
        events = [(position, event) for position, event, _ in parcel.events]
        self.shard.amid = True
        choice, outcomes = play(self, lane.holds, batch, parcel.requests.ids.to_pylist, events)
        self.shard.amid = False
        more: dict[str, Any] = {}
        if parcel.messages and parcel.messages[0].explain:
            names = [option.id for option in parcel.messages[0].options or ()]
            more["explanation"] = explain(engine, batch, choice[0], names)
        self._outbox += self._answers.decisions(self.problem, partition, parcel, choice, more)
        self._note(partition, outcomes, [offset for _, _, offset in parcel.events])
        topics = self._topics
        self._outbox += (
            rejection(topics, topics.requests, partition, x) for x in parcel.rejections
        )
        lane.offset = parcel.end
        self.state.reward += float(engine.head["reward"]) - reward
        counters.update(reasons.tally(choice))
        counters["requests"] += batch.size
        counters["rejected"] += len(parcel.rejections)
        counters["skipped_options"] += int(engine.head["skipped"]) - skipped
        if self.shard.put_off:
            self.shard.exchange()

    def decide(self, batch: Batch, choice: Ints) -> None:
        """Decide requests, exchanging with the dual as often as it asks."""
        shard, done = self.shard, 0
        while done < batch.size:
            stride = max(shard.pace.stride, _STRIDE_WITHOUT_DUAL * shard.dual_away)
            if shard.unreported >= stride:
                shard.exchange()
                continue
            part = batch.slice(done, min(done + stride - shard.unreported, batch.size))
            shard.decide(part, choice[done : done + part.size])
            self._seen(part)
            done += part.size

    def close(self, day: int, resource: int, held: int, released: int) -> None:
        """End a hold."""
        self.shard.close(day, resource, held, released)

    def expire(self, partition: int) -> None:
        """Bring the holds of a partition that has gone quiet up to the job's clock."""
        holds = self.lane(partition).holds
        if holds.next_end <= self.shard.pace.now < math.inf:
            self._note(partition, holds.advance(self.shard.pace.now, self.close), [])

    def skip(self, partition: int, first: int) -> None:
        """Carry on at a partition's first offset, and put on record what was lost before it."""
        lane = self.lane(partition)
        self._outbox.append(loss(self._topics, partition, lane.offset, first))
        self.state.counters["lost"] += max(first - lane.offset, 0)
        lane.offset = first

    def _note(self, partition: int, outcomes: list[Outcome], offsets: list[int]) -> None:
        lane, sources = self.lane(partition), iter(offsets)
        for outcome in outcomes:
            offset = None if outcome.outcome == EXPIRED else next(sources)
            self._outbox.append(
                self._answers.outcome(self.problem, partition, lane.outcomes, outcome, offset)
            )
            lane.outcomes += 1
            self.state.counters[f"holds_{outcome.outcome}"] += 1

    def commit(self, group: bool = False) -> None:
        """One transaction: the decisions, and the state that they leave, offsets included.

        `group` adds the offsets of the job's consumer group. They are for monitoring tools only,
        and would double the time of every commit.
        """
        state, topics = self.state, self._topics
        state.first_day = self.shard.engine.ledger.first_day
        entry = self._journal.change(state.entry(self.shard.changes()), self._snapshot)
        offsets = {partition: lane.offset for partition, lane in state.lanes.items()}
        shown = {(topics.requests, at): offset for at, offset in offsets.items() if group}
        self._writer.commit([*self._outbox, *state_records(topics, entry)], shown, topics.job)
        self._outbox, self.offsets = [], offsets
        for lane in state.lanes.values():
            lane.holds.changed = set()
        self.shard.committed()

    def _snapshot(self) -> dict[str, Any]:
        books = self.shard.engine.ledger.books
        self.state.books = {key: columns(book)[:, :LIMIT] for key, book in books.items()}
        return self.state.entry()
