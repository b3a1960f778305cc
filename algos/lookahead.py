"""Fetch what the next requests will need, where resources are too many for the processor's cache.

Every offer's cell is fetched well ahead. Nearer the time the policy looks at it, and says whether
the rest of that resource's state is likely to be read too:

    expect(state, resource, amount, reward) -> bool

Nothing is written, so no decision depends on a later request.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from shadowprice.algos.arrays import Records
from shadowprice.algos.batch import Batch
from shadowprice.algos.jit import inline, prefetch, prefetch_line, template

CACHED_RESOURCES = 5000
_FAR, _NEAR = 8, 3  # requests
# So many misses starve the processor's own prefetching of the batch, which is read in order.
_ENTRIES_AHEAD = 64


@inline
def no_idea(state: Any, resource: int, amount: float, reward: float) -> bool:
    """The `expect` of a policy that cannot cheaply tell which option will win."""
    return False


@template
def look_ahead(
    state: Any,
    rules: Records,
    life: Records,
    batch: Batch,
    request: int,
    expect: Callable[[Any, Any, float, float], bool],
) -> None:
    """Prefetch for the requests that follow this one."""
    starts, one = batch.option_start, np.uint64(1)
    far, near, ahead = np.uint64(request + _FAR), np.uint64(request + _NEAR), _ENTRIES_AHEAD
    if request + _FAR < len(batch.time):
        options = starts[far]
        low, high = (
            batch.use_start[np.uint64(options)],
            batch.use_start[np.uint64(starts[far + one])],
        )
        prefetch_line(batch.time, request + ahead)
        prefetch_line(starts, request + ahead)
        prefetch_line(batch.use_start, options + ahead)
        prefetch_line(batch.reward, options + ahead)
        prefetch_line(batch.resource, low + ahead)
        prefetch_line(batch.amount, low + ahead)
        for use in range(np.uint64(low), np.uint64(high)):
            prefetch_line(state.cells, batch.resource[use])
        first = np.uint64(starts[near])
        for option in range(first, np.uint64(starts[near + one])):
            # An option's first use stands for it. The loop asks whether the first option fits.
            lead = np.uint64(batch.use_start[option])
            if lead < np.uint64(high) and np.uint32(batch.resource[lead]) < np.uint64(len(rules)):
                resource = np.uint32(batch.resource[lead])
                likely = expect(state, resource, batch.amount[lead], batch.reward[option])
                if likely | (option == first):
                    prefetch(rules, resource)
                    prefetch(life, resource)
