"""Tell a backlog that is being worked off from one that is not."""

from collections.abc import Mapping
from typing import NamedTuple

PATIENCE_S = 30.0


class _Mark(NamedTuple):
    at: float
    end: int  # of the partition
    total: int  # lag of the whole job


class LagWatch:
    """A partition is `lagging` once its requests have waited too long, unless the job is gaining.

    The whole job's lag counts, since a backlog's partitions wait for each other's earlier times.
    """

    def __init__(self) -> None:
        self.lagging: set[int] = set()
        self._marks: dict[int, _Mark] = {}

    def observe(self, now: float, ends: Mapping[int, int], lags: Mapping[int, int]) -> None:
        """Take in each partition's end, and how far its committed offset is from that."""
        total = sum(lags.values())
        for partition, lag in lags.items():
            fresh = _Mark(now, ends[partition], total)
            mark = self._marks.setdefault(partition, fresh)
            reached = ends[partition] - lag >= mark.end
            gaining = total < mark.total
            overdue = now - mark.at > PATIENCE_S
            if not lag or gaining or (reached and not overdue):
                self.lagging.discard(partition)
            elif overdue:
                self.lagging.add(partition)
            if reached or gaining:
                self._marks[partition] = fresh
