"""A job as its state topic has it: spend as committed, and prices and the clock as last saved."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from shadowprice.algos.core.users import Users
from shadowprice.algos.runtime.local_processor import LocalProcessor
from shadowprice.algos.runtime.view import UserSpend, View
from shadowprice.cluster.recovery.coordinator import usable_prices
from shadowprice.cluster.recovery.job_state import JobState
from shadowprice.cluster.recovery.shard_state import ShardState
from shadowprice.cluster.recovery.trace_log import read_trace
from shadowprice.stream.kafka.changelog import Changelogs
from shadowprice.stream.kafka.topics import Topics

PULSE_S = 20.0  # A running driver shows that it is alive several times within this.


def last_pulse(changelogs: Changelogs) -> Mapping[str, Any]:
    """When the driver last showed that it was alive, and whether it was to go on `running`."""
    return next(iter(changelogs.entries("pulse")), {"at": 0.0, "running": False})


class StoredJob:
    """Raises Failure for a job that has never run."""

    def __init__(self, changelogs: Changelogs, topics: Topics) -> None:
        self._name = topics.job
        self._pulse = last_pulse(changelogs)
        self.job = JobState.require(changelogs, topics)
        self.state = ShardState.total(changelogs, self.job.shards)
        self._trace = read_trace(changelogs)
        problem = self.job.problem
        saved = next(iter(changelogs.entries("prices")), None)
        learned = usable_prices(saved, problem) if saved else None
        state = self.state
        self.processor = LocalProcessor.of_totals(problem, state.books, state.decided, learned)

    def view(self, user: str | None = None) -> View:
        """How it stands, and perhaps one user. A live job's clock is shown at this machine's."""
        source = self.state.clock_source(self.job.problem)
        standing = self.processor.decider.standing()
        keepers = (each.timekeeper.now for each in self.state.partition_states.values())
        now = time.time() if source == "live" else max([standing.now, *keepers])
        return View(
            problem=self.job.problem,
            standing=standing._replace(now=now),
            prospects=self.processor.prospects(),
            counters=self.state.counters.copy(),
            reward=self.state.reward,
            unbilled=dict(self.state.unbilled),
            programs={},
            revision=self.job.revision,
            clock_source=source,
            trace=self._trace,
            user=None if user is None else self._spend_of(user, now),
        )

    def _spend_of(self, user: str, now: float) -> UserSpend:
        """Only a producer knows a user's partition, so the one that has counted most is taken."""
        counts = [each.users for each in self.state.partition_states.values()] or [Users()]
        table = np.array([UserSpend.of(self.job.problem, users, user, now) for users in counts])
        most = table[:, :1].argmax(axis=0)
        return UserSpend(*np.take_along_axis(table, most[None], axis=0)[0])

    def own_status(self, bounds: Mapping[int, tuple[int, int]]) -> dict[str, Any]:
        """The keys of its status that a view does not give, given the bounds of its requests."""
        offsets = self.state.offsets
        return {
            "job": self._name,
            "running": self._pulse["running"] and time.time() - self._pulse["at"] < PULSE_S,
            "shards": self.job.shards,
            "lag": {
                str(partition): max(end - offsets.get(partition, first), 0)
                for partition, (first, end) in bounds.items()
            },
        }
