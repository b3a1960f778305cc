"""What each rule of the default policy earns: the points that are lost when it is turned off.

    python -m benchmarks.ablation [--seeds N] [RULE ...]

Each rule is measured on the kind of problem that it is there for.
"""

import argparse
import functools
import logging
import math
from collections.abc import Callable
from statistics import fmean

import numpy as np

from benchmarks import drawn, market, scenarios, situations
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.model.history import joined, thin
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.backtest import synthetic
from shadowprice.hindsight import hindsight_optimum
from tests.problems import problem_of

Score = Callable[[str, int], float]  # of a policy, on the problem of a seed

_BASE = drawn.Shape(0, 8000, 0.2, 5, 3, 1, "gains", 0.6, False, "counted", 1)
_SHORT = _BASE._replace(length=800, tightness=0.05, resources=10, uses=2, spread=1)
_FEW_USES = _BASE._replace(length=300, tightness=0.02, resources=1, options=6)
_WEEK = _BASE._replace(length=14_000, traffic="cycle, caps", days=7)
_TIGHT = _BASE._replace(length=20_000, tightness=0.02, resources=100, options=7, uses=2, spread=1)
_BURSTS = _BASE._replace(length=20_000, tightness=0.5, traffic="bursts", history=True)
_SPARSE = _BASE._replace(resources=10_000, options=1, uses=2, sign="mixed", history=True)


def _share(problem: ProblemSpec, batch: Batch, policy: str, shards: int = 1) -> float:
    best = hindsight_optimum(problem, lambda: [batch]).value
    return scenarios.earned(problem, batch, policy, shards, outlier=False) / best


def _drawn(shape: drawn.Shape) -> Score:
    def score(policy: str, seed: int) -> float:
        scorer = drawn.Scorer(shape._replace(seed=seed))
        return scorer.earned(drawn.named(policy)) / scorer.optimum()

    return score


def _scenario(name: str, spread: float = 0.6) -> Score:
    def score(policy: str, seed: int) -> float:
        scenario = scenarios.SCENARIOS[name]
        problem, batch = scenarios.instance(scenario, spread, seed)
        best = hindsight_optimum(problem, lambda: [batch]).value
        return scenarios.earned(problem, batch, policy, 1, scenario.outlier) / best

    return score


def _market(policy: str, seed: int, shards: int = 1) -> float:
    drawn_market = market.draw_market(seed, 300, 3000)
    problem = market.problem_of(drawn_market, market.traffic(drawn_market, 0), with_history=False)
    return _share(problem, market.traffic(drawn_market, 1), policy, shards)


def _small_budgets(policy: str, seed: int) -> float:
    batch = synthetic.generate(20_000, 1000, 8, seed=seed).batch
    batch.time[:] = math.nan
    return _share(problem_of(synthetic.budgets_for(batch, 1000), batch.size), batch, policy)


def _large_budgets(policy: str, seed: int) -> float:
    """Rewards hardly differ, so a small change of price moves much of a round's traffic."""
    batch = synthetic.generate(400_000, 3, 3, 0.03, seed=seed).batch
    batch.time[:] = math.nan
    return _share(problem_of(synthetic.budgets_for(batch, 3), batch.size), batch, policy, 2)


def _seats(policy: str, seed: int, periods: int = 100, seats: int = 12) -> float:
    """Cheap fares come first and a few dear ones late, as 20 past runs show."""
    random = np.random.default_rng(seed)
    starts = np.arange(periods + 1)
    problem = problem_of(np.array([seats]), periods)

    def run() -> Batch:
        fares = np.where(random.random(periods) < 0.2 * (starts[1:] > periods / 2), 6.0, 1.0)
        ones = np.ones(periods)
        return Batch(starts, fares, starts, np.zeros(periods, np.int32), ones, ones * math.nan)

    earned = best = 0.0
    for _ in range(20):
        problem.history = joined([thin([run()]) for _ in range(20)], [0] * 20)
        batch = run()
        earned += scenarios.earned(problem, batch, policy, 1, outlier=False)
        best += np.sort(batch.reward)[-seats:].sum()
    return earned / best


def _hourly_caps(policy: str, seed: int) -> float:
    """A week of days and nights, under budgets and under hourly caps that bind at the peak."""
    batch = drawn.stream(_WEEK._replace(seed=seed, resources=2, options=1), 0)
    supply = np.bincount(batch.resource, batch.amount)
    entries = [
        ("week", name, {"budget": offered / 3, "hourly_cap": offered / 420})
        for name, offered in zip("ab", supply, strict=True)
    ]
    problem = ProblemSpec("week", {"end": synthetic.MIDNIGHT + 7 * synthetic.DAY}, entries)
    return _share(problem, batch, policy)


