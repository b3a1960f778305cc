"""Logs of comparable periods, thinned to a bounded size and laid over the job's span."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.base.batch import Batch, concatenate

MOST_USES = 80_000
_DAY = 86_400.0


@dataclasses.dataclass(frozen=True)
class History:
    """The requests of one or more past runs, with their times moved to the job's period."""

    batch: Batch
    weight: float  # the requests of one run that each stands for
    elapsed: Floats  # the share of its run's requests that came before each

    @functools.cached_property
    def _cycle(self) -> tuple[float, float, Floats]:
        """Its first time, the whole weeks or days after which it repeats, and its sorted times."""
        times = np.sort(self.batch.time)
        days = math.floor((times[-1] - times[0]) / _DAY) + 1
        return times[0], _DAY * (days if days < 7 else 7 * math.ceil(days / 7)), times

    def requests_before(self, times: Floats) -> Floats:
        """A running count of requests, of which only differences have a meaning."""
        first, period, own = self._cycle
        rounds, phase = np.divmod(times - first, period)
        counts: Floats = (rounds * len(own) + np.searchsorted(own, first + phase)) * self.weight
        return counts

    def during(self, begin: float, end: float) -> tuple[Batch, Floats]:
        """Its requests between two times, and their weights. Past its own end it repeats."""
        period = self._cycle[1]
        times = begin + (self.batch.time - begin) % period
        at = np.flatnonzero(times < end)
        repeats = np.ceil((end - times[at]) / period)
        batch = self.batch.take(at)._replace(time=times[at] + period * (at % repeats))
        return batch, self.weight * repeats

    def portion(self, begin: float, end: float) -> tuple[Batch, Floats]:
        """Its requests between two shares of a run, with those for times, and their weights."""
        at = np.flatnonzero((self.elapsed >= begin) & (self.elapsed < end))
        return self.batch.take(at)._replace(time=self.elapsed[at]), np.full(len(at), self.weight)


def thin(batches: Iterable[Batch], runs: int = 1) -> History:
    """One run. A random share of it is kept, halved whenever it passes its part of MOST_USES."""
    random = np.random.default_rng(0)
    kept = concatenate([])
    draws = np.zeros(0)
    share = 1.0
    for batch in batches:
        kept = concatenate([kept, batch])
        draws = np.append(draws, random.random(batch.size))
        while True:
            kept = kept.take(np.flatnonzero(draws < share))
            draws = draws[draws < share]
            if max(len(kept.amount), len(kept.reward), kept.size) <= MOST_USES / runs:
                break
            share /= 2
    return one_run(kept.take(np.argsort(kept.time, kind="stable")), 1 / share)


def one_run(batch: Batch, weight: float) -> History:
    """The history of these requests, which are in order."""
    return History(batch, weight, (np.arange(batch.size) + 0.5) / max(batch.size, 1))


def joined(runs: Sequence[History], shifts: Sequence[float]) -> History:
    """The mean of several runs, each with its times moved by so many seconds."""
    weight = max(run.weight for run in runs)
    random = np.random.default_rng(0)
    batches = []
    elapsed = []
    for run, shift in zip(runs, shifts, strict=True):
        at = np.flatnonzero(random.random(run.batch.size) < run.weight / weight)
        batches.append(run.batch.take(at)._replace(time=run.batch.time[at] + shift))
        elapsed.append(run.elapsed[at])
    return History(concatenate(batches), weight / len(runs), np.concatenate(elapsed))
