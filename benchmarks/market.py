"""The default policy in a large ad market, beside a peer that solves again and again.

    python -m benchmarks.market [--campaigns N ...] [--seeds N] [--shards N] [--spread X]

Campaigns fly for 3 to 14 of 14 days, and each wants a few of 100 audiences. Every audience has its
own peak hour. A request offers at most 8 of the campaigns that want its audience. Budgets are
heavy-tailed, and together could buy 40% of the requests. A history is another such fortnight.
"""

import argparse
import time
from statistics import fmean
from typing import NamedTuple

import numpy as np

from benchmarks import peers
from shadowprice.algos.base.arrays import Floats, Ints
from shadowprice.algos.base.batch import Batch, concatenate, offsets
from shadowprice.algos.model import history
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.local import LocalAllocator
from shadowprice.backtest.synthetic import DAY, MIDNIGHT, campaigns
from shadowprice.cluster.sharding.lockstep import Lockstep
from shadowprice.hindsight import hindsight_optimum

DAYS = 14
AUDIENCES = 100
PLACES = 8
SOLD = 0.4
FIRST_SEED = 100  # the policy's constants were chosen without these in view


class Market(NamedTuple):
    """By campaign, or by audience and campaign."""

    seed: int
    per_day: int
    spread: float  # the deviation of the logarithm of an amount
    first_day: Ints
    end_day: Ints
    worth: Floats  # 0 where a campaign does not want an audience
    share: Floats  # by audience: of all requests
    peak: Floats  # by audience: the share of a day at which it is busiest


def draw_market(seed: int, size: int, per_day: int, spread: float = 0.0) -> Market:
    """A market of so many campaigns."""
    random = np.random.default_rng([seed, 0])
    share = random.pareto(1.5, AUDIENCES) + 0.2
    share /= share.sum()
    days = random.choice([3, 5, 7, 14], size)
    first_day = random.integers(0, DAYS - days + 1)
    wanted = np.minimum(2 + random.pareto(0.8, size), 40)
    wants = random.random((AUDIENCES, size)) < np.outer(share, wanted)
    wants[random.choice(AUDIENCES, size, p=share), np.arange(size)] = True
    worth = random.lognormal(0, 0.5, size) * random.lognormal(0, 0.4, wants.shape) * wants
    peak = random.normal(0.7, 0.15, AUDIENCES)
    return Market(seed, per_day, spread, first_day, first_day + days, worth, share, peak)


def traffic(market: Market, run: int) -> Batch:
    """A fortnight of requests, in order of time."""
    random = np.random.default_rng([market.seed, 1 + run])
    parts = [
        _requests(market, day, audience, random)
        for day in range(DAYS)
        for audience in range(AUDIENCES)
    ]
    batch = concatenate(parts)
    return batch.take(np.argsort(batch.time))


def _requests(market: Market, day: int, audience: int, random: np.random.Generator) -> Batch:
    flying = (market.first_day <= day) & (day < market.end_day)
    candidates = np.flatnonzero(flying & (market.worth[audience] > 0))
    expected = market.per_day * market.share[audience] * (0.8 if day % 7 >= 5 else 1.08)
    count = random.poisson(expected) if len(candidates) else 0
    places = min(PLACES, len(candidates))
    # Each request takes a run of a shuffled ring of the candidates, so that none comes twice.
    rings = np.array([random.permutation(candidates) for _ in range(64)])
    at = random.integers(0, max(len(candidates), 1), (count, 1)) + np.arange(places)
    resource = rings[random.integers(0, 64, (count, 1)), at % max(len(candidates), 1)].ravel()
    amount = random.lognormal(0, market.spread, len(resource)).round(2)
    reward = market.worth[audience, resource] * random.lognormal(0, 0.6, len(resource))
    hour = random.vonmises(2 * np.pi * market.peak[audience], 0.8, count) / (2 * np.pi) % 1
    return Batch(
        option_start=offsets(np.full(count, places)),
        reward=reward * np.sqrt(amount),
        use_start=np.arange(len(resource) + 1),
        resource=resource.astype(np.int32),
        amount=amount,
        time=MIDNIGHT + DAY * (day + hour),
    )


def problem_of(market: Market, past: Batch, with_history: bool) -> ProblemSpec:
    """Budgets follow the offers of a past fortnight, loosely."""
    size = len(market.first_day)
    offers = np.bincount(past.resource, past.amount, size)
    appetite = offers * np.random.default_rng([market.seed, 99]).lognormal(0, 0.8, size)
    budgets = np.minimum(SOLD * past.size * appetite / appetite.sum(), 0.6 * offers)
    entries = [
        ("market", name, {"budget": budget, "start": start, "end": end})
        for name, budget, start, end in zip(
            campaigns(size),
            np.ceil(budgets).tolist(),
            (MIDNIGHT + DAY * market.first_day).tolist(),
            (MIDNIGHT + DAY * market.end_day).tolist(),
            strict=True,
        )
    ]
    problem = ProblemSpec("market", {"start": MIDNIGHT, "end": MIDNIGHT + DAYS * DAY}, entries)
    if with_history:
        problem.history = history.thin([past], history.capacity(size))
    return problem


def choices(problem: ProblemSpec, batch: Batch, shards: int = 1) -> Ints:
    """The option that the problem's policy takes for each request."""
    choice = np.empty(batch.size, np.int64)
    (Lockstep(problem, shards) if shards > 1 else LocalAllocator(problem)).decide(batch, choice)
    return choice


class Scores(NamedTuple):
    """Shares of the optimum, and seconds of CPU."""

    ours: float
    peer: float
    our_seconds: float
    peer_seconds: float


def scores(market: Market, shards: int) -> list[Scores]:
    """Without a history, and with one."""
    past = traffic(market, 0)
    live = traffic(market, 1)
    best = hindsight_optimum(problem_of(market, past, False), lambda: [live]).value
    results = []
    for with_history in (False, True):
        problem = problem_of(market, past, with_history)
        began = time.process_time()
        ours = choices(problem, live, shards)
        between = time.process_time()
        theirs = peers.few_passes(problem, live, past if with_history else None)
        shares = (live.reward[choice[choice >= 0]].sum() / best for choice in (ours, theirs))
        results.append(Scores(*shares, between - began, time.process_time() - between))
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--campaigns", type=int, nargs="+", default=[100, 1000, 10_000])
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--shards", type=int, default=1)
    parser.add_argument("--spread", type=float, default=0.0)
    options = parser.parse_args()
    scores(draw_market(0, 10, 100), options.shards)  # so that no compile is timed
    print("| Campaigns | History | Default | Peer | CPU over the peer's |\n|--:|---|--:|--:|--:|")
    for size in options.campaigns:
        per_day = max(25_000, 10 * size)
        seeds = range(FIRST_SEED, FIRST_SEED + options.seeds)
        runs = [
            scores(draw_market(x, size, per_day, options.spread), options.shards) for x in seeds
        ]
        for label, rows in zip(("no", "yes"), zip(*runs, strict=True), strict=True):
            mean = Scores(*map(fmean, zip(*rows, strict=True)))
            cpu = mean.our_seconds / mean.peer_seconds
            print(
                f"| {size:,} | {label} | {mean.ours:.4f} | {mean.peer:.4f} | {cpu:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
