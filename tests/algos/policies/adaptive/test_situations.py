"""Jobs in which it must do no harm, or deliver. The seeds are not those of the ablation."""

import itertools
import math

import pytest

from benchmarks import market, situations
from shadowprice import Allocator, Problem

SEED = 7


@pytest.mark.parametrize(
    "situation", [situations.more_places_than_takers, situations.many_spare_budgets]
)
def test_with_capacity_to_spare_it_earns_what_greedy_does(situation):
    assert situation("adaptive", SEED) > situation("greedy", SEED) - 0.01


@pytest.mark.parametrize(
    ("situation", "least"),
    [
        (situations.shifts_under_a_daily_cap, 0.99),
        (situations.burst_under_a_monthly_cap, 0.95),
        (situations.prepaid_minutes, 0.99),
        (situations.worn_audience, 0.99),
        (situations.early_test_requests, 0.95),
        (situations.short_flight_long_horizon, 0.95),
        (situations.loose_knapsack, 0.93),
    ],
)
def test_it_comes_near_the_best_that_can_be_done(situation, least):
    assert situation("adaptive", SEED) > least


def test_a_late_member_of_a_mix_catches_up_evenly():
    needed = (2000 / 3) / 1300
    assert 1 - situations.late_member_of_a_mix("adaptive", SEED) == pytest.approx(needed, abs=0.1)


@pytest.mark.parametrize("penalty", ["penalty", "quadratic_penalty"])
@pytest.mark.parametrize(
    "shares", [(1 / 3, 1 / 3, 1 / 3), (0.25, 0.25, 0.25, 0.25), (0.3, 0.3, 0.4)]
)
def test_a_mix_of_equal_options_takes_turns(shares, penalty):
    hosts = dict(zip("abcd", shares, strict=False))
    mix = {"kind": "mix", "shares": hosts, penalty: 1}
    budgets = dict.fromkeys(hosts, math.inf)
    allocator = Allocator(Problem(budgets, horizon=120, must_choose=True, objectives=[mix]))
    options = [{"id": host, "reward": 1, "use": {host: 1}} for host in hosts]
    order = [allocator.decide({"id": at, "options": options})["option"] for at in range(120)]
    assert max(len(list(run)) for _, run in itertools.groupby(order)) <= 2
    assert allocator.spend == pytest.approx({x: 120 * y for x, y in hosts.items()}, abs=1)


@pytest.mark.slow
def test_in_a_market_it_beats_the_peer_and_a_history_helps():
    cold, with_history = market.scores(market.draw_market(SEED, 500, 6000), shards=1)
    assert cold.peer < cold.ours < with_history.ours
    assert with_history.peer < with_history.ours
