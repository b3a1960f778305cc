"""A weighted sample of a stream of requests that never outgrows a fixed size.

This is priority sampling. A request draws a key, uniform on (0, 1) and divided by its importance,
and those with keys under a threshold are kept. The threshold falls whenever the sample is full.
"""

import math

import numpy as np

from shadowprice.algos.arrays import Flags, Floats
from shadowprice.algos.batch import Batch, concatenate, offsets


class Reservoir:
    """Holds at most `capacity` options and uses, give or take the last piece added."""

    def __init__(self, capacity: int, seed: int) -> None:
        self.threshold = math.inf
        self._capacity, self._held = capacity, 0
        self._random = np.random.default_rng(seed)
        self._parts: list[tuple[Batch, Floats, Floats]] = []

    def add(self, menu: Batch, importance: Floats, wanted: Flags | None = None) -> None:
        """Offer these requests, or just the `wanted` options of them."""
        keys = self._random.random(menu.size) / importance
        kept = np.flatnonzero(keys < self.threshold)
        part = menu.take(kept)
        if wanted is not None:
            part = _only(part, wanted[menu.options_of(kept)])
        self._parts.append((part, keys[kept], importance[kept]))
        self._held += len(part.reward) + len(part.amount)
        if self._held > self._capacity:
            self._thin()

    def drain(self) -> tuple[Batch, Floats]:
        """Hand over the sample, and how many requests each of its requests stands for."""
        parts, self._parts, self._held = self._parts, [], 0
        importance = np.concatenate([np.zeros(0), *(part[2] for part in parts)])
        weights = np.maximum(1 / (self.threshold * importance), 1.0)
        return concatenate([part[0] for part in parts]), weights

    def _thin(self) -> None:
        keys = np.concatenate([part[1] for part in self._parts])
        self.threshold = float(np.quantile(keys, 0.75 * self._capacity / self._held))
        self._held = 0
        for at, (part, keys, importance) in enumerate(self._parts):
            kept = np.flatnonzero(keys < self.threshold)
            part = part.take(kept)
            self._parts[at] = part, keys[kept], importance[kept]
            self._held += len(part.reward) + len(part.amount)


def _only(batch: Batch, wanted: Flags) -> Batch:
    """A compact batch with only some of its options."""
    options = np.flatnonzero(wanted)
    uses = batch.uses_of(options)
    return Batch(
        np.searchsorted(options, batch.option_start),
        batch.reward[options],
        offsets(batch.use_start[options + 1] - batch.use_start[options]),
        batch.resource[uses],
        batch.amount[uses],
        batch.time,
    )
