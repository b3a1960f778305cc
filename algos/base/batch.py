"""The one batch type: requests, their options and the options' uses, as flat arrays."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from shadowprice.algos.base.arrays import Flags, Floats, Indices, Ints

T = TypeVar("T", bound=np.generic)

UNKNOWN = -1
ANONYMOUS = 0
MAX_OPTIONS = 10_000  # in one request


class Batch(NamedTuple):
    """Requests in compressed sparse row form.

    Request i has options `option_start[i]:option_start[i + 1]`, and option k has uses
    `use_start[k]:use_start[k + 1]`. Offsets need not begin at zero, so a slice copies nothing.
    Readers see to it that rewards are finite, that amounts are finite and not negative, and that
    no option names a resource twice. Arrays are contiguous and writable: numba would compile
    everything again for any other kind.
    """

    option_start: Ints
    reward: Floats
    use_start: Ints
    resource: Indices  # position in the problem, or UNKNOWN: such an option is never taken
    amount: Floats  # in the user's units
    time: Floats  # of each request, in seconds since 1970 UTC; NaN where it has none
    user: Ints = np.zeros(0, np.int64)  # a digest for each request or ANONYMOUS; empty if all are
    now: Floats = np.zeros(0)  # the job's clock at each request; empty if their times stand for it

    @property
    def size(self) -> int:
        """The number of requests."""
        return len(self.time)

    def slice(self, begin: int, end: int) -> "Batch":
        """A view of some adjacent requests. Options keep their positions."""
        starts, reward, use_start, resource, amount, time, user, now = self
        if begin == 0 and end == len(time):
            return self
        starts = starts[begin : end + 1]
        user = user[begin:end] if len(user) else user
        now = now[begin:end] if len(now) else now
        return Batch(starts, reward, use_start, resource, amount, time[begin:end], user, now)

    def at(self, now: Floats) -> "Batch":
        """The same requests, with the job's clock at each."""
        return Batch(*self[:7], now)

    def options_of(self, requests: Ints) -> Ints:
        """The positions of these requests' options, in order."""
        return ranges(self.option_start[requests], self.option_start[requests + 1])

    def uses_of(self, options: Ints) -> Ints:
        """The positions of these options' uses, in order."""
        return ranges(self.use_start[options], self.use_start[options + 1])

    def take(self, requests: Ints) -> "Batch":
        """A compact copy of these requests, in this order."""
        options = self.options_of(requests)
        uses = self.uses_of(options)
        return Batch(
            offsets(self.option_start[requests + 1] - self.option_start[requests]),
            self.reward[options],
            offsets(self.use_start[options + 1] - self.use_start[options]),
            self.resource[uses],
            self.amount[uses],
            self.time[requests],
            self.user[requests] if len(self.user) else self.user,
            self.now[requests] if len(self.now) else self.now,
        )

    def select(self, wanted: Flags) -> "Batch":
        """A copy of a compact batch, with only these of its options."""
        options = np.flatnonzero(wanted)
        uses = self.uses_of(options)
        return Batch(
            np.searchsorted(options, self.option_start),
            self.reward[options],
            offsets(self.use_start[options + 1] - self.use_start[options]),
            self.resource[uses],
            self.amount[uses],
            self.time,
            self.user,
        )

    def by_use(self, values: NDArray[T]) -> NDArray[T]:
        """A value for each request of a compact batch, repeated for each of its uses."""
        return np.repeat(values, np.diff(self.use_start[self.option_start]))

    def with_uses(self, *also: Ints) -> "Batch":
        """A compact batch in which each use is also one of each of these resources, if known."""
        if not also:
            return self
        table = np.column_stack([self.resource, *also]).astype(np.int32)
        kept = (table != UNKNOWN) | (np.arange(1 + len(also)) == 0)
        counts = kept.sum(axis=1)
        starts = offsets(counts)[self.use_start]
        amount = np.repeat(self.amount, counts)
        return self._replace(use_start=starts, resource=table[kept], amount=amount)

    def renumbered(self, positions: Indices) -> "Batch":
        """The same requests, with each resource at its new position or UNKNOWN."""
        known = (self.resource >= 0) & (self.resource < len(positions))
        moved = positions[np.where(known, self.resource, 0)]
        return self._replace(resource=np.where(known, moved, np.int32(UNKNOWN)))

    def above_worst(self) -> "Batch":
        """A compact batch with each reward less that of its request's worst option."""
        counts = np.diff(self.option_start)
        worst = np.minimum.reduceat(self.reward, self.option_start[:-1][counts > 0])
        return self._replace(reward=self.reward - np.repeat(worst, counts[counts > 0]))

    def compact(self) -> "Batch":
        """The same requests with offsets from zero, as views that cover nothing else."""
        first = self.option_start[0]
        last = self.option_start[-1]
        low = self.use_start[first]
        high = self.use_start[last]
        return Batch(
            self.option_start - first,
            self.reward[first:last],
            self.use_start[first : last + 1] - low,
            self.resource[low:high],
            self.amount[low:high],
            self.time,
            self.user,
            self.now,
        )


def offsets(counts: Ints) -> Ints:
    """Where each of several runs of these lengths begins, and where the last one ends."""
    result = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=result[1:])
    return result


def ranges(begins: Ints, ends: Ints) -> Ints:
    """The ranges `begin:end`, one after another."""
    starts = offsets(ends - begins)
    return np.arange(starts[-1]) + np.repeat(begins - starts[:-1], ends - begins)


def concatenate(batches: Sequence[Batch]) -> Batch:
    """One compact copy of several batches, or an empty batch of none."""
    parts = [batch.compact() for batch in batches]
    no_counts = np.zeros(0, np.int64)
    users = [part.user for part in parts]
    if any(map(len, users)):
        users = [x.user if len(x.user) else np.full(x.size, ANONYMOUS) for x in parts]
    return Batch(
        offsets(np.concatenate([no_counts, *(np.diff(part.option_start) for part in parts)])),
        np.concatenate([np.zeros(0), *(part.reward for part in parts)]),
        offsets(np.concatenate([no_counts, *(np.diff(part.use_start) for part in parts)])),
        np.concatenate([np.zeros(0, np.int32), *(part.resource for part in parts)]),
        np.concatenate([np.zeros(0), *(part.amount for part in parts)]),
        np.concatenate([np.zeros(0), *(part.time for part in parts)]),
        np.concatenate([no_counts, *users]),
    )
