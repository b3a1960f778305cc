"""The requests that are still to come, as weighted excerpts of the sample and of a history."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats, quotient, sums
from shadowprice.algos.base.batch import offsets
from shadowprice.algos.base.packed import Packed
from shadowprice.algos.core.clock import STRATA, stratum
from shadowprice.algos.core.sample import Sample, strata_of
from shadowprice.algos.model.history import Excerpt, History
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.policies.adaptive.crowding import crowding_of, exposure
from shadowprice.algos.policies.adaptive.history_fit import Fit, reward_ceiling
from shadowprice.algos.policies.adaptive.outlook import Outlook

_UNLIKE_DAY = (
    0.3  # the weight of a weekend's request for the same hour of a weekday, or the reverse
)
_MOMENTS = (np.arange(1024) + 0.5) / 1024  # shares of a stretch's requests, whose times are used
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over [0, 1)


class Usual(NamedTuple):
    """By resource: the amount that it would be offered at its rate so far."""

    real: Floats  # in a stretch
    sampled: Floats  # in the weighted requests that stand for the stretch
    weight: float  # of a typical one of those


class Stretch(NamedTuple):
    """The requests from one time on, as one source foretells them."""

    begin: float
    excerpts: list[tuple[Packed, Excerpt]]
    level: float  # to multiply rewards by
    ceiling: float  # on rewards
    opens: Floats  # by resource: its options count between these times
    closes: Floats
    since: Floats  # by resource: its options count only in requests that really came since then
    usual: Usual | None  # or None for a history, which is taken at its word


def stretches(
    problem: ProblemSpec, outlook: Outlook, sample: Sample, cuts: Floats, fit: Fit
) -> Iterator[Stretch]:
    """Each stretch between two cuts gets all the data that fits it, from each source."""
    sampled = _Sampled(problem, outlook, sample) if sample.size and fit.trust < 1 else None
    for begin, end in pairwise(cuts):
        if problem.history and fit.trust > 0:
            excerpt = _of_history(problem, problem.history, outlook, begin, end)
            excerpt = excerpt._replace(weights=excerpt.weights * fit.trust)
            yield Stretch(
                begin=begin,
                excerpts=[(problem.history.requests, excerpt)],
                level=fit.level,
                ceiling=fit.ceiling,
                opens=problem.openings(),
                closes=problem.column("end"),
                since=np.full(len(problem.resources), -math.inf),
                usual=None,
            )
        if sampled:
            yield sampled.stretch(begin, end, 1 - fit.trust)


def _of_history(
    problem: ProblemSpec, history: History, outlook: Outlook, begin: float, end: float
) -> Excerpt:
    """The history's requests between two times, weighted to the number that is expected."""
    timeline = outlook.timeline
    low, high = timeline.until(np.array([begin, end]))
    if problem.history_by_time:
        excerpt = history.during(begin, end)
    else:
        shares = (outlook.requests + np.array([low, high])) / problem.horizon
        excerpt = history.portion(*shares)
        times = timeline.after(excerpt.times * problem.horizon - outlook.requests)
        excerpt = excerpt._replace(times=times)
    return excerpt._replace(weights=excerpt.weights * (high - low) / (excerpt.weights.sum() or 1.0))


