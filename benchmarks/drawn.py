"""The default policy beside five peers, on seeded problems of every shape.

    python -m benchmarks.drawn [--half tuning|report] [--problems N] [--verbose]

The policy's constants were chosen with seeds under 7,000 in view. The report's are odd, from 7,001.
Of the rules, only `late_partners` was chosen with those in view too.
"""

import argparse
import functools
import math
from collections.abc import Callable
from statistics import fmean
from typing import NamedTuple

import numpy as np

from benchmarks import peers
from shadowprice.algos.base.arrays import Floats, Ints, sums
from shadowprice.algos.base.batch import Batch, offsets
from shadowprice.algos.model.history import capacity, thin
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.local import LocalAllocator
from shadowprice.backtest.synthetic import DAY, MIDNIGHT
from shadowprice.hindsight import hindsight_optimum

PROBLEMS = 400
NEAR = 0.02
HARMLESS = 0.01
MOST_SOLVED = 100  # resources, for the peers that call HiGHS again and again and know no flights
FIRST_SEEDS = {"tuning": 0, "report": 7001}
STEPS = np.geomspace(0.03, 30, 7)
Decide = Callable[[ProblemSpec, Batch], Ints]


class Shape(NamedTuple):
    """What a seed draws. A short problem is scored on several streams, since one is noise."""

    seed: int
    length: int
    tightness: float  # budgets, over what taking the best option of every request would use
    resources: int
    options: int
    uses: int  # for each option
    sign: str  # of rewards. With costs, every request must choose
    spread: float  # the deviation of the logarithm of reward for each unit
    ties: bool  # amounts are 1, and rewards come in a few levels
    traffic: str
    days: int
    flights: bool = False  # half of the resources fly for only a part of the span
    history: bool = False  # of another stream

    @property
    def streams(self) -> int:
        return min(math.ceil(8000 / self.length), 16)


