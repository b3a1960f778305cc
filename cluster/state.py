"""What a job keeps in its state topic, as journals: `job`, `prices`, `pulse` and one a shard.

A shard's entries hold whole values for whatever they name, so a later entry overrides an earlier.
"""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import numpy as np

from shadowprice.algos.arrays import Ints
from shadowprice.algos.errors import Failure
from shadowprice.algos.holds import Hold, Holds
from shadowprice.algos.ledger import LIFETIME, LIMIT, grown
from shadowprice.cluster.exchange import Pages
from shadowprice.stream.journal import Journals, Record
from shadowprice.stream.topics import Outgoing, Partition, Topics


class Superseded(Failure):
    """A newer run of the job, or a newer incarnation of the shard, has taken over."""


class Writer(Protocol):
    """Commits records all together or not at all, until a newer writer fences it."""

    def commit(
        self,
        records: Iterable[Outgoing],
        offsets: Mapping[Partition, int] = ...,
        group: str | None = ...,
    ) -> None: ...

    def close(self) -> None: ...


class Store(Protocol):
    """Where a job's state lives."""

    @property
    def topics(self) -> Topics: ...

    def fence(self, name: str) -> Writer:
        """Become the only writer of this name, once its last transaction has ended."""

    def read(self) -> Journals:
        """Everything committed so far."""


def shard_name(shard: int) -> str:
    """A shard's journal, and its writer."""
    return f"shard-{shard}"


def state_records(topics: Topics, records: Iterable[Record]) -> list[Outgoing]:
    """Journal records, addressed."""
    return [Outgoing(topics.state, 0, key, value) for key, value in records]


@dataclasses.dataclass
class Lane:
    """One partition of the requests."""

    offset: int = 0  # the next to decide
    outcomes: int = 0  # written to the settlements topic
    holds: Holds = dataclasses.field(default_factory=lambda: Holds(tracked=True))

    def entry(self, whole: bool) -> dict[str, Any]:
        """Its position, and all its holds or those that changed."""
        holds = self.holds
        names = holds.by_request if whole else holds.changed or ()
        changed = {name: holds.by_request.get(name) for name in names}
        return {
            "offset": self.offset,
            "outcomes": self.outcomes,
            "now": holds.now,
            "holds": changed,
        }

    def take_up(self, entry: Mapping[str, Any]) -> None:
        """Apply what `entry` gave."""
        self.offset, self.outcomes, self.holds.now = (
            entry["offset"],
            entry["outcomes"],
            entry["now"],
        )
        for name, hold in entry["holds"].items():
            if hold:
                until, seconds, status, items = hold
                hold = Hold(until, seconds, status, tuple(map(tuple, items)))
            self.holds.put(name, hold)


@dataclasses.dataclass
class ShardState:
    """All that one shard has committed, or the sum of several."""

    owner: tuple[int, int] = (0, 0)  # run and incarnation
    first_day: int = 1
    reward: float = 0.0
    counters: Counter[str] = dataclasses.field(default_factory=Counter)
    lanes: dict[int, Lane] = dataclasses.field(default_factory=dict)
    books: dict[int, Ints] = dataclasses.field(default_factory=dict)  # CHARGED to CLOSED

    @classmethod
    def read(cls, journals: Journals, shard: int) -> "ShardState":
        """A shard's state as of its last commit."""
        state = cls()
        for entry in journals.entries(shard_name(shard)):
            state.owner, state.first_day = tuple(entry["owner"]), entry["first_day"]
            state.reward, state.counters = entry["reward"], Counter(entry["counters"])
            for partition, lane in entry["lanes"].items():
                state.lanes.setdefault(partition, Lane()).take_up(lane)
            for key, (at, counts) in entry["books"].items():
                state.page(key, at.max(initial=-1) + 1)[at] = counts
        state.forget()
        return state

    @classmethod
    def total(cls, journals: Journals, shards: int) -> "ShardState":
        """The states of all shards as one."""
        total = cls()
        for state in (cls.read(journals, shard) for shard in range(shards)):
            total.first_day = max(total.first_day, state.first_day)
            total.reward += state.reward
            total.counters.update(state.counters)
            total.lanes |= state.lanes
            for key, counts in state.books.items():
                total.page(key, len(counts))[: len(counts)] += counts
        total.forget()
        return total

    def page(self, key: int, size: int) -> Ints:
        """A book's counts, for at least this many resources."""
        page = self.books.get(key, np.zeros((0, LIMIT), np.int64))
        self.books[key] = grown(page, max(size, len(page)))
        return self.books[key]

    def forget(self) -> None:
        """Drop the books of days before the first."""
        kept = (key for key in self.books if key == LIFETIME or key >= self.first_day)
        self.books = {key: self.books[key] for key in kept}

    def entry(self, pages: Pages | None = None) -> dict[str, Any]:
        """A change that holds these pages, or with none a snapshot."""
        whole = pages is None
        if pages is None:
            used = {key: np.flatnonzero(counts.any(axis=1)) for key, counts in self.books.items()}
            pages = {key: (at, self.books[key][at]) for key, at in used.items()}
        return {
            "owner": self.owner,
            "first_day": self.first_day,
            "reward": self.reward,
            "counters": dict(self.counters),
            "lanes": {partition: lane.entry(whole) for partition, lane in self.lanes.items()},
            "books": pages,
        }
