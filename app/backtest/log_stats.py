"""What a log offers each resource: enough to draft a problem, or to check one."""

import dataclasses
import math
from collections.abc import Iterable, Mapping

import numpy as np

from shadowprice.algos.base.arrays import Floats, grown, sums
from shadowprice.stream.base.named_batch import NamedBatch


@dataclasses.dataclass
class LogStats:
    """Arrays are by resource."""

    requests: int = 0
    timeless: int = 0  # requests without a time
    first: float = math.inf
    last: float = -math.inf
    # Each request counted once, with its options taken to be equally likely.
    demand: Floats = dataclasses.field(default_factory=lambda: np.zeros(0))
    offered: Floats = dataclasses.field(default_factory=lambda: np.zeros(0))


def log_stats(batches: Iterable[NamedBatch], index: Mapping[str, int]) -> LogStats:
    """Add up a log. `index` may grow as it is read."""
    found = LogStats()
    for named in batches:
        batch = named.batch.compact()
        size = len(index)
        options_by_request = np.diff(batch.option_start)
        uses_by_request = np.diff(batch.use_start[batch.option_start])
        expected = batch.amount / np.repeat(options_by_request, uses_by_request)
        found.offered = grown(found.offered, size) + sums(batch.resource, batch.amount, size)
        found.demand = grown(found.demand, size) + sums(batch.resource, expected, size)
        found.requests += batch.size
        found.timeless += int(np.isnan(batch.time).sum())
        found.first = float(np.fmin.reduce(batch.time, initial=found.first))
        found.last = float(np.fmax.reduce(batch.time, initial=found.last))
    found.offered = grown(found.offered, len(index))
    found.demand = grown(found.demand, len(index))
    return found
