"""What a job keeps in its state topic, as changelogs: `job`, `prices`, `sample`, `pulse`,
`adjustments`, `user-refunds`, `trace`, and one for each shard.

A shard's entries hold whole values for whatever they name, so a later entry overrides an earlier.
Only the changes to users' counts add up.
"""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import numpy as np

from shadowprice.algos.base.arrays import Indices, Ints, grown
from shadowprice.algos.base.errors import Failure
from shadowprice.algos.core.counters import Counters
from shadowprice.algos.core.holds import Holds
from shadowprice.algos.core.ledger import LEASE
from shadowprice.algos.core.timekeeper import Timekeeper
from shadowprice.algos.core.users import Users
from shadowprice.algos.model.periods import (
    ALL_REMEMBERED,
    Memory,
    remembered,
    shorter,
    stored_memory,
)
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.cluster.recovery.retry_memory import RetryMemory
from shadowprice.cluster.sharding.protocol import Pages
from shadowprice.stream.kafka.changelog import Changelogs, Record
from shadowprice.stream.kafka.topics import Outgoing, Topics


class Superseded(Failure):
    """A newer run of the job, or a newer incarnation of the shard, has taken over."""


class Writer(Protocol):
    """Commits records all together or not at all, until a newer writer fences it."""

    def commit(self, records: Iterable[Outgoing]) -> None: ...

    def close(self) -> None: ...


class Store(Protocol):
    """Where a job's state lives."""

    @property
    def topics(self) -> Topics: ...

    def fence(self, name: str) -> Writer:
        """Become the only writer of this name, once its last transaction has ended."""

    def read(self) -> Changelogs:
        """Everything committed so far."""

    def answer_limit(self) -> int:
        """The bytes that every topic of answers takes in one record."""


def shard_name(shard: int) -> str:
    """A shard's changelog, and its writer."""
    return f"shard-{shard}"


def state_records(topics: Topics, records: Iterable[Record]) -> list[Outgoing]:
    """Changelog records, addressed."""
    return [Outgoing(topics.state, 0, key, value) for key, value in records]


@dataclasses.dataclass
class PartitionState:
    """One partition of the requests."""

    offset: int = 0  # the next to decide
    outcomes: int = 0  # written to the settlements topic
    holds: Holds = dataclasses.field(default_factory=lambda: Holds(tracked=True))
    start: int = 0  # where the job began
    timekeeper: Timekeeper = dataclasses.field(default_factory=lambda: Timekeeper(eager=False))
    users: Users = dataclasses.field(default_factory=lambda: Users(tracked=True))
    retries: RetryMemory = dataclasses.field(default_factory=RetryMemory)

    def entry(self, whole: bool) -> dict[str, Any]:
        """Its position, and all its holds, users' counts and answers, or those that changed."""
        position: dict[str, Any] = {
            "offset": self.offset,
            "outcomes": self.outcomes,
            "start": self.start,
        }
        position["clock"] = self.timekeeper.stored()
        tables = {"users": self.users.stored(whole), "retries": self.retries.stored(whole)}
        return position | self.holds.stored(whole) | tables

    def take_up(self, entry: Mapping[str, Any]) -> None:
        """Apply what `entry` gave."""
        self.offset = entry["offset"]
        self.outcomes = entry["outcomes"]
        self.start = entry.get("start", 0)
        self.timekeeper.load(entry.get("clock"))
        self.holds.load(entry)
        self.users.load(entry.get("users", {}))
        self.retries.load(entry.get("retries", {}))

    def committed(self) -> None:
        """Its changes so far are durable."""
        self.holds.committed()
        self.users.committed()
        self.retries.committed()


@dataclasses.dataclass
class ShardState:
    """All that one shard has committed, or the sum of several."""

    owner: tuple[int, int] = (0, 0)  # run and incarnation
    memory: Memory = ALL_REMEMBERED
    reward: float = 0.0
    counters: Counters = dataclasses.field(default_factory=Counters)
    partition_states: dict[int, PartitionState] = dataclasses.field(default_factory=dict)
    books: dict[int, Ints] = dataclasses.field(default_factory=dict)  # CHARGED to CLOSED

    @classmethod
    def read(cls, changelogs: Changelogs, shard: int) -> "ShardState":
        """A shard's state as of its last commit."""
        state = cls()
        for entry in changelogs.entries(shard_name(shard)):
            state.owner = tuple(entry["owner"])
            state.memory = stored_memory(entry)
            state.reward = entry["reward"]
            state.counters = Counters(entry["counters"])
            for partition, stored in entry["lanes"].items():
                state.partition_states.setdefault(partition, PartitionState()).take_up(stored)
            for key, (at, counts) in entry["books"].items():
                state.page(key, at.max(initial=-1) + 1)[at] = counts
        state.forget()
        return state

    @classmethod
    def total(cls, changelogs: Changelogs, shards: int) -> "ShardState":
        """The states of all shards as one."""
        total = cls()
        for state in (cls.read(changelogs, shard) for shard in range(shards)):
            total.memory = shorter(total.memory, state.memory)
            total.reward += state.reward
            total.counters.update(state.counters)
            total.partition_states |= state.partition_states
            for key, counts in state.books.items():
                total.page(key, len(counts))[: len(counts)] += counts
        total.forget()
        return total

    @property
    def offsets(self) -> dict[int, int]:
        """The next to decide in each partition."""
        return {partition: each.offset for partition, each in self.partition_states.items()}

    @property
    def unbilled(self) -> Counter[str]:
        """By resource, what settlements gave and could not be billed."""
        return sum((x.holds.unbilled.amounts for x in self.partition_states.values()), Counter())

    @property
    def decided(self) -> int:
        """The requests that count towards the horizon."""
        return self.counters["requests"] - self.counters["stale"]

    def clock_source(self, problem: ProblemSpec) -> str:
        """What the job's clock goes by: `live` or `requests`."""
        keepers = [each.timekeeper for each in self.partition_states.values()] or [Timekeeper()]
        live = any(keeper.source(problem) == "live" for keeper in keepers)
        return "live" if live else "requests"

    def page(self, key: int, size: int) -> Ints:
        """A book's counts, for at least this many resources."""
        page = self.books.get(key, np.zeros((0, LEASE), np.int64))
        self.books[key] = grown(page, max(size, len(page)))
        return self.books[key]

    def forget(self) -> None:
        """Drop the books of windows that are no longer remembered."""
        self.books = {key: x for key, x in self.books.items() if remembered(key, self.memory)}

    def renumber(self, positions: Indices) -> None:
        """Move each resource to its new position, and drop those that have none."""
        self.books = {key: x[positions[: len(x)] >= 0] for key, x in self.books.items()}
        for partition_state in self.partition_states.values():
            partition_state.holds.renumber(positions)
            stored = partition_state.users.stored()
            partition_state.users = Users(tracked=True)
            partition_state.users.load(stored, positions)

    def entry(self, pages: Pages | None = None) -> dict[str, Any]:
        """A change that holds these pages, or with none a snapshot."""
        whole = pages is None
        if pages is None:
            used = {key: np.flatnonzero(counts.any(axis=1)) for key, counts in self.books.items()}
            pages = {key: (at, self.books[key][at]) for key, at in used.items()}
        return {
            "owner": self.owner,
            "memory": self.memory,
            "reward": self.reward,
            "counters": dict(self.counters),
            "lanes": {
                partition: partition_state.entry(whole)
                for partition, partition_state in self.partition_states.items()
            },
            "books": pages,
        }