def draw(seed: int) -> Shape:
    """A problem's shape."""
    random = np.random.default_rng([seed, 0])
    length = round(200 * 1000 ** random.random())
    resources = int(random.choice([x for x in (1, 2, 5, 10, 30, 100) if x <= length / 20]))
    sign = (
        random.choice(["gains", "mixed", "costs"], p=[0.7, 0.15, 0.15])
        if resources > 1
        else "gains"
    )
    tightness = random.uniform(1.05, 1.5) if sign == "costs" else 0.01 * 150 ** random.random()
    kinds = ["counted", "counted", "steady", "bursts", *["cycle", "cycle, caps"] * (length > 3000)]
    traffic = random.choice(kinds)
    return Shape(
        seed,
        length,
        tightness,
        resources,
        int(random.integers(1 + (sign == "costs"), 9)),
        int(min(random.choice([1, 1, 1, 2, 3, 5]), resources)),
        str(sign),
        float(random.choice([0.0, 0.1, 0.3, 0.6, 1.0], p=[0.1, 0.15, 0.25, 0.3, 0.2])),
        bool(random.random() < 0.2),
        str(traffic),
        int(random.integers(3, min(21, length // 500) + 1)) if "cycle" in traffic else 1,
    )


def widened(shape: Shape) -> Shape:
    """The same shape, with chances of many resources, spare capacity, flights and a history."""
    random = np.random.default_rng([shape.seed, 101])
    many, spare, flights, history = random.random(4) < (0.25, 0.15, 0.4, 0.25)
    optional = shape.sign != "costs"
    if many and optional:
        shape = shape._replace(resources=int(random.choice([300, 1000, 10_000])))
    if spare and optional:
        shape = shape._replace(tightness=random.uniform(1.5, 5))
    can_fly = optional and shape.traffic != "counted" and "caps" not in shape.traffic
    return shape._replace(flights=bool(flights and can_fly), history=bool(history))


def _times(shape: Shape, fixed: np.random.Generator, random: np.random.Generator) -> Floats:
    grid = np.linspace(0, shape.days, 1440 * shape.days + 1)
    rate, swing, peak, weekend = (
        np.ones(len(grid) - 1),
        *fixed.uniform([0.3, 0, 0.5], [0.9, 1, 1.3]),
    )
    if shape.traffic == "bursts":
        rate = np.repeat(random.lognormal(0, 1, 144), 10)
    if "cycle" in shape.traffic:
        daily = random.lognormal(0, 0.1, shape.days) * np.where(
            np.arange(shape.days) % 7 >= 5, weekend, 1
        )
        rate = np.repeat(daily, 1440) * (1 + swing * np.cos(2 * np.pi * (grid[:-1] - peak)))
    reached = np.append(0, np.cumsum(rate))
    days = np.interp(np.sort(random.random(shape.length)), reached / reached[-1], grid)
    return MIDNIGHT + days * (DAY if "cycle" in shape.traffic else DAY / 12)


def stream(shape: Shape, number: int) -> Batch:
    """Requests of a shape. Every stream of it has the same market."""
    fixed, random = (np.random.default_rng([shape.seed, x]) for x in (1, 2 + number))
    size, count = shape.resources, shape.length * shape.options
    popularity, costs = fixed.lognormal(0, 0.5, size), fixed.lognormal(0, 0.5, size)
    quality, phase = fixed.lognormal(0, shape.spread / 2, size), fixed.random(size)
    first = random.choice(size, count, p=popularity / popularity.sum())
    resource = (first[:, None] + np.arange(shape.uses)) % size
    amount = np.ceil(100 * costs[resource] * random.lognormal(0, 0.4, resource.shape)) / 100
    amount = np.ones_like(amount) if shape.ties else amount
    time = _times(shape, fixed, random)
    level = quality[first] * random.lognormal(0, shape.spread, count)
    if "cycle" in shape.traffic:
        at = np.repeat(time, shape.options) / DAY
        level *= 1 + fixed.choice([0, 0.3]) * np.cos(2 * np.pi * (at + phase[first]))
    reward = amount.mean(axis=1) * (2 ** np.round(np.log2(level)) if shape.ties else level)
    if shape.sign == "mixed":
        reward -= np.mean(costs * quality) * fixed.uniform(0.3, 1.0) * (0.5 if shape.ties else 1)
    if shape.sign == "costs":  # the cheap options use the most
        reward = -level / amount.mean(axis=1)
    if shape.traffic == "counted":
        time[:] = np.nan
    starts = np.arange(shape.length + 1) * shape.options, np.arange(count + 1) * shape.uses
    flat = resource.ravel().astype(np.int32), amount.ravel()
    return Batch(starts[0], reward, starts[1], *flat, time)


def problem_of(shape: Shape) -> ProblemSpec:
    """Budgets are set by a stream that is not scored. With costs, by an even share of its uses."""
    batch, random = stream(shape, 99), np.random.default_rng([shape.seed, 100])
    rewards = batch.reward.reshape(-1, shape.options) + 1e-9 * random.random((shape.length, 1))
    best = batch.option_start[:-1] + (0 if shape.sign == "costs" else rewards.argmax(axis=1))
    uses = batch.uses_of(best)
    demand = sums(batch.resource[uses], batch.amount[uses], shape.resources)
    uneven = random.lognormal(0, 0.1 if shape.sign == "costs" else 0.4, shape.resources)
    least = 3 * batch.amount.mean()
    budgets = np.ceil(np.maximum(shape.tightness * uneven * demand / shape.days, least))
    settings: dict[str, object] = {"must_choose": shape.sign == "costs", "horizon": shape.length}
    if shape.traffic != "counted":
        span = shape.days * DAY if "cycle" in shape.traffic else DAY / 12
        settings |= {"horizon": None, "start": MIDNIGHT, "end": MIDNIGHT + span}
    capped = "caps" in shape.traffic
    keys = [{"budget": math.inf, "daily_cap": x} if capped else x * shape.days for x in budgets]
    if shape.flights:
        keys = [_flight(budget, span, random) for budget in budgets * shape.days]
    return ProblemSpec("drawn", settings, [("drawn", f"r{at}", x) for at, x in enumerate(keys)])


def _flight(budget: float, span: float, random: np.random.Generator) -> dict[str, float]:
    """All of the span, or some eighths of it with that share of the budget."""
    eighths = random.integers(2, 8) if random.random() < 0.5 else 8
    start = MIDNIGHT + span * random.integers(0, 9 - eighths) / 8
    return {
        "budget": math.ceil(budget * eighths / 8),
        "start": start,
        "end": start + span * eighths / 8,
    }


def _offered(problem: ProblemSpec, batch: Batch) -> Batch:
    """Without the options that are out of flight."""
    if not problem.flighted:
        return batch
    closed = sums(
        np.repeat(np.arange(len(batch.reward)), np.diff(batch.use_start)),
        1.0 * (problem.in_flight(batch).resource < 0),
        len(batch.reward),
    )
    kept = closed == 0
    uses = batch.uses_of(np.flatnonzero(kept))
    return batch._replace(
        option_start=offsets(kept)[batch.option_start],
        reward=batch.reward[kept],
        use_start=offsets(np.diff(batch.use_start)[kept]),
        resource=batch.resource[uses],
        amount=batch.amount[uses],
    )


def named(policy: str) -> Decide:
    """One of the project's own policies."""

    def decide(problem: ProblemSpec, batch: Batch) -> Ints:
        choice = np.empty(batch.size, np.int64)
        changed = problem.changed("drawn", {"policy": policy})
        LocalAllocator(changed).decide(batch, choice)
        return choice

    return decide


def _served(problem: ProblemSpec, batch: Batch) -> Batch:
    """The rewards that are scored. Refusing a request costs twice its dearest option."""
    if not problem.must_choose:
        return batch
    dearest = np.minimum.reduceat(batch.reward, batch.option_start[:-1])
    return batch._replace(reward=batch.reward - 2 * np.repeat(dearest, np.diff(batch.option_start)))


class Scorer:
    """Shares of the optimum, summed over a shape's streams."""

    def __init__(self, shape: Shape) -> None:
        self.problem = problem = problem_of(shape)
        self.batches = [_offered(problem, stream(shape, x)) for x in range(shape.streams)]
        self.past = _offered(problem, stream(shape, 98)) if shape.history else None
        if self.past:
            problem.history = thin([self.past], capacity(shape.resources))
        self.scored = [_served(problem, batch) for batch in self.batches]

    def optimum(self) -> float:
        free = self.problem.changed("drawn", {"must_choose": False})
        return sum(hindsight_optimum(free, lambda x=x: [x]).value for x in self.scored)

    def earned(self, decide: Decide) -> float:
        choices = (decide(self.problem, batch) for batch in self.batches)
        return sum(x.reward[at[at >= 0]].sum() for x, at in zip(self.scored, choices, strict=True))

    def peers(self) -> dict[str, float]:
        """Those that can take the problem. Descent gets the step that is best for it."""
        problem = self.problem
        earned = {
            "greedy": self.earned(named("greedy")),
            "tuned descent": max(self.earned(named(f"mirror-descent:step={x}")) for x in STEPS),
        }
        if len(problem.resources) <= MOST_SOLVED and not problem.flighted:
            earned["plan tracker"] = self.earned(peers.plan_tracker)
            earned["re-solving"] = self.earned(peers.re_solving)
        if not problem.has_caps:
            earned["few passes"] = self.earned(functools.partial(peers.few_passes, past=self.past))
        return earned


def shares_of(shape: Shape) -> dict[str, float]:
    """Each policy's share of the optimum. Empty if nothing could be earned."""
    scorer = Scorer(shape)
    best = scorer.optimum()
    if best <= 0:
        return {}
    earned = {"default": scorer.earned(named("adaptive"))} | scorer.peers()
    return {name: value / best for name, value in earned.items()}


def print_table(rows: list[dict[str, float]]) -> None:
    """A line for each policy, over the problems that it could take."""
    titles = "Problems", "Mean", "Worst", "Within 2 points of the best other", "Within 1 of greedy"
    print("| Policy |", " | ".join(titles), "|\n|---|" + "--:|" * len(titles))
    for name in dict.fromkeys(name for row in rows for name in row):
        own = [row for row in rows if name in row]
        shares = [row[name] for row in own]
        near = fmean(row[name] >= max(row.values()) - NEAR for row in own)
        harmless = fmean(row[name] >= row["greedy"] - HARMLESS for row in own)
        cells = f"{fmean(shares):.3f} | {min(shares):.3f} | {near:.0%} | {harmless:.0%}"
        print(f"| {name.capitalize()} | {len(own)} | {cells} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--half", choices=FIRST_SEEDS, default="report")
    parser.add_argument("--problems", type=int, default=PROBLEMS, help="in both halves together")
    parser.add_argument("--verbose", action="store_true", help="a line for each problem")
    options = parser.parse_args()
    first = FIRST_SEEDS[options.half]
    rows = []
    for seed in range(first, first + options.problems, 2):
        shape = widened(draw(seed))
        if shares := shares_of(shape):
            rows.append(shares)
        if options.verbose:
            print(*shape, *(f"{name} {share:.3f}" for name, share in shares.items()), flush=True)
    print_table(rows)


if __name__ == "__main__":
    main()
