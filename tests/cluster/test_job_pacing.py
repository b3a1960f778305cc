"""A new dual starts from saved prices, and never learns what was offered since they were saved."""

import copy

import numpy as np

from shadowprice import traffic
from shadowprice.algos.problem import Problem
from shadowprice.cluster.dual import Dual
from shadowprice.cluster.team import Team


def reward(unseen):
    batch, saved_at = traffic.generate(30_000, 12).batch, 8000
    budgets = zip(traffic.campaigns(12), traffic.budgets_for(batch, 12).tolist(), strict=True)
    problem = Problem("test", {"horizon": batch.size}, [("test", *each) for each in budgets])
    team, choice, died_at = Team(problem, 2), np.empty(batch.size, np.int64), saved_at + unseen
    team.decide(batch.slice(0, saved_at), choice[:saved_at])
    saved = copy.deepcopy(team._dual.learned())
    if unseen:
        team.decide(batch.slice(saved_at, died_at), choice[saved_at:died_at])
        team._dual = Dual(problem, [0, 0], 0, saved)
        for shard in team._shards:
            shard.link = team._dual
        for _ in range(3):
            team.finish()
    team.decide(batch.slice(died_at, batch.size), choice[died_at:])
    return batch.reward[choice[choice >= 0]].sum()


def test_requests_that_a_dead_dual_took_with_it_do_not_hurry_the_spending():
    assert reward(unseen=4000) > 0.995 * reward(unseen=0)
