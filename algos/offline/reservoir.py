"""Two ways to hold a stream of requests, with weights, in bounded memory."""

import math

import numpy as np

from shadowprice.algos.base.arrays import Flags, Floats
from shadowprice.algos.base.batch import Batch, concatenate
from shadowprice.algos.offline.pricing import merged


class Reservoir:
    """A priority sample of at most `capacity` options and uses, besides the batch being added.

    A request draws a key, uniform on (0, 1) and divided by its importance, and those with keys
    under a threshold are kept. The threshold falls whenever the sample is full.
    """

    def __init__(self, capacity: int, seed: int) -> None:
        self.threshold = math.inf
        self._capacity = capacity
        self._held = 0
        self._random = np.random.default_rng(seed)
        self._parts: list[tuple[Batch, Floats, Floats]] = []

    def add(self, batch: Batch, importance: Floats, wanted: Flags | None = None) -> None:
        """Offer these requests, or just the `wanted` options of them."""
        keys = self._random.random(batch.size) / importance
        kept = np.flatnonzero(keys < self.threshold)
        part = batch.take(kept)
        if wanted is not None:
            part = part.select(wanted[batch.options_of(kept)])
        self._parts.append((part, keys[kept], importance[kept]))
        self._held += _entries(part)
        if self._held > self._capacity:
            self._thin()

    def drain(self) -> tuple[Batch, Floats]:
        """Hand over the sample, and how many requests each of its requests stands for."""
        parts = self._parts
        self._parts = []
        self._held = 0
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
            self._held += _entries(part)


class Distinct:
    """Every request of a stream that repeats only a few, each with its count."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._pending = 0
        self._full = False
        self._batches: list[Batch] = []
        self._counts = np.zeros(0)

    def add(self, batch: Batch) -> None:
        """Count these requests, unless more than `capacity` options and uses were distinct."""
        if self._full:
            return
        self._batches.append(batch)
        self._pending += _entries(batch)
        if self._pending > self._capacity:
            self._merge()

    def drain(self) -> tuple[Batch, Floats] | None:
        """The requests and their counts, or None if there were too many."""
        if not self._full:
            self._merge()
        return None if self._full else (self._batches[0], self._counts)

    def _merge(self) -> None:
        batch = concatenate(self._batches)
        counts = np.append(self._counts, np.ones(batch.size - len(self._counts)))
        batch, self._counts = merged(batch, counts)
        self._pending = 0
        self._full = _entries(batch) > self._capacity
        self._batches = [] if self._full else [batch]


def _entries(batch: Batch) -> int:
    return len(batch.reward) + len(batch.amount)
