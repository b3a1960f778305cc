"""A sample of the latest requests, in a block for each hour of a weekday and of a weekend day."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats, Indices, Ints
from shadowprice.algos.base.batch import Batch, concatenate
from shadowprice.algos.base.jit import jit
from shadowprice.algos.base.packed import Packed, restore_packed
from shadowprice.algos.core.clock import STRATA, stratum

UNTIMED = STRATA  # the stratum of requests without times, and of a sample that is not by the hour


class Sample(NamedTuple):
    """Blocks are never written to. One that has not changed is still the same object."""

    blocks: dict[int, Packed]  # by stratum, each in order of arrival
    capacity: int = 0  # the entries that it was allowed

    @property
    def size(self) -> int:
        """The number of requests."""
        return sum(block.size for block in self.blocks.values())

    @property
    def entries(self) -> int:
        """The room that it takes: one entry for each request, and one for each use."""
        return sum(block.entries for block in self.blocks.values())

    @property
    def latest_time(self) -> float:
        """The time of its latest request, or minus infinity if none has a time."""
        times = (np.nanmax(block.time, initial=-np.inf) for block in self.blocks.values())
        return float(max(times, default=-np.inf))

    def unpacked(self, resources: int) -> Batch:
        """All its requests, block after block, for a problem with so many resources."""
        batch = concatenate([block.unpacked() for block in self.blocks.values()])
        # A shard may know of an added resource before the sampler does.
        return batch.renumbered(np.arange(resources, dtype=np.int32))

    def renumbered(self, positions: Indices) -> "Sample":
        """The same requests, with each resource at its new position or UNKNOWN."""
        blocks = {key: block.renumbered(positions) for key, block in self.blocks.items()}
        return self._replace(blocks=blocks)

    def since(self, earlier: "Sample") -> "Sample":
        """The blocks that are not those of an earlier sample."""
        blocks = {key: x for key, x in self.blocks.items() if x is not earlier.blocks.get(key)}
        return self._replace(blocks=blocks)

    def updated(self, changes: "Sample") -> "Sample":
        """This sample with what `since` gave of a later one."""
        return Sample(self.blocks | changes.blocks, changes.capacity)

    def stored(self) -> dict[str, Any]:
        """Plain data for `restore_sample`."""
        blocks = {key: block._asdict() for key, block in self.blocks.items()}
        return {"blocks": blocks, "capacity": self.capacity}


def restore_sample(stored: Mapping[str, Any]) -> Sample | Batch:
    """What `Sample.stored` gave, for a sampler to add. Format 2 kept one whole batch."""
    if "blocks" not in stored:
        return Batch(**stored)
    blocks = {key: restore_packed(block) for key, block in stored["blocks"].items()}
    return Sample(blocks, stored["capacity"])


@jit
def strata_of(times: Floats) -> Ints:
    """The stratum of each time, or UNTIMED."""
    strata = np.empty(len(times), np.int64)
    for at, time in enumerate(times):
        strata[at] = UNTIMED if np.isnan(time) else stratum(time)
    return strata
