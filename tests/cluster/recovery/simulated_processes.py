"""The processes of a simulated job. Each wraps a production class as its real loop does."""

from collections import deque
from typing import TYPE_CHECKING

import numpy as np

from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.cluster.recovery.coordinator import Coordinator
from shadowprice.cluster.recovery.shard_state import Superseded
from shadowprice.cluster.recovery.transactional_shard import TransactionalShard
from shadowprice.cluster.sharding.dual import Dual
from shadowprice.cluster.sharding.protocol import Grant, Report
from shadowprice.stream.messages.decode import micro_batches
from shadowprice.stream.messages.encode import RecordEncoder
from tests.cluster.recovery.bookkeeper import require
from tests.cluster.recovery.memory_log import TOPICS, Fault, Store

if TYPE_CHECKING:
    from tests.cluster.recovery.simulator import Simulation


class Killed(BaseException):
    """The process dies here."""


class Process(Store):
    """It may die, or stall while the others go on, at each of its points."""

    def __init__(self, world: "Simulation") -> None:
        super().__init__(world.log)
        self.world, self.alive, self.busy = world, True, False

    def point(self, name: str) -> None:
        kind, world = type(self).__name__, self.world
        if world.happens("stall", f"{kind} stalls {name}"):
            world.meanwhile()
        if world.happens("crash", f"{kind} dies {name}"):
            raise Killed

    def doubts(self) -> bool:
        return self.world.happens("doubt", "a commit times out")

    def lands(self) -> bool:
        return self.world.random.random() < 0.5

    def step(self) -> None:
        self.busy = True
        try:
            self.work()
        except (Killed, Fault, Superseded):
            self.alive = False
        self.busy = False


class DualProcess:
    def __init__(self, dual: Dual) -> None:
        self.dual, self.alive = dual, True

    def exchange(self, report: Report) -> Grant | None:
        grant = self.dual.exchange(report) if self.alive else None
        if grant and grant.broadcast:
            require(
                np.isfinite(grant.broadcast.cells).all(), f"the dual quotes {grant.broadcast.cells}"
            )
        return grant


class ShardProcess(Process):
    """It goes on after it has been replaced, until it finds out."""

    def __init__(self, run: "RunProcess", index: int) -> None:
        super().__init__(run.world)
        self._run, self._index, self._dual = run, index, run.dual
        self._owner = run.coordinator.job.run, run.incarnations[index]
        self._durable, self._serving, self._old_grant = None, False, None
        self._queues: dict[int, deque] = {}
        self._positions: dict[int, int] = {}

    def exchange(self, report: Report) -> Grant | None:
        world, dual = self.world, self._dual
        self.point("before exchange")
        if world.happens("network", "a report is late or repeated"):
            world.late.append((dual, report))
        if world.happens("network", "a report is lost"):
            return None
        grant = dual.exchange(report)
        self.point("after exchange")
        old, self._old_grant = self._old_grant, grant
        if world.happens("network", "a grant is late or repeated"):
            return old
        return None if world.happens("network", "a grant is lost") else grant

    def work(self) -> None:
        random, calm = self.world.random, self.world.calm
        if self._durable is None:
            self._durable = TransactionalShard(
                self, RecordEncoder(TOPICS, 2), self, self._index, self._owner, self._decided
            )
        durable, shard = self._durable, self._durable.shard
        if self._run.posts[self._index] is self and (calm or random.random() < 0.6):
            self._dual = self._run.dual
        self._serving = self._serving or (shard.exchange() and shard.exchange())
        if not self._serving:
            return
        for partition in range(self._index, self.world.users.partitions, len(self._run.posts)):
            queue = self._read(partition)
            while queue and (calm or random.random() < 0.8):
                self.point("before decide")
                durable.process(partition, queue.popleft())
            if not queue and random.random() < 0.3:
                durable.expire(partition)
        if durable.uncommitted and (calm or random.random() < 0.7):
            durable.commit()
        if calm or random.random() < 0.7:
            shard.exchange()

    def _decided(self, batch: object) -> None:
        self.point("after decide")

    def _read(self, partition: int) -> deque:
        queue, shard = self._queues.setdefault(partition, deque()), self._durable.shard
        position = self._positions.get(partition, self._durable.partition_state(partition).offset)
        if not queue and (records := self.log.since(TOPICS.requests, partition, position)):
            queue.extend(micro_batches(records, shard.problem))
            self._positions[partition] = records[-1].offset + 1
        return queue


class RunProcess(Process):
    """A coordinator with the driver and the supervisor around it. Its actors outlive it."""

    def __init__(self, world: "Simulation", shards: int) -> None:
        super().__init__(world)
        self.file, self.coordinator, self.dual = world.users.file, None, None
        self.incarnations = [0] * shards
        self.posts: list[ShardProcess | None] = [None] * shards
        self._broken, self._confirmation = False, None

    def work(self) -> None:
        if self.coordinator is None:
            entries = [("the file", name, keys) for name, keys in self.file.items()]
            filed = ProblemSpec("the file", self.world.users.settings, entries)
            self.coordinator = Coordinator(self, filed, len(self.posts), {})
        learned = self._tend()
        try:
            if self._broken:
                self.coordinator.reclaim()
                self._broken = False
            self._tick(learned)
        except Fault:
            self._broken = True

    def _tend(self) -> dict | None:
        """As in the driver, this goes on while the log is out of reach."""
        world, coordinator = self.world, self.coordinator
        if not (self.dual and self.dual.alive) or world.happens("network", "a pulse is late"):
            return None
        dual = self.dual.dual
        dual.edit(coordinator.revisions.since(dual.revision))
        self._confirmation = dual.confirmation()
        return dual.learned() if world.random.random() < 0.1 else None

    def _tick(self, learned: dict | None) -> None:
        coordinator, world = self.coordinator, self.world
        if records := self.log.since(TOPICS.control, 0, coordinator.job.control_offset):
            coordinator.edit(records)
        if self._confirmation:
            coordinator.acknowledge(self._confirmation)
        # One that is only slow is given up for dead, and lives on.
        vacant = [
            at
            for at, post in enumerate(self.posts)
            if not (post and post.alive) or world.happens("zombie", "a live shard is replaced")
        ]
        no_dual = not (self.dual and self.dual.alive)
        no_dual = no_dual or world.happens("zombie", "a live dual is replaced")
        if vacant or no_dual or learned or world.calm:
            coordinator.save(world.users.now, learned)
        for at in vacant:
            self.incarnations[at] += 1
        if no_dual:
            problem, revision = coordinator.problem, coordinator.job.revision
            dual = Dual(problem, self.incarnations, revision, coordinator.prices())
            self.dual = DualProcess(dual)
        for at in vacant:
            self.posts[at] = ShardProcess(self, at)
            world.processes.append(self.posts[at])
