"""Small jobs, each of a kind that one rule of the default policy is there for.

Each takes a policy and a seed, and gives a score of which 1 is the best: a share of what hindsight
earns, unless it says otherwise.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from shadowprice import Allocator, Problem, replay
from shadowprice.algos.base.arrays import Floats
from shadowprice.backtest.synthetic import DAY, MIDNIGHT
from tests.algos.policies.adaptive.traffic import arrivals, best, log, served

HOUR = 3600


def _share(table: Any, problem: Problem, policy: str, shards: int = 1) -> float:
    return replay(table, problem, policy=policy, shards=shards)["ratio"]


def _of_one_budget(
    keys: Mapping[str, Any], job: Mapping[str, Any], policy: str, seconds: Floats, rewards: Floats
) -> float:
    taken = served(Allocator(Problem({"ad": keys}, **job), policy), log(seconds, ad=rewards), "ad")
    return rewards[taken].sum() / best(rewards, keys["budget"])


def lasting_growth(policy: str, seed: int = 0) -> float:
    """Five quiet days, and then ten times the traffic for good."""
    random = np.random.default_rng(seed)
    seconds = np.append(arrivals(random, 120, 5), 5 * DAY + arrivals(random, 1200, 9))
    job = {"start": MIDNIGHT, "end": MIDNIGHT + 14 * DAY}
    return _of_one_budget({"budget": 1500}, job, policy, seconds, random.lognormal(0, 1, 11_400))


def early_test_requests(policy: str, seed: int = 0) -> float:
    """A dozen requests come two days before all the others."""
    random = np.random.default_rng(seed)
    seconds = np.append(np.arange(12) - 2 * DAY, arrivals(random, 1500, 4))
    job = {"end": MIDNIGHT + 4 * DAY}
    return _of_one_budget({"budget": 600}, job, policy, seconds, random.lognormal(0, 1, 6012))


def busy_and_quiet_days(policy: str, seed: int = 0) -> float:
    """A daily cap, on days that have from a third to three times the usual traffic."""
    random = np.random.default_rng(seed)
    counts = (600 * 3 ** random.uniform(-1, 1, 10)).astype(int)
    days = [day * DAY + arrivals(random, count, 1) for day, count in enumerate(counts)]
    table = log(np.concatenate(days), ad=random.lognormal(0, 1, counts.sum()))
    return _share(table, Problem({"ad": {"budget": math.inf, "daily_cap": 80}}), policy)


def short_flight_long_horizon(policy: str, seed: int = 0) -> float:
    """A flight of three days, in a job whose horizon is a day's requests."""
    random = np.random.default_rng(seed)
    keys = {"budget": 600, "end": MIDNIGHT + 3 * DAY}
    seconds = arrivals(random, 1500, 3)
    return _of_one_budget(keys, {"horizon": 1500}, policy, seconds, random.lognormal(0, 1, 4500))


def better_evenings(policy: str, seed: int = 0) -> float:
    """Rewards triple in the evening, as a history shows."""
    random = np.random.default_rng(seed)

    def day() -> tuple[Floats, Floats]:
        seconds = arrivals(random, 1500, 1)
        return seconds, random.lognormal(0, 0.3, 1500) * np.where(seconds > 18 * HOUR, 3, 1)

    seconds, rewards = day()
    job = {"start": MIDNIGHT, "end": MIDNIGHT + DAY, "history": log(seconds, ad=rewards)}
    return _of_one_budget({"budget": 200}, job, policy, *day())


