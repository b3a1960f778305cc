"""Logs of comparable periods, thinned to a bounded size and laid over the job's span."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats, Indices, Ints
from shadowprice.algos.base.batch import Batch, concatenate
from shadowprice.algos.base.packed import Packed, join, pack, restore_packed
from shadowprice.algos.model.periods import DAY

# What is kept of a history, in entries: one for each request, and one for each use.
ENTRIES_PER_RESOURCE = 40_000
LEAST_ENTRIES = 1_000_000
MOST_ENTRIES = 8_000_000  # about 150 MB
_THINNING = 0.75  # of the kept share, each time that it is too large
# It is cut into spans, to see how bursty it is.
_SPAN_S = 900.0
_LEAST_SPANS = 100
_MOST_SPANS = 100_000
_SPIKED_SHARE = 0.15  # of those, that may lie at or beside a spike
_BURSTY = 2.0  # times the dispersion of chance, from which its volume is smoothed
_SMOOTHED_BURSTS = 100  # that its volume is a mean over, since their times will not come again


class Excerpt(NamedTuple):
    """Some requests of a history, in the part of a job that they stand for."""

    requests: Ints  # their positions in it
    times: Floats
    weights: Floats


class _Cycle(NamedTuple):
    """A history by time. Past its own end it repeats, after whole weeks or whole days."""

    first: float
    period: float
    order: Ints
    phase: Floats  # of the requests in that order: seconds since the first


@dataclasses.dataclass(frozen=True)
class History:
    """The requests of one or more past runs, with their times moved to the job's period."""

    requests: Packed
    weight: float  # the requests of one run that each stands for
    elapsed: Floats  # the share of its run's requests that came before each

    @property
    def timed(self) -> bool:
        """Whether its requests have times."""
        return not np.isnan(self.requests.time[0])

    @functools.cached_property
    def _cycle(self) -> _Cycle:
        order = np.argsort(self.requests.time, kind="stable")
        first = self.requests.time[order[0]]
        phase = self.requests.time[order] - first
        days = math.floor(phase[-1] / DAY.seconds) + 1
        days = days if days < 7 else 7 * math.ceil(days / 7)
        return _Cycle(first, days * DAY.seconds, order, phase)

    @functools.cached_property
    def dispersion(self) -> float:
        """The variance of a count of its requests over the mean: 1 for Poisson's, more for bursts.

        It is from a quantile of the second differences of short spans. That leaves out a cycle, and
        also a few spikes, which may well come at the same time again.
        """
        phase = self._cycle.phase
        seconds = np.clip(_SPAN_S, phase[-1] / _MOST_SPANS, phase[-1] / _LEAST_SPANS)
        if not seconds > 0:
            return 1.0
        counts = np.diff(np.searchsorted(phase, np.arange(0, phase[-1], seconds)))
        usual = np.quantile(np.abs(np.diff(counts, 2)), 1 - _SPIKED_SHARE)
        variance = (usual / NormalDist().inv_cdf(1 - _SPIKED_SHARE / 2)) ** 2 / 6
        return max(float(self.weight * variance / (counts.mean() or 1.0)), 1.0)

    @functools.cached_property
    def _smoothed(self) -> tuple[Floats, Floats]:
        """Phases, and the requests before each. The burstier it is, the further apart they are."""
        phase = self._cycle.phase
        apart = _SMOOTHED_BURSTS * self.dispersion / self.weight
        knots = np.linspace(0, len(phase) - 1, math.ceil(len(phase) / apart) + 1).astype(np.int64)
        return phase[knots], knots * len(phase) / max(len(phase) - 1, 1)

    def requests_before(self, times: Floats, smoothed: bool) -> Floats:
        """A running count of requests, of which only differences have a meaning."""
        cycle = self._cycle
        rounds, phase = np.divmod(times - cycle.first, cycle.period)
        if smoothed and self.dispersion > _BURSTY * self.weight:
            within = np.interp(phase, *self._smoothed)
        else:
            within = np.searchsorted(cycle.phase, phase).astype(np.float64)
        counts: Floats = rounds * len(cycle.phase) + within
        return counts * self.weight

    def during(self, begin: float, end: float) -> Excerpt:
        """Its requests between two times. One that repeats there comes once, with more weight."""
        cycle = self._cycle
        start = (begin - cycle.first) % cycle.period
        stop = start + min(end - begin, cycle.period)
        low, high, wrapped = np.searchsorted(cycle.phase, [start, stop, stop - cycle.period])
        wrapped = min(wrapped, low)
        requests = np.append(cycle.order[low:high], cycle.order[:wrapped])
        times = np.append(cycle.phase[low:high], cycle.phase[:wrapped] + cycle.period)
        times += begin - start
        repeats = np.ceil((end - times) / cycle.period).clip(1)
        if end - begin > cycle.period:
            times += cycle.period * (requests % repeats)
        return Excerpt(requests, times, self.weight * repeats)

    def portion(self, begin: float, end: float) -> Excerpt:
        """Its requests between two shares of a run, with those shares for times."""
        requests = np.flatnonzero((self.elapsed >= begin) & (self.elapsed < end))
        return Excerpt(requests, self.elapsed[requests], np.full(len(requests), self.weight))

    def renumbered(self, positions: Indices) -> "History":
        """The same requests, with each resource at its new position or UNKNOWN."""
        return dataclasses.replace(self, requests=self.requests.renumbered(positions))

    def stored(self) -> list[Any]:
        """Plain data for `restore_history`."""
        return [self.requests._asdict(), self.weight, self.elapsed]


