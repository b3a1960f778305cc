"""Load or compile a policy's kernels before any request has to wait for them."""

import numpy as np

from shadowprice.algos.batch import Batch
from shadowprice.algos.ledger import ticks
from shadowprice.algos.problem import Problem
from shadowprice.cluster.dual import Dual
from shadowprice.cluster.sampler import Sampler
from shadowprice.cluster.shard import Shard

_REQUESTS = 16


def warm(policy: str, programs: bool = True) -> None:
    """Take a few requests through a shard and a dual of their own, and a sampler too if asked."""
    settings = {"policy": policy, "horizon": 2 * _REQUESTS}
    small = Problem("warming", settings, [("warming", "resource", 8.0)])
    dual, sampler = Dual(small, [0]), Sampler(policy)
    shard = Shard(small, dual, 0)
    one, starts = np.ones(1), np.arange(2)
    batch = Batch(starts, one, starts, np.zeros(1, np.int32), one, np.full(1, np.nan))
    for _ in range(_REQUESTS):
        shard.decide(batch, np.zeros(1, np.int64))
        shard.exchange()
        sampler.add(batch)
        if programs and (order := dual.order(0)):
            dual.apply(0, sampler.solve(small, order))
    dual.standing()
    ticks(1.0, 1.0)
