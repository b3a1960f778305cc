"""The sampler: it keeps the latest requests, and solves the policy's programs on them."""

import logging
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from shadowprice.algos.base.arrays import Ints
from shadowprice.algos.base.batch import Batch, concatenate
from shadowprice.algos.base.packed import Packed, join, pack
from shadowprice.algos.core.policy import Arrays
from shadowprice.algos.core.sample import Sample, restore_sample, strata_of
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.objectives.highs import SolverError
from shadowprice.algos.policies.registry import policy_class

log = logging.getLogger(__name__)

# Batches wait as they came until a sample is wanted, or until they pass one of these bounds.
_MOST_WAITING_BATCHES = 512
_MOST_WAITING_ENTRIES = 500_000
_MOST_WAITING_SAMPLES = 32


class Sampler:
    """Its sample depends on the requests added and their order, not on how they were batched.

    The strata that have been seen share its capacity equally, and each keeps its latest requests.
    """

    def __init__(self, policy: str, resources: int = 1) -> None:
        self._policy = policy_class(policy)
        self.capacity = self._policy.sample_capacity(resources)
        self.wanted = True  # while it is not, requests are passed over
        self._blocks: dict[int, Packed] = {}
        self._waiting: deque[Batch] = deque()
        self._waiting_samples: list[Sample] = []  # which came before those batches
        self._waiting_entries = 0
        self._waiting_timed = False  # whether any of them goes by the hour

    def add(self, requests: Batch | Sample) -> None:
        """Take in requests or another's sample. Their arrays must not be written to afterwards."""
        if not self.capacity:
            return
        if isinstance(requests, Sample):
            self._add_sample(requests)
        elif requests.size and self.wanted:
            self._waiting.append(requests)
            self._waiting_entries += entries(requests)
            self._waiting_timed = self._waiting_timed or self._is_timed(requests)
            self._bound_waiting()

    def _add_sample(self, sample: Sample) -> None:
        """It waits too, since joining it to a block would copy all of that."""
        if self._waiting or len(self._waiting_samples) >= _MOST_WAITING_SAMPLES:
            self._pack_waiting()
        self.capacity = max(self.capacity, sample.capacity)
        self._waiting_samples.append(sample)

    def sample(self) -> Sample:
        """The latest requests that fit the capacity."""
        self._pack_waiting()
        return Sample(dict(sorted(self._blocks.items())), self.capacity)

    def sample_for(self, problem: ProblemSpec) -> Sample:
        """The sample for a program of this problem. From now on it has room for its resources."""
        sample = self.sample()
        self.capacity = max(self.capacity, self._policy.sample_capacity(len(problem.resources)))
        return sample

    def clear(self) -> None:
        """Forget the requests up to the latest `sample`."""
        self._blocks = {}

    def solve(self, problem: ProblemSpec, solve_request: Arrays) -> Arrays | None:
        """Solve on the sample as it stands."""
        return solve(problem, solve_request, self.sample_for(problem))

    def _bound_waiting(self) -> None:
        """Drop the untimed batches that later ones would push out anyway. Pack too many others."""
        waiting = self._waiting
        while not self._waiting_timed:
            if self._waiting_entries - entries(waiting[0]) <= self.capacity:
                break
            self._waiting_entries -= entries(waiting.popleft())
        too_large = self._waiting_entries > self.capacity + _MOST_WAITING_ENTRIES
        if len(waiting) > _MOST_WAITING_BATCHES or (too_large and len(waiting) > 2):
            self._pack_waiting()

    def _is_timed(self, batch: Batch) -> bool:
        return self._policy.SAMPLE_BY_HOUR and not np.isnan(batch.time).all()

    def _pack_waiting(self) -> None:
        self._append([sample.blocks for sample in self._waiting_samples])
        self._waiting_samples = []
        batches = list(self._waiting)
        if len(batches) > 1 and self._waiting_entries < _MOST_WAITING_ENTRIES:
            batches = [concatenate(batches)]
        self._waiting.clear()
        self._waiting_entries = 0
        self._waiting_timed = False
        for batch in batches:
            self._append([self._blocks_of(batch)])

    def _blocks_of(self, batch: Batch) -> dict[int, Packed]:
        """The requests of a batch that may be kept, by stratum."""
        times = batch.time if self._policy.SAMPLE_BY_HOUR else np.full(batch.size, np.nan)
        strata = strata_of(times)
        seen = np.flatnonzero(np.bincount(strata)).tolist()
        room = self.capacity // len({*self._blocks, *seen})
        starts = batch.use_start[batch.option_start]
        sizes = np.diff(starts) + 1
        blocks = {}
        for key in seen:
            requests = np.flatnonzero(strata == key)
            count = _fitting(sizes[requests], room)
            blocks[key] = pack(batch, requests[len(requests) - count :])
        return blocks

    def _append(self, later: Sequence[Mapping[int, Packed]]) -> None:
        grown = {key for blocks in later for key in blocks}
        has_new_strata = not grown <= self._blocks.keys()
        for key in grown:
            parts = [blocks[key] for blocks in (self._blocks, *later) if key in blocks]
            self._blocks[key] = join(parts) if len(parts) > 1 else parts[0]
        room = self.capacity // max(len(self._blocks), 1)
        for key in self._blocks.keys() if has_new_strata else grown:
            block = self._blocks[key]
            if block.entries > room:
                sizes = np.diff(block.use_start[block.option_start]) + 1
                count = _fitting(sizes, room)
                if count < block.size:
                    self._blocks[key] = join([block.last(count)])


def stored_sample(policy: str, entries: Sequence[Mapping[str, Any]]) -> Sample:
    """The sample that was stored whole, and then as changes."""
    sample = Sample({})
    for restored in map(restore_sample, entries):
        if isinstance(restored, Batch):
            sampler = Sampler(policy)
            sampler.add(restored)
            restored = sampler.sample()
        sample = sample.updated(restored)
    return sample


def solve(problem: ProblemSpec, solve_request: Arrays, sample: Sample) -> Arrays | None:
    """The result, or None if the solver failed: the run then goes on without it."""
    try:
        return policy_class(problem.policy).solve(problem, solve_request, sample)
    except SolverError as error:
        log.warning("a sample program failed, so prices go on without it: %s", error)
        return None


def entries(batch: Batch) -> int:
    """The room that requests take in a sample: one entry for each, and one for each use."""
    first = batch.option_start[0]
    end = batch.option_start[-1]
    return int(batch.use_start[end] - batch.use_start[first]) + batch.size


def _fitting(sizes: Ints, room: int) -> int:
    """How many of the last requests fill this room. The first of them may stick out of it."""
    taken = np.cumsum(sizes[::-1][:room])
    return min(int(np.searchsorted(taken, room)) + 1, len(sizes))