def loose_knapsack(policy: str, seed: int = 0) -> float:
    """Each of 250 requests uses all of 30 resources, whose budgets hold three quarters of them."""
    random = np.random.default_rng(seed)
    amounts = random.integers(1, 1000, (250, 30))
    rewards = amounts.mean(axis=1) + 500 * random.random(250)
    names = [f"r{at}" for at in range(30)]
    requests = [
        {
            "id": at,
            "options": [{"id": "in", "reward": reward, "use": dict(zip(names, row, strict=True))}],
        }
        for at, (reward, row) in enumerate(zip(rewards.tolist(), amounts.tolist(), strict=True))
    ]
    budgets = dict(zip(names, (amounts.sum(axis=0) * 3 // 4).tolist(), strict=True))
    return _share(requests, Problem(budgets, horizon=250), policy)


def more_places_than_takers(policy: str, seed: int = 0) -> float:
    """Each of 100 tasks may go to any of 160 people, who can take one each."""
    random = np.random.default_rng(seed)
    fit = random.gamma(1.5, 1, (160, 100)) * random.uniform(0.5, 1, 100)
    people = {f"p{at}": row for at, row in enumerate(fit)}
    table = log(np.arange(100.0), **people).drop_columns("time")
    return _share(table, Problem(dict.fromkeys(people, 1), horizon=100), policy)


def many_spare_budgets(policy: str, seed: int = 0) -> float:
    """1,500 small budgets could together take all of a week's 5,000 requests three times."""
    random = np.random.default_rng(seed)
    names = [f"r{at}" for at in range(1500)]
    budgets = dict(zip(names, random.choice([2, 4, 6, 30], 1500).tolist(), strict=True))
    requests = [
        {
            "id": at,
            "time": MIDNIGHT + 120 * at,
            "options": [
                {"id": name, "reward": random.random(), "use": {name: 1}}
                for name in (names[x] for x in random.choice(1500, 3, replace=False))
            ],
        }
        for at in range(5000)
    ]
    return _share(requests, Problem(budgets, start=MIDNIGHT, end=MIDNIGHT + 7 * DAY), policy)


def _share_served(allocator: Allocator, calls: list[tuple[float, str, float]], skip: int) -> float:
    requests = [
        {"id": at, "time": time, "options": [{"id": "call", "reward": 1, "use": {key: cost}}]}
        for at, (time, key, cost) in enumerate(calls)
    ]
    options = [allocator.decide(request)["option"] for request in requests]
    return np.mean([option is not None for option in options[skip:]])


def burst_under_a_monthly_cap(policy: str, seed: int = 0) -> float:
    """The share served of an hour's calls, in which one of 300 keys spends 4% of its month."""
    random = np.random.default_rng(seed)
    keys = np.where(random.random(2400) < 0.15, 0, random.integers(1, 300, 2400))
    costs = random.uniform(0.005, 0.015, 2400).round(4)
    calls = [(MIDNIGHT + 1.5 * at, f"k{keys[at]}", costs[at]) for at in range(2400)]
    caps = {f"k{key}": {"budget": math.inf, "monthly_cap": 100} for key in range(300)}
    return _share_served(Allocator(Problem(caps), policy), calls, 0)


def shifts_under_a_daily_cap(policy: str, seed: int = 0) -> float:
    """The share served from the third day, of keys that use 60% of their cap in one odd hour."""
    random = np.random.default_rng(seed)
    calls = sorted(
        (
            MIDNIGHT + day * DAY + HOUR * (begin + random.random()),
            f"k{key}",
            random.uniform(0, 0.24),
        )
        for day in range(6)
        for key, begin in enumerate(random.uniform(6, 18, 8))
        for _ in range(50)
    )
    caps = {f"k{key}": {"budget": math.inf, "daily_cap": 10} for key in range(8)}
    return _share_served(Allocator(Problem(caps), policy), calls, len(calls) // 3)


def prepaid_minutes(policy: str, seed: int = 0) -> float:
    """Under `must_choose`: the prepaid tokens used, over those of taking them whenever they fit."""
    random = np.random.default_rng(seed)
    gaps = random.exponential(np.tile(np.repeat([1.5, 4.0], 200), 10))
    tokens = random.lognormal(6, 0.7, len(gaps)).astype(int).tolist()
    requests = [
        {
            "id": at,
            "time": time,
            "options": [
                {"id": "prepaid", "reward": 0, "use": {"prepaid": size}},
                {"id": "metered", "reward": -size / 1e5},
            ],
        }
        for at, (time, size) in enumerate(
            zip((MIDNIGHT + gaps.cumsum()).tolist(), tokens, strict=True)
        )
    ]
    problem = Problem({"prepaid": {"budget": math.inf, "minute_cap": 10_000}}, must_choose=True)
    ours, greedy = (replay(requests, problem, policy=x, optimum=False) for x in (policy, "greedy"))
    return ours["spend"]["prepaid"] / greedy["spend"]["prepaid"]


def worn_audience(policy: str, seed: int = 0) -> float:
    """The share delivered of a floor that needs 85% of what a user cap of two allows."""
    random = np.random.default_rng(seed)
    seconds = arrivals(random, 1200, 5)
    users = random.zipf(1.15, len(seconds)) % 1200
    goal = int(0.85 * np.bincount(users).clip(max=2).sum())
    table = log(seconds, ad=0.3, house=random.lognormal(0, 0.7, len(seconds)))
    table = table.append_column("user", [np.repeat(users, 2)])
    keys = {"budget": goal, "floor": goal, "user_cap": 2}
    problem = Problem({"ad": keys}, start=MIDNIGHT, end=MIDNIGHT + 5 * DAY)
    return served(Allocator(problem, policy), table, "ad").sum() / goal


def floor_before_a_quiet_evening(policy: str, seed: int = 0) -> float:
    """The share delivered of a first day's floor, where the traffic all but ends at five."""
    random = np.random.default_rng(seed)
    seconds = arrivals(random, 4000, 1, lambda x: np.where(x < 17 / 24, 1.0, 0.1))
    table = log(seconds, ad=0.3, house=random.lognormal(0, 0.5, len(seconds)))
    problem = Problem({"ad": {"budget": 1500, "floor": 1500}}, start=MIDNIGHT, end=MIDNIGHT + DAY)
    return served(Allocator(problem, policy), table, "ad").sum() / 1500


def holds_mostly_released(policy: str, seed: int = 0) -> float:
    """Holds of 1 that are billed a fifth, twenty minutes later."""
    random = np.random.default_rng(seed)
    rewards = random.lognormal(0, 0.8, 4000)
    problem = Problem({"ad": {"budget": 160, "hold_seconds": 4 * HOUR}}, horizon=4000)
    allocator = Allocator(problem, policy)
    taken = np.zeros(4000, bool)
    for at, reward in enumerate(rewards.tolist()):
        time = MIDNIGHT + 3 * at
        if at >= 400 and taken[at - 400]:
            allocator.settle(at - 400, {"ad": 0.2}, time=time)
        options = [{"id": "ad", "reward": reward, "use": {"ad": 1}}]
        taken[at] = allocator.decide({"id": at, "time": time, "options": options})["option"] == "ad"
    return rewards[taken].sum() / best(rewards, 800)


def minute_cap_on_shards(policy: str, seed: int = 0) -> float:
    """Eight shards, whose rounds are longer than the windows of a cap."""
    random = np.random.default_rng(seed)
    table = log(np.sort(random.uniform(0, 2 * HOUR, 8000)), ad=random.lognormal(0, 0.6, 8000))
    return _share(table, Problem({"ad": {"budget": math.inf, "minute_cap": 20}}), policy, 8)


def late_member_of_a_mix(policy: str, seed: int = 0) -> float:
    """A third of a mix can be had only from midway. The others' share of the next 100 requests."""
    random = np.random.default_rng(seed)
    rewards = {name: random.uniform(1, 1.2, 2000) for name in "abc"}
    rewards["c"][:700] = np.nan
    mix = {"kind": "mix", "shares": dict.fromkeys("abc", 1 / 3), "penalty": 1}
    budgets = dict.fromkeys("abc", math.inf)
    problem = Problem(budgets, horizon=2000, must_choose=True, objectives=[mix])
    table = log(np.arange(2000.0), **rewards).drop_columns("time")
    return 1 - served(Allocator(problem, policy), table, "c")[700:800].mean()
