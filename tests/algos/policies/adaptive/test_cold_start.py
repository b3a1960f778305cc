"""Many small budgets, whose prices start from what all of them teach together."""

import math

import numpy as np
import pytest

from benchmarks import scenarios
from shadowprice.algos.base.batch import Batch, offsets
from shadowprice.algos.model.history import capacity, thin
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.local import LocalAllocator
from shadowprice.backtest import synthetic
from shadowprice.hindsight import hindsight_optimum
from tests.problems import problem_of

CROWD, OFFERED, ROUNDS = 200, 199, 200
REQUESTS = OFFERED * ROUNDS


def stream():
    """Each request offers one unit of the next resource, over two days."""
    starts = np.arange(REQUESTS + 1)
    rewards = np.random.default_rng(0).lognormal(0, 0.6, REQUESTS)
    resource = np.tile(np.arange(OFFERED, dtype=np.int32), ROUNDS)
    time = synthetic.MIDNIGHT + 2 * synthetic.DAY * starts[:-1] / REQUESTS
    return Batch(starts, rewards, starts, resource, np.ones(REQUESTS), time)


def problem(budgets, **settings):
    return ProblemSpec("test", settings, [("test", f"r{at}", x) for at, x in enumerate(budgets)])


def taken(local, batch):
    choice = np.empty(batch.size, np.int64)
    local.decide(batch, choice)
    return choice[choice >= 0]


def test_together_they_come_near_the_optimum():
    batch = synthetic.generate(20_000, 1000, 8, seed=15).batch
    crowd = problem_of(synthetic.budgets_for(batch, 1000), batch.size)
    best = hindsight_optimum(crowd, lambda: [batch]).value
    assert scenarios.earned(crowd, batch, "adaptive", 1, False) > 0.86 * best
    assert scenarios.earned(crowd, batch, "adaptive", 4, False) > 0.84 * best


def test_a_new_day_begins_with_no_rush():
    batch = stream()
    chosen = taken(LocalAllocator(problem([{"budget": math.inf, "daily_cap": 10}] * CROWD)), batch)
    tenths = np.bincount(20 * chosen // REQUESTS)
    assert tenths[10] < 1.5 * OFFERED
    assert tenths[10:].sum() > 9.5 * OFFERED


@pytest.mark.parametrize("budget", [20, 90])
def test_a_huge_first_reward_is_taken_and_does_not_shut_its_resource(budget):
    batch = stream()
    batch.reward[OFFERED - 1] = 1e6
    chosen = taken(LocalAllocator(problem([budget] * CROWD, horizon=REQUESTS)), batch)
    assert OFFERED - 1 in chosen
    assert np.count_nonzero(batch.resource[chosen] == OFFERED - 1) >= budget - 2


def test_an_added_resource_does_not_disturb_the_others():
    def later_reward(resources):
        batch, local = stream(), LocalAllocator(problem([10] * OFFERED, horizon=REQUESTS))
        taken(local, batch.slice(0, REQUESTS // 4))
        local.follow(problem([10] * resources, horizon=REQUESTS))
        return batch.reward[taken(local, batch.slice(REQUESTS // 4, REQUESTS))].sum()

    assert later_reward(CROWD) == pytest.approx(later_reward(OFFERED), rel=0.002)


def test_requests_before_any_flight_do_not_dilute_the_rate_of_offers():
    batch = stream().slice(0, 400).compact()
    start = batch.time[300]
    offered = batch._replace(
        option_start=(batch.option_start - 300).clip(0), resource=0 * batch.resource
    )
    local = LocalAllocator(problem([{"budget": 9, "start": start}], end=start + synthetic.DAY))
    taken(local, offered)
    assert local.engine.policy.job.offer_rate == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("seed", range(5))
def test_a_tight_budget_by_time_has_a_price_from_its_second_request_on(seed):
    """It could buy one request in 200, and the first ones offer nothing special."""
    times = synthetic.MIDNIGHT + np.sort(np.random.default_rng(seed).uniform(0, 7200, 2000))
    starts = np.arange(len(times) + 1)
    rewards = np.resize([1.0, 0.9, 1.1, 0.8, 0.5, 0.7], len(times))
    batch = Batch(starts, rewards, starts, np.zeros(2000, np.int32), np.ones(2000), times)
    local = LocalAllocator(problem([10], start=synthetic.MIDNIGHT, end=synthetic.MIDNIGHT + 7200))
    assert taken(local, batch.slice(0, 6)).tolist() == [0]


@pytest.mark.parametrize("seed", range(3))
def test_a_historys_prices_outlast_the_first_requests(seed):
    batch = synthetic.generate(20_000, 8, 8, seed=seed).batch
    span = {"start": batch.time[0] - 1, "end": batch.time[-1] + 1}
    spec = problem(synthetic.budgets_for(batch, 8), **span)
    spec.history = thin([batch], capacity(8))
    local = LocalAllocator(spec)
    taken(local, batch.slice(0, 8))
    optimal = hindsight_optimum(spec, lambda: [batch]).prices
    assert local.standing().prices == pytest.approx(optimal, rel=0.03)


def test_resources_that_something_else_blocks_do_not_mislead_the_others():
    batch, free = stream(), OFFERED * 2 // 3
    budgets = [*[10] * OFFERED, {"budget": 10, "paused": True}]
    counts = 1 + (batch.resource >= free)
    starts, resource = offsets(counts), np.full(counts.sum(), OFFERED, np.int32)
    resource[starts[:-1]] = batch.resource
    blocked = batch._replace(use_start=starts, resource=resource, amount=np.ones(len(resource)))

    def reward(requests):
        chosen = taken(LocalAllocator(problem(budgets, horizon=REQUESTS)), requests)
        return batch.reward[chosen[batch.resource[chosen] < free]].sum()

    assert reward(blocked) > 0.99 * reward(batch)


def first_choice(budget, rewards, **settings):
    """Of a request whose options each take one unit of the only resource."""
    count = len(rewards)
    uses = np.arange(count + 1), np.zeros(count, np.int32), np.ones(count)
    batch = Batch(np.array([0, count]), np.array(rewards, float), *uses, np.array([math.nan]))
    return taken(LocalAllocator(problem([budget], horizon=300, **settings)), batch).tolist()


def test_a_tight_budget_passes_over_a_first_request_with_no_option_that_stands_out():
    assert first_choice(3, [1, 2, 1.5]) == []
    assert first_choice(3, [1, 1, 1, 1, 1, 1, 1, 30]) == [7]


def test_a_first_request_is_served_if_nothing_speaks_against_it():
    assert first_choice(3, [1, 2]) == [1]
    assert first_choice(300, [1, 2, 1.5]) == [1]
    assert first_choice(3, [1, 2, 1.5], pacing="asap") == [1]
    assert first_choice(3, [1, 2, 1.5], must_choose=True) == [1]