class _Sampled:
    """A sample, ready to stand for any stretch of time."""

    def __init__(self, problem: ProblemSpec, outlook: Outlook, sample: Sample) -> None:
        self._problem = problem
        self._outlook = outlook
        self._blocks = list(sample.blocks.values())
        self._ceiling = reward_ceiling(self._blocks, outlook, problem.must_choose)
        times = np.concatenate([block.time for block in self._blocks])
        self._by_hour = outlook.cyclic and outlook.rules.sample_by_hour
        self._strata = np.zeros(len(times), np.int64)
        if self._by_hour:
            self._strata = strata_of(np.nan_to_num(times) + outlook.job.utc_offset)
        self._spread = np.arange(len(times)) * _GOLDEN
        self._spread -= np.floor(self._spread)
        # Between two edges, the same resources could be offered. Such a span is an era.
        began, moments = _beginnings(problem, outlook, times)
        self._since = -math.inf if np.isnan(times).any() else began
        crowding = crowding_of(problem, outlook, sample)
        edges = np.unique(np.concatenate([[-math.inf], began, crowding.opens, crowding.closes]))
        self._era = np.searchsorted(edges, moments, side="right") - 1
        self._first_era = np.searchsorted(edges, began)
        self._era_share = crowding.share_at(crowding.in_flight(edges))
        self._exposure = exposure(problem, outlook, crowding)
        self._rate = self._rate_uncrowded()

    def _since_beginning(self, by_era: Floats) -> Floats:
        """For each resource, the sum over the eras in which it could be offered."""
        sums_from: Floats = np.cumsum(by_era[::-1])[::-1]
        return sums_from[self._first_era]

    def _rate_uncrowded(self) -> Floats:
        """Each resource's amount offered for each request so far, were the factor on offers 1."""
        requests = sums(self._era, np.ones(len(self._era)), len(self._era_share))
        crowded = self._since_beginning(requests * self._era_share)
        rate = self._outlook.cells["total"] / self._outlook.tracks["age"]
        return quotient(rate * self._since_beginning(requests), crowded)

    def stretch(self, begin: float, end: float, share: float) -> Stretch:
        """The sample as this share of the requests between two times.

        A flight that touches the stretch counts in all of it, so that the whole sample speaks for
        it. The rows of objectives add resources up, so theirs keep to their real times.
        """
        problem = self._problem
        timeline = self._outlook.timeline
        low, high = timeline.until(np.array([begin, end]))
        weights, times = self._placed(timeline.after(low + (high - low) * _MOMENTS))
        weights *= share * (high - low)
        opens = problem.openings()
        closes = problem.column("end")
        exposed = self._exposure.until(closes.clip(begin, end))
        exposed = (exposed - self._exposure.until(opens.clip(begin, end))).clip(0)
        by_era = sums(self._era, weights, len(self._era_share)) * self._era_share
        sampled = self._since_beginning(by_era)
        widened = (exposed > 0) & (self._rate > 0)
        widened[problem.terms.row_resource[problem.floors :]] = False
        flying = timeline.until(closes.clip(begin, end)) - timeline.until(opens.clip(begin, end))
        sampled *= np.where(widened, 1.0, flying.clip(0) / ((high - low) or 1.0))
        usual = Usual(
            real=self._rate * exposed * share,
            sampled=self._rate * sampled,
            weight=float(weights @ weights / (weights.sum() or 1.0)),
        )
        return Stretch(
            begin=begin,
            excerpts=list(self._excerpts(weights, times)),
            level=1.0,
            ceiling=self._ceiling,
            opens=np.where(widened, -math.inf, opens),
            closes=np.where(widened, math.inf, closes),
            since=np.where(widened, self._since, -math.inf),
            usual=usual,
        )

    def _excerpts(self, weights: Floats, times: Floats) -> Iterator[tuple[Packed, Excerpt]]:
        first = 0
        for block in self._blocks:
            requests = np.flatnonzero(weights[first : first + block.size] > 0)
            if len(requests):
                yield block, Excerpt(requests, times[first + requests], weights[first + requests])
            first += block.size

    def _placed(self, moments: Floats) -> tuple[Floats, Floats]:
        """Weights that add up to 1, and for each request the one of these times that it plays.

        A time is played by the requests of its hour, those of like days above all. An hour that the
        sample lacks is played by all of it.
        """
        size = len(self._strata)
        if not self._by_hour:
            return np.full(size, 1 / size), moments[(self._spread * len(moments)).astype(int)]
        wanted = stratum(moments + self._outlook.job.utc_offset)
        demand = np.bincount(wanted, minlength=STRATA) / len(moments)
        have = np.bincount(self._strata, minlength=STRATA)
        supply = have + _UNLIKE_DAY * np.roll(have, 24)
        each = quotient(demand, supply)
        weights = each + _UNLIKE_DAY * np.roll(each, 24) + demand[supply == 0].sum() / size

        counts = np.bincount(wanted % 24, minlength=24)
        by_hour = moments[np.argsort(wanted % 24, kind="stable")]
        firsts = np.tile(np.where(counts > 0, offsets(counts)[:-1], 0), 2)
        choices = np.tile(np.where(counts > 0, counts, len(moments)), 2)
        picked = firsts[self._strata] + (self._spread * choices[self._strata]).astype(int)
        return weights[self._strata], by_hour[picked]


def _beginnings(problem: ProblemSpec, outlook: Outlook, times: Floats) -> tuple[Floats, Floats]:
    """Since when each resource could be offered, and when each sampled request came."""
    tracks = outlook.tracks
    if np.isnan(times).any():
        return len(times) - tracks["age"], np.arange(len(times), dtype=np.float64)
    added = np.where(tracks["added_at"] != 0, tracks["added_at"], -math.inf)
    return np.maximum(added, problem.column("start")), times
