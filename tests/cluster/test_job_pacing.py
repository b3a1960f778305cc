"""A new dual starts from saved prices, and never learns what was offered since they were saved."""

import copy
import functools

import numpy as np
import pytest

from shadowprice import traffic
from shadowprice.algos.problem import Problem
from shadowprice.cluster.dual import Dual
from shadowprice.cluster.sampler import Sampler
from shadowprice.cluster.team import Team

SPANS = {
    "count": {"horizon": 30_000},
    "time": {"start": traffic.MIDNIGHT, "end": traffic.MIDNIGHT + traffic.DAY},
}


@functools.cache
def reward(span, saved_at=0, died_at=0, kept=""):
    """Only what was saved under names that start with `kept` reaches the new dual."""
    batch = traffic.generate(30_000, 12, rate=np.ones_like).batch
    budgets = zip(traffic.campaigns(12), traffic.budgets_for(batch, 12).tolist(), strict=True)
    problem = Problem("test", SPANS[span], [("test", *each) for each in budgets])
    team, choice = Team(problem, 2), np.empty(batch.size, np.int64)
    team.decide(batch.slice(0, saved_at), choice[:saved_at])
    saved = {key: x for key, x in team._dual.learned().items() if key.startswith(kept)}
    saved = copy.deepcopy(saved)
    if died_at:
        team.decide(batch.slice(saved_at, died_at), choice[saved_at:died_at])
        team._dual, team._sampler = Dual(problem, [0, 0], 0, saved), Sampler(problem.policy)
        for shard in team._shards:
            shard.link = team._dual
        for _ in range(3):
            team._end_round()
    team.decide(batch.slice(died_at, batch.size), choice[died_at:])
    return batch.reward[choice[choice >= 0]].sum()


def test_requests_that_a_dead_dual_took_with_it_do_not_hurry_the_spending():
    assert reward("count", 8000, 12_000) > 0.995 * reward("count")


@pytest.mark.parametrize("span", SPANS)
def test_a_dual_with_nothing_saved_learns_as_fast_as_a_new_job(span):
    assert reward(span, 0, 15_000) > 0.994 * reward(span)


def test_so_does_one_whose_job_ran_another_policy():
    assert reward("count", 15_000, 15_000, kept="clock.") > 0.994 * reward("count")
