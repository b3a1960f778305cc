"""Requests as a sample or a history keeps them: in 16 bytes a use, where a batch takes 28."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from shadowprice.algos.base.arrays import Floats, Indices, Ints
from shadowprice.algos.base.batch import UNKNOWN, Batch, offsets, ranges
from shadowprice.algos.base.jit import inline, jit

_LARGEST_AMOUNT = float(np.finfo(np.float32).max)


class Packed(NamedTuple):
    """Laid out as a `Batch` is, with amounts to seven digits, and without users.

    A reward is kept as its place between the best and the worst of its request. So neither the
    unit of rewards nor a constant added to them costs any precision.
    """

    option_start: Indices
    best: Floats  # of each request's rewards
    worst: Floats
    shortfall: NDArray[np.float32]  # of each option: 0 for the best, and 1 for the worst
    use_start: Indices
    resource: Indices
    amount: NDArray[np.float32]
    time: Floats

    @property
    def size(self) -> int:
        """The number of requests."""
        return len(self.time)

    @property
    def entries(self) -> int:
        """The room that it takes: one entry for each request, and one for each use."""
        return self.size + len(self.amount)

    def take(self, requests: Ints) -> "Packed":
        """A copy of these requests, in this order."""
        counts = np.diff(self.option_start)[requests]
        options = _members(self.option_start, requests)
        uses = _members(self.use_start, options)
        return Packed(
            offsets(counts).astype(np.int32),
            self.best[requests],
            self.worst[requests],
            self.shortfall[options],
            offsets(np.diff(self.use_start)[options]).astype(np.int32),
            self.resource[uses],
            self.amount[uses],
            self.time[requests],
        )

    def last(self, count: int) -> "Packed":
        """The last so many requests."""
        begin = self.size - count
        option = self.option_start[begin]
        use = self.use_start[option]
        return Packed(
            self.option_start[begin:] - option,
            self.best[begin:],
            self.worst[begin:],
            self.shortfall[option:],
            self.use_start[option:] - use,
            self.resource[use:],
            self.amount[use:],
            self.time[begin:],
        )

    def unpacked(self) -> Batch:
        """The same requests as a compact batch."""
        counts = np.diff(self.option_start)
        best = np.repeat(self.best, counts)
        worst = np.repeat(self.worst, counts)
        return Batch(
            self.option_start.astype(np.int64),
            best - self.shortfall * (best - worst),
            self.use_start.astype(np.int64),
            self.resource,
            self.amount.astype(np.float64),
            self.time,
        )

    def renumbered(self, positions: Indices) -> "Packed":
        """The same requests, with each resource at its new position or UNKNOWN."""
        known = (self.resource >= 0) & (self.resource < len(positions))
        moved = positions[np.where(known, self.resource, 0)]
        return self._replace(resource=np.where(known, moved, np.int32(UNKNOWN)))


def _members(starts: Indices, groups: Ints) -> Ints:
    return ranges(starts[groups].astype(np.int64), starts[groups + 1].astype(np.int64))


def restore_packed(stored: Mapping[str, Any]) -> Packed:
    """What `_asdict` gave, of a `Packed` or of a whole `Batch` as format 2 kept it."""
    if "reward" not in stored:
        return Packed(**stored)
    batch = Batch(**stored)
    return pack(batch, np.arange(batch.size))


def join(parts: Sequence[Packed]) -> Packed:
    """One copy of several, of which there is at least one."""
    columns = {name: [getattr(part, name) for part in parts] for name in Packed._fields}
    starts: dict[str, Any] = {
        name: _chained(columns.pop(name)) for name in ("option_start", "use_start")
    }
    values = {name: np.concatenate(column) for name, column in columns.items()}
    return Packed(**starts, **values)


def _chained(starts: Sequence[Indices]) -> Indices:
    """Offsets that each count from zero, as one run of them."""
    moved = [starts[0]]
    end = starts[0][-1]
    for each in starts[1:]:
        moved.append(each[1:] + end)
        end += each[-1]
    return np.concatenate(moved)


@inline
def reward_of(packed: Packed, request: int, option: int) -> float:
    """The reward of one of a request's options."""
    spread = packed.best[request] - packed.worst[request]
    return float(packed.best[request] - packed.shortfall[option] * spread)


@jit
def pack(batch: Batch, requests: Ints) -> Packed:
    """These requests of a batch, in this order."""
    packed = _room_for(batch, requests)
    options = 0
    uses = 0
    for at, request in enumerate(requests):
        first = batch.option_start[request]
        end = batch.option_start[request + 1]
        best, worst = _extremes(batch.reward, first, end)
        packed.best[at] = best
        packed.worst[at] = worst
        packed.time[at] = batch.time[request]
        for option in range(first, end):
            shortfall = best - batch.reward[option]
            packed.shortfall[options] = shortfall / (best - worst) if shortfall else 0.0
            for use in range(batch.use_start[option], batch.use_start[option + 1]):
                packed.resource[uses] = batch.resource[use]
                packed.amount[uses] = min(batch.amount[use], _LARGEST_AMOUNT)
                uses += 1
            options += 1
            packed.use_start[options] = uses
        packed.option_start[at + 1] = options
    return packed


@inline
def _extremes(rewards: Floats, first: int, end: int) -> tuple[float, float]:
    best = worst = rewards[first] if first < end else 0.0
    for option in range(first + 1, end):
        best = max(best, rewards[option])
        worst = min(worst, rewards[option])
    return best, worst


@jit
def _room_for(batch: Batch, requests: Ints) -> Packed:
    options = 0
    uses = 0
    for request in requests:
        first = batch.option_start[request]
        end = batch.option_start[request + 1]
        options += end - first
        uses += batch.use_start[end] - batch.use_start[first]
    count = len(requests)
    return Packed(
        np.zeros(count + 1, np.int32),
        np.empty(count),
        np.empty(count),
        np.empty(options, np.float32),
        np.zeros(options + 1, np.int32),
        np.empty(uses, np.int32),
        np.empty(uses, np.float32),
        np.empty(count),
    )
