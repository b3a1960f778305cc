"""A job in one process with no faults of its own, for tests that read as scenarios."""

import json

from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.cluster.recovery.coordinator import Coordinator
from shadowprice.cluster.recovery.shard_state import ShardState
from shadowprice.cluster.recovery.transactional_shard import TransactionalShard
from shadowprice.cluster.sharding.dual import Dual
from shadowprice.cluster.sharding.protocol import Grant, Report
from shadowprice.stream.kafka.topics import Outgoing
from shadowprice.stream.messages.control import edit_record
from shadowprice.stream.messages.decode import micro_batches
from shadowprice.stream.messages.encode import RecordEncoder
from tests.cluster.recovery.memory_log import TOPICS, Log, Store

NOON = 1_772_366_400.0  # 1 March 2026, UTC
DAY = 86_400


def problem(resources: dict, **settings) -> ProblemSpec:
    """Greedy unless told otherwise, so that only the limits refuse a request."""
    entries = [("the file", name, keys) for name, keys in resources.items()]
    return ProblemSpec("the file", {"policy": "greedy", "horizon": 1000} | settings, entries)


def bid(name: str, **use: float) -> dict:
    return {"id": name, "options": [{"id": "ad", "reward": 1.0, "use": use}]}


class MemoryJob:
    """Shard n reads partition n. Set `dual` to None to take it away."""

    def __init__(self, filed: ProblemSpec, shards: int = 1, log: Log | None = None) -> None:
        self.log = log or Log()
        self.store = Store(self.log)
        self.coordinator = Coordinator(self.store, filed, shards, {})
        owner, answers = (self.coordinator.job.run, 1), RecordEncoder(TOPICS, 1)
        self.shards = [
            TransactionalShard(self.store, answers, self, index, owner, lambda batch: None)
            for index in range(shards)
        ]
        self.new_dual()
        self.rounds()

    def new_dual(self) -> None:
        job = self.coordinator.job
        self.dual = Dual(job.problem, [1] * job.shards, job.revision, self.coordinator.prices())

    def exchange(self, report: Report) -> Grant | None:
        return self.dual and self.dual.exchange(report)

    def rounds(self) -> None:
        """Enough exchanges for all news to reach everyone."""
        for durable in self.shards * 3:
            if durable.shard.awaits_commit and not durable._outbox:
                durable.commit()
            durable.shard.exchange()
        if self.dual:
            self.coordinator.acknowledge(self.dual.confirmation())

    def send(self, partition: int, messages: list[dict], time: float = NOON) -> list:
        values = (json.dumps(message).encode() for message in messages)
        return [
            self.log.append(Outgoing(TOPICS.requests, partition, None, x, (), int(time * 1000)))
            for x in values
        ]

    def serve(self, partition: int, messages: list[dict], time: float = NOON) -> int:
        """Send, decide and commit these. Say how many requests won."""
        durable, before = self.shards[partition % len(self.shards)], len(self.answers())
        for micro_batch in micro_batches(self.send(partition, messages, time), durable.problem):
            durable.process(partition, micro_batch)
        durable.commit()
        return sum(answer["option"] is not None for answer in self.answers()[before:])

    def apply(self, identity: object = None, **edit) -> None:
        """An edit that the coordinator and the dual have, and no shard yet."""
        coordinator = self.coordinator
        coordinator.edit([self.log.append(edit_record(TOPICS, identity, edit))])
        self.dual.edit(coordinator.revisions.since(self.dual.revision))

    def edit(self, identity: object = None, **edit) -> None:
        self.apply(identity, **edit)
        self.rounds()

    def answers(self, topic: str = TOPICS.decisions) -> list[dict]:
        return [json.loads(record.value) for record in self.log.topic(topic)]

    def state(self) -> ShardState:
        return ShardState.total(self.log.changelogs(), len(self.shards))

    def spend(self, book: int = 0) -> dict[str, float]:
        names = self.coordinator.problem.names
        counts = self.state().page(book, len(names))
        return {name: (row[0] - row[1]) / 1e6 for name, row in zip(names, counts, strict=True)}


def bids(count: int, prefix: str = "q", **use: float) -> list[dict]:
    return [bid(f"{prefix}{at}", **use) for at in range(count)]
