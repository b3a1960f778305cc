"""The sampler: it keeps the latest requests, and solves the policy's programs on them."""

import logging

import numpy as np

from shadowprice.algos.base.arrays import Ints
from shadowprice.algos.base.batch import UNKNOWN, Batch, concatenate
from shadowprice.algos.base.jit import jit
from shadowprice.algos.core.clock import STRATA, stratum
from shadowprice.algos.core.policy import Arrays
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.objectives.highs import SolverError
from shadowprice.algos.policies.registry import policy_class

log = logging.getLogger(__name__)

_MOST_BATCHES = 512


class Sampler:
    """Its sample depends on the requests added and their order, not on how they were batched."""

    def __init__(self, policy: str) -> None:
        kind = policy_class(policy)
        self.capacity = kind.SAMPLE_USES
        self._trim = latest_by_hour if kind.SAMPLE_BY_HOUR else latest
        self._batches: list[Batch] = []
        self._held = 0

    def add(self, batch: Batch) -> None:
        """Take in requests, whose arrays must not be written to afterwards."""
        if not self.capacity or not batch.size:
            return
        self._batches.append(batch)
        self._held += entries(batch)
        if len(self._batches) > _MOST_BATCHES or self._held > 4 * self.capacity:
            self.sample()

    def sample(self) -> Batch:
        """The latest requests that fit the capacity."""
        joined = concatenate([self._trim(batch, self.capacity) for batch in self._batches])
        sample = self._trim(joined, self.capacity).compact()
        self._batches = [sample]
        self._held = entries(sample)
        return sample

    def solve(self, problem: ProblemSpec, solve_request: Arrays) -> Arrays | None:
        """Solve on the sample as it stands."""
        return solve(problem, solve_request, self.sample())


def solve(problem: ProblemSpec, solve_request: Arrays, sample: Batch) -> Arrays | None:
    """The result, or None if the solver failed: the run then goes on without it."""
    # A shard may know of an added resource before the sampler does.
    known = np.where(sample.resource < len(problem.names), sample.resource, np.int32(UNKNOWN))
    sample = sample._replace(resource=known)
    try:
        return policy_class(problem.policy).solve(problem, solve_request, sample)
    except SolverError as error:
        log.warning("a sample program failed, so prices go on without it: %s", error)
        return None


def entries(batch: Batch) -> int:
    """The room that requests take in a sample: one for each, and one for each use."""
    first = batch.option_start[0]
    end = batch.option_start[-1]
    return int(batch.use_start[end] - batch.use_start[first]) + batch.size


def latest(batch: Batch, capacity: int) -> Batch:
    """The last requests of a batch that take no more than this room."""
    batch = batch.slice(max(batch.size - capacity, 0), batch.size)
    before = batch.use_start[batch.option_start] + np.arange(batch.size + 1)
    return batch.slice(int(np.searchsorted(before, before[-1] - capacity)), batch.size)


def latest_by_hour(batch: Batch, capacity: int) -> Batch:
    """The last requests of each stratum of time, in about an equal part of this room."""
    if entries(batch) <= capacity // STRATA:
        return batch
    kept = _kept(batch, capacity)
    if kept[-1] - kept[0] + 1 == len(kept):
        return batch.slice(kept[0], kept[-1] + 1)
    return batch.take(kept)


@jit
def _kept(batch: Batch, capacity: int) -> Ints:
    strata = np.empty(len(batch.time), np.uint8)
    room = np.zeros(STRATA + 1)
    for at, time in enumerate(batch.time):
        strata[at] = STRATA if np.isnan(time) else stratum(time)
        room[strata[at]] = 1.0
    unfilled = int(room.sum())
    room *= capacity / unfilled
    kept = []
    for at in range(len(strata) - 1, -1, -1):
        if room[strata[at]] > 0:
            kept.append(at)
            first = batch.option_start[at]
            end = batch.option_start[at + 1]
            room[strata[at]] -= 1 + batch.use_start[end] - batch.use_start[first]
            unfilled -= room[strata[at]] <= 0
            if not unfilled:
                break
    return np.array(kept[::-1])
