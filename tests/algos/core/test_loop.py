"""The tuned loop decides as a plain one does, with few resources and with too many to cache."""

import math
from collections import Counter
from random import Random

import numpy as np
import pytest

from shadowprice.algos.base.batch import UNKNOWN, Batch, offsets
from shadowprice.algos.base.reasons import NO_BUDGET, NO_OPTIONS, PRICED_OUT, UNKNOWN_RESOURCE
from shadowprice.algos.core.prefetch import CACHED_RESOURCES
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.engine import Engine
from shadowprice.algos.runtime.local import LocalAllocator
from shadowprice.backtest import synthetic
from tests.problems import problem_of

MANY = CACHED_RESOURCES + 1


def plain_choices(requests, resources, prices, must_choose):
    """Each request is its time and its options, and each option its reward and its uses."""
    spend = Counter()

    def fits(time, uses):
        return all(
            not (keys := resources[at]).get("paused")
            and keys.get("start", -math.inf) <= time < keys.get("end", math.inf)
            and spend[at] + amount <= min(keys["budget"], keys.get("daily_cap", math.inf))
            for at, amount in uses.items()
        )

    for time, options in requests:
        known = {at: x for at, x in enumerate(options) if UNKNOWN not in x[1]}
        surplus = {
            at: reward - sum(amount * prices[resource] for resource, amount in uses.items())
            for at, (reward, uses) in known.items()
            if fits(time, uses)
        }
        best = max(surplus, key=surplus.get, default=None)
        if best is None:
            yield NO_BUDGET if known else UNKNOWN_RESOURCE if options else NO_OPTIONS
        elif must_choose or surplus[best] > 0:
            spend.update(options[best][1])
            yield best
        else:
            yield PRICED_OUT


def batch_of(requests):
    options = [option for _, each in requests for option in each]
    return Batch(
        offsets(np.array([len(each) for _, each in requests])),
        np.array([reward for reward, _ in options]),
        offsets(np.array([len(uses) for _, uses in options])),
        np.array([at for _, uses in options for at in uses], np.int32),
        np.array([amount for _, uses in options for amount in uses.values()]),
        np.array([time for time, _ in requests]),
    )


@pytest.mark.parametrize("size", [30, MANY])
@pytest.mark.parametrize("must_choose", [False, True])
def test_at_fixed_prices_it_chooses_what_a_plain_loop_does(size, must_choose):
    random = Random(size + must_choose)

    def quarters(most):
        return random.randint(0, 4 * most) / 4

    extras = [{}, {}, {}, {"daily_cap": 9}, {"paused": True}, {"start": 900}, {"end": 2000}]
    resources = [{"budget": quarters(60), **random.choice(extras)} for _ in range(size)]
    prices, offered = [quarters(1) for _ in resources], [UNKNOWN, *random.sample(range(size), 30)]

    def option():
        uses = random.sample(offered, random.choice((0, *[1] * 10, 2, 3)))
        return quarters(3) - 1, {at: quarters(2) for at in uses}

    requests = [(float(at), [option() for _ in range(random.randint(0, 4))]) for at in range(3000)]
    entries = [("test", f"r{at}", keys) for at, keys in enumerate(resources)]
    engine = Engine(ProblemSpec("test", {"must_choose": must_choose}, entries))
    batch, choice = batch_of(requests), np.empty(3000, np.int64)
    engine.turn_to(0.0)
    engine.loop["spreads_ties"] = False
    engine.policy.state.cells["price"], engine.policy.state.cells["due"] = prices, math.inf
    assert engine.step(batch, choice) == 3000

    expected = list(plain_choices(requests, resources, prices, must_choose))
    assert np.where(choice >= 0, choice - batch.option_start[:-1], choice).tolist() == expected
    assert {0, 3, NO_BUDGET, NO_OPTIONS, UNKNOWN_RESOURCE} <= set(expected)


def test_among_many_resources_batch_boundaries_change_nothing():
    batch = synthetic.generate(20_000, MANY, 8).batch
    problem = problem_of(synthetic.budgets_for(batch, MANY), batch.size)
    whole, pieces, local = (
        np.empty(20_000, np.int64),
        np.empty(20_000, np.int64),
        LocalAllocator(problem),
    )
    LocalAllocator(problem).decide(batch, whole)
    for begin in range(0, batch.size, 5):
        local.decide(batch.slice(begin, begin + 5), pieces[begin:])
    assert whole.tolist() == pieces.tolist()
    assert 0.2 < (whole >= 0).mean() < 0.8
