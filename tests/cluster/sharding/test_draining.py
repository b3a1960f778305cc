"""A shard that has run out of requests must not sit on budget that another needs."""

import numpy as np

from shadowprice.backtest import synthetic
from shadowprice.cluster.sharding.lockstep import Lockstep
from tests.problems import problem_of


def unspent(gives_back):
    """Shard 1 runs dry 3% before the end, and is not heard from again."""
    batch = synthetic.generate(30_000, 12).batch._replace(time=np.full(30_000, np.nan))
    budgets, cut = synthetic.budgets_for(batch, 12), 29_100
    lockstep, choice = Lockstep(problem_of(budgets, batch.size), 2), np.empty(batch.size, np.int64)
    lockstep.decide(batch.slice(0, cut), choice[:cut])
    busy, dry = lockstep._shards
    dry.committed(dry.changes())
    dry.exchange(drained=gives_back)
    for begin in range(cut, batch.size, 10):
        busy.serve(batch.slice(begin, begin + 10))
        busy.end_round(())
    return 1 - lockstep.standing().spend.sum() / budgets.sum()


def test_it_gives_its_leases_back():
    assert unspent(gives_back=False) > 0.005
    assert unspent(gives_back=True) < 0.002
