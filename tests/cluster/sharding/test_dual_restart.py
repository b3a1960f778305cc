"""A new dual starts from saved prices, and never learns what was offered since they were saved."""

import copy
import functools

import numpy as np
import pytest

from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.sampler import Sampler
from shadowprice.backtest import synthetic
from shadowprice.cluster.sharding.dual import Dual
from shadowprice.cluster.sharding.lockstep import Lockstep

pytestmark = pytest.mark.slow

SPANS = {
    "count": {"horizon": 30_000},
    "time": {"start": synthetic.MIDNIGHT, "end": synthetic.MIDNIGHT + synthetic.DAY},
}


@functools.cache
def reward(span, saved_at=0, died_at=0, kept=""):
    """Only what was saved under names that start with `kept` reaches the new dual."""
    batch = synthetic.generate(30_000, 12, rate=np.ones_like).batch
    budgets = zip(synthetic.campaigns(12), synthetic.budgets_for(batch, 12).tolist(), strict=True)
    problem = ProblemSpec("test", SPANS[span], [("test", *each) for each in budgets])
    lockstep, choice = Lockstep(problem, 2), np.empty(batch.size, np.int64)
    lockstep.decide(batch.slice(0, saved_at), choice[:saved_at])
    saved = {key: x for key, x in lockstep._dual.learned().items() if key.startswith(kept)}
    saved = copy.deepcopy(saved)
    if died_at:
        lockstep.decide(batch.slice(saved_at, died_at), choice[saved_at:died_at])
        lockstep._dual, lockstep._sampler = Dual(problem, [0, 0], 0, saved), Sampler(problem.policy)
        for shard in lockstep._shards:
            shard.link = lockstep._dual
        for _ in range(3):
            lockstep._end_round()
    lockstep.decide(batch.slice(died_at, batch.size), choice[died_at:])
    return batch.reward[choice[choice >= 0]].sum()


def test_requests_that_a_dead_dual_took_with_it_do_not_hurry_the_spending():
    assert reward("count", 8000, 12_000) > 0.995 * reward("count")


@pytest.mark.parametrize("span", SPANS)
def test_a_dual_with_nothing_saved_learns_as_fast_as_a_new_job(span):
    assert reward(span, 0, 15_000) > 0.994 * reward(span)


def test_so_does_one_whose_job_ran_another_policy():
    assert reward("count", 15_000, 15_000, kept="clock.") > 0.994 * reward("count")


@pytest.mark.parametrize("span", SPANS)
@pytest.mark.parametrize("died_at", [10, 300])
def test_a_death_in_a_jobs_first_requests_costs_under_half_a_point(span, died_at):
    assert reward(span, 0, died_at) > 0.995 * reward(span)