def _late_campaign(policy: str, seed: int) -> float:
    """Every option uses an advertiser's tight budget and its one campaign, which starts midway."""
    batch = drawn.stream(_BASE._replace(seed=seed, resources=2, uses=2, traffic="steady"), 0)
    start = synthetic.MIDNIGHT + synthetic.DAY / 24
    entries = [("ads", "advertiser", 100), ("ads", "campaign", {"budget": 1e6, "start": start})]
    problem = ProblemSpec("ads", {"end": start + synthetic.DAY / 24}, entries)
    flying = np.repeat(batch.time >= start, np.diff(batch.option_start))
    return _share(problem, batch.select(flying), policy)


PROBLEMS: dict[str, Score] = {
    "Short and tight": _drawn(_SHORT),
    "A budget of a few uses": _drawn(_FEW_USES),
    "A week of daily caps": _drawn(_WEEK),
    "Many tight budgets": _drawn(_TIGHT),
    "A history of bursts": _drawn(_BURSTS),
    "A sparse history": _drawn(_SPARSE),
    "Day and night": _scenario("day and night"),
    "A wrong history": _scenario("day and night, wrong history"),
    "One huge reward": _scenario("one reward a million times the rest"),
    "Rewards double midway": _scenario("rewards double midway"),
    "Flat rewards, a long horizon": _scenario("horizon 30% too long", spread=0.0),
    "Large budgets on 2 shards": _large_budgets,
    "A small market": _market,
    "A small market on 4 shards": functools.partial(_market, shards=4),
    "Small budgets": _small_budgets,
    "A few seats": _seats,
    "A late first campaign": _late_campaign,
    "Hourly caps within a week": _hourly_caps,
    "Lasting growth": situations.lasting_growth,
    "Early test requests": situations.early_test_requests,
    "Busy and quiet days": situations.busy_and_quiet_days,
    "Better evenings": situations.better_evenings,
    "A loose knapsack": situations.loose_knapsack,
    "More places than takers": situations.more_places_than_takers,
    "Many spare budgets": situations.many_spare_budgets,
    "A burst under a monthly cap": situations.burst_under_a_monthly_cap,
    "Shifts under a daily cap": situations.shifts_under_a_daily_cap,
    "Prepaid minutes": situations.prepaid_minutes,
    "A worn audience": situations.worn_audience,
    "A floor before a quiet evening": situations.floor_before_a_quiet_evening,
    "Holds mostly released": situations.holds_mostly_released,
    "A minute cap on shards": situations.minute_cap_on_shards,
    "A late member of a mix": situations.late_member_of_a_mix,
}
SHOWN_BY = {
    "first_day": "Day and night",
    "history_bursts": "A history of bursts",
    "pooled_history": "A sparse history",
    "recent_volume": "Busy and quiet days",
    "lasting_growth": "Lasting growth",
    "idle_gaps": "Early test requests",
    "sample_by_hour": "A week of daily caps",
    "history_weight": "A wrong history",
    "outliers": "One huge reward",
    "plans": "Short and tight",
    "bid_prices": "A few seats",
    "crowding": "A small market",
    "later_windows_by_hour": "Hourly caps within a week",
    "spend_profile": "Better evenings",
    "evidence": "A small market",
    "design_effect": "A loose knapsack",
    "pooled_rate": "Many spare budgets",
    "late_partners": "A late first campaign",
    "bursts": "A burst under a monthly cap",
    "slack_caps": "Shifts under a daily cap",
    "short_windows": "A minute cap on shards",
    "front_loading": "A floor before a quiet evening",
    "unseen_hours": "A floor before a quiet evening",
    "early_finish": "Flat rewards, a long horizon",
    "expiring_first": "Prepaid minutes",
    "user_caps": "A worn audience",
    "refunds": "Holds mostly released",
    "model_price": "Small budgets",
    "first_request": "A budget of a few uses",
    "rivalry": "More places than takers",
    "pooled_correction": "Many tight budgets",
    "pooled_worth": "Many tight budgets",
    "gain": "Rewards double midway",
    "opening_price": "A small market on 4 shards",
    "lag_damping": "Large budgets on 2 shards",
    "late_joiners": "A late member of a mix",
}


@functools.cache
def score(problem: str, policy: str, seeds: int) -> float:
    """The mean over the first so many seeds."""
    return fmean(PROBLEMS[problem](policy, seed) for seed in range(seeds))


def with_and_without(rule: str, seeds: int) -> tuple[float, float]:
    """The scores of the whole policy, and of the one that lacks this rule."""
    problem = SHOWN_BY[rule]
    return score(problem, "adaptive", seeds), score(problem, f"adaptive:without={rule}", seeds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rules", nargs="*", help=f"of {', '.join(SHOWN_BY)}")
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    print("| Rule | Problem | With it | Without | Points |\n|---|---|--:|--:|--:|")
    for rule in options.rules or SHOWN_BY:
        whole, lacking = with_and_without(rule, options.seeds)
        cells = f"{whole:.3f} | {lacking:.3f} | {100 * (whole - lacking):.1f}"
        print(f"| `{rule}` | {SHOWN_BY[rule]} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