def restore_history(stored: Sequence[Any]) -> History:
    """What `History.stored` gave. Format 1 kept a single run, without its shares."""
    requests, weight, *elapsed = stored
    if not elapsed:
        return one_run(restore_packed(requests), weight)
    return History(restore_packed(requests), weight, *elapsed)


def capacity(resources: int) -> int:
    """The entries that are kept of the history of a job with so many resources."""
    return min(max(ENTRIES_PER_RESOURCE * resources, LEAST_ENTRIES), MOST_ENTRIES)


def thin(batches: Iterable[Batch], room: int = LEAST_ENTRIES) -> History:
    """One run. A random share of it is kept, which shrinks whenever it passes so many entries."""
    random = np.random.default_rng(0)
    parts = [pack(concatenate([]), np.zeros(0, np.int64))]
    draws = [np.zeros(0)]
    share = 1.0
    for batch in batches:
        drawn = random.random(batch.size)
        parts.append(pack(batch, np.flatnonzero(drawn < share)))
        draws.append(drawn[drawn < share])
        while sum(max(part.entries, len(part.shortfall)) for part in parts) > room:
            share *= _THINNING
            kept = [np.flatnonzero(each < share) for each in draws]
            parts = [part.take(at) for part, at in zip(parts, kept, strict=True)]
            draws = [each[at] for each, at in zip(draws, kept, strict=True)]
    return one_run(_in_order(join(parts)), 1 / share)


def _in_order(requests: Packed) -> Packed:
    if (np.diff(requests.time) < 0).any():
        return requests.take(np.argsort(requests.time, kind="stable"))
    return requests


def one_run(requests: Packed, weight: float) -> History:
    """The history of these requests, which are in order."""
    return History(requests, weight, (np.arange(requests.size) + 0.5) / max(requests.size, 1))


def joined(runs: Sequence[History], shifts: Sequence[float]) -> History:
    """The mean of several runs, each with its times moved by so many seconds."""
    weight = max(run.weight for run in runs)
    random = np.random.default_rng(0)
    parts = []
    elapsed = []
    for run, shift in zip(runs, shifts, strict=True):
        # All are thinned as much as the most thinned one, so that one weight serves.
        kept = np.flatnonzero(random.random(run.requests.size) < run.weight / weight)
        part = run.requests if run.weight == weight else run.requests.take(kept)
        parts.append(part._replace(time=part.time + shift))
        elapsed.append(run.elapsed[kept])
    requests = join(parts) if len(parts) > 1 else parts[0]
    return History(requests, weight / len(runs), np.concatenate(elapsed))
