"""Caps of every period, overruns and adjustments are all paced."""

import math
import runpy
from pathlib import Path

import numpy as np
import pytest

import shadowprice
from shadowprice import Allocator, Problem
from shadowprice.algos.policies.adaptive.policy import Adaptive
from shadowprice.backtest.synthetic import DAY, MIDNIGHT
from tests.algos.policies.adaptive.traffic import arrivals, best, log, served

GATEWAY = runpy.run_path(str(Path(__file__).parents[4] / "examples" / "gateway.py"))
APRIL = 30 * DAY  # MIDNIGHT is on Monday 2 March
WINDOWS = {
    "minute_cap": (60, 20 * 60),
    "hourly_cap": (3600, DAY),
    "daily_cap": (DAY, 3 * DAY),
    "weekly_cap": (7 * DAY, 14 * DAY),
    "monthly_cap": (APRIL, 2 * APRIL),
}


@pytest.mark.parametrize(("policy", "least"), [("adaptive", 0.94), ("mirror-descent", 0.88)])
@pytest.mark.parametrize("key", WINDOWS)
def test_each_cap_goes_to_the_best_of_its_window(key, policy, least):
    (length, span), random = WINDOWS[key], np.random.default_rng(40)
    seconds = np.sort(random.uniform(0, span, int(300 * span / length)))
    rewards, window = random.lognormal(0, 0.6, len(seconds)), (seconds // length).astype(int)
    allocator = Allocator(Problem({"ad": {"budget": math.inf, key: 60}}), policy)
    taken = served(allocator, log(seconds, ad=rewards), "ad")
    most = sum(best(rewards[window == x], 60) for x in np.unique(window))
    assert np.bincount(window[taken]).max() == 60
    assert rewards[taken].sum() > least * most


@pytest.mark.slow
@pytest.mark.parametrize("shards", [1, pytest.param(4, marks=pytest.mark.on_demand)])
def test_caps_that_bind_in_turn_earn_nearly_their_optimum(shards):
    random = np.random.default_rng(41)
    seconds = arrivals(random, 1000, 7)
    caps = {"budget": math.inf, "hourly_cap": 15, "daily_cap": 270, "weekly_cap": 1700}
    table = log(seconds, ad=random.lognormal(0, 0.6, len(seconds)))
    summary = shadowprice.replay(table, Problem({"ad": caps}), shards=shards)
    assert summary["ratio"] > 0.94
    assert summary["spend"]["ad"] > 0.98 * 1700


@pytest.mark.slow
def test_shards_whose_rounds_span_minutes_admit_and_earn_what_one_process_does():
    random = np.random.default_rng(44)
    table = log(np.sort(random.uniform(0, 7200, 12_000)), ad=random.lognormal(0, 0.6, 12_000))
    problem = Problem({"ad": {"budget": math.inf, "minute_cap": 30}})
    one, four = (shadowprice.replay(table, problem, shards=x, optimum=False) for x in (1, 4))
    assert four["spend"]["ad"] > 0.95 * one["spend"]["ad"]
    assert four["reward"] > 0.94 * one["reward"]


def test_minutes_do_not_each_get_a_plan(monkeypatch):
    plans, solve = [], Adaptive.solve
    monkeypatch.setattr(Adaptive, "solve", lambda *x: plans.append(1) or solve(*x))
    seconds = arrivals(np.random.default_rng(42), 10_000, 1, np.ones_like)
    served(
        Allocator(Problem({"ad": {"budget": math.inf, "minute_cap": 3}})),
        log(seconds, ad=1.0),
        "ad",
    )
    assert 24 <= len(plans) < 70


def billed_along(bill, between=lambda allocator, at: None, requests=2400):
    """A budget's spend after each quarter of a day, in which each call is settled at once."""
    random, keys = np.random.default_rng(43), {"hold_seconds": 300, "overrun": "bill"}
    problem = Problem({"ad": {"budget": 1000} | keys}, start=MIDNIGHT, end=MIDNIGHT + DAY)
    allocator, spend = Allocator(problem), []
    for at, reward in enumerate(random.lognormal(0, 0.6, requests).tolist()):
        between(allocator, at)
        time, option = (
            MIDNIGHT + at * DAY / requests,
            {"id": "a", "reward": reward, "use": {"ad": 1}},
        )
        taken = allocator.decide({"id": at, "time": time, "options": [option]})["option"]
        if taken and (amount := bill(random)):
            allocator.settle(at, {"ad": amount}, time=time)
        spend.append(allocator.spend["ad"])
    return spend[requests // 4 - 1 :: requests // 4]


@pytest.mark.parametrize(
    "bill",
    [lambda _: 1.5, lambda _: 4.0, lambda random: 10.0 * (random.random() < 0.1)],
    ids=["half as much again", "four times", "by the click"],
)
def test_a_budget_with_overruns_is_spent_evenly(bill):
    spend = billed_along(bill)
    assert spend == pytest.approx([250, 500, 750, 1000], abs=70)
    assert spend[-1] == pytest.approx(1000, abs=20)


@pytest.mark.parametrize("amount", [400, -600])
def test_an_adjustment_is_spread_over_what_is_left_and_not_expected_again(amount):
    spend = billed_along(lambda _: 1.0, lambda x, at: at == 600 and x.adjust("ad", amount))
    assert spend[1:] == pytest.approx(np.linspace(spend[0] + amount, 1000, 4)[1:], abs=50)


@pytest.mark.parametrize(
    ("days", "per_day"), [(31, 150), pytest.param(90, 2000, marks=pytest.mark.on_demand)]
)
def test_the_gateway_spends_each_month_and_passes_no_cap(days, per_day):
    resources, table, events = GATEWAY["gateway"](days, per_day)
    resources["tokens"]["minute_cap"] = 5000
    months, passed = GATEWAY["books"](
        resources, table, events, GATEWAY["run"](resources, table, events)[1]
    )
    shares = np.array(list(months.values())) / resources["dollars"]["monthly_cap"]
    assert shares == pytest.approx([1.0] * (days // 30), abs=0.02)
    assert passed == 0
    everyone = {event["settle"] for event in events}
    assert GATEWAY["books"](resources, table, events, everyone)[1] > 0
