"""A job as its state topic has it: spend as committed, and prices and the clock as last saved."""

import time
from collections.abc import Mapping
from typing import Any

from shadowprice.algos.runtime.engine import Engine
from shadowprice.algos.runtime.local_processor import View
from shadowprice.cluster.recovery.coordinator import usable_prices
from shadowprice.cluster.recovery.job_state import JobState
from shadowprice.cluster.recovery.shard_state import ShardState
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
        problem = self.job.problem
        saved = next(iter(changelogs.entries("prices")), None)
        learned = usable_prices(saved, problem) if saved else None
        self.engine = Engine.from_totals(problem, self.state.books, self.state.decided, learned)

    def view(self) -> View:
        """How it stands."""
        return View(
            problem=self.job.problem,
            standing=self.engine.standing(),
            clock=self.engine.clock.copy(),
            counters=self.state.counters.copy(),
            reward=self.state.reward,
            unbilled=dict(self.state.unbilled),
            programs={},
            revision=self.job.revision,
            clock_source=self.state.clock_source(self.job.problem),
        )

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
