"""Prices that allow for chance: what one more unit is expected to add, when demand is random.

A program's price is that of the mean demand. With few units left it matters that demand may turn
out higher or lower. So, as in the randomised LP of network revenue management, each price is
averaged over such outcomes, with the other prices held still.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats, Indices, Ints
from shadowprice.algos.base.jit import kernel
from shadowprice.algos.offline.program import Program, rank_options

# Equally likely outcomes of demand, in standard deviations.
_OUTCOMES = np.array([NormalDist().inv_cdf((at + 0.5) / 15) for at in range(15)])


class _Bids(NamedTuple):
    """Uses, each with the price of its limit at which it would just win its request."""

    limit: Indices
    price: Floats
    amount: Floats
    weight: Floats


class _Sweep(NamedTuple):
    """By limit, of the bids so far."""

    demand: Floats
    variance: Floats
    outcomes: Floats  # how many have been priced
    mean_price: Floats


def bid_prices(program: Program, prices: Floats, coverage: Floats, lowest: Floats) -> Floats:
    """Each limit's mean price, given the program's own prices. A floor's is left as it is.

    Demand is Poisson. `coverage` is the program's demand for a limit over the real one.
    """
    size = len(program.batch.amount)
    bids = _Bids(np.empty(size, np.int32), np.empty(size), np.empty(size), np.empty(size))
    count = _collect_bids(program, prices, lowest, program.option_room(), bids)
    sweep = _Sweep(*np.zeros((4, len(prices))))
    _go_down(bids, np.argsort(-bids.price[:count]), program.limits.most, coverage, sweep)
    unpriced = 1 - sweep.outcomes / len(_OUTCOMES)
    return np.where(prices < 0, prices, sweep.mean_price + unpriced * lowest)


@kernel
def _collect_bids(
    program: Program, prices: Floats, lowest: Floats, surplus: Floats, bids: _Bids
) -> int:
    batch = program.batch
    count = 0
    for request, weight in enumerate(program.weights):
        best, second = rank_options(program, request, prices, surplus)
        first = batch.option_start[request]
        for option in range(first, batch.option_start[request + 1]):
            own = surplus[option - first]
            lead = own - (second if own == best else best)
            for use in range(batch.use_start[option], batch.use_start[option + 1]):
                limit = batch.resource[use]
                near = lead > (lowest[limit] - prices[limit]) * batch.amount[use]
                if near and program.limits.most[limit] < math.inf:
                    price = prices[limit] + lead / batch.amount[use]
                    bids.limit[count] = limit
                    bids.price[count] = min(price, program.limits.dearest[limit])
                    bids.amount[count] = batch.amount[use]
                    bids.weight[count] = weight
                    count += 1
    return count


@kernel
def _go_down(bids: _Bids, order: Ints, most: Floats, coverage: Floats, sweep: _Sweep) -> None:
    """An outcome's price is that of the bid at which its demand passes the limit."""
    for bid in order:
        limit = bids.limit[bid]
        amount = bids.amount[bid]
        sweep.demand[limit] += bids.weight[bid] * amount
        sweep.variance[limit] += bids.weight[bid] * amount**2 * coverage[limit]
        # A use needs the whole of its amount, and the normal curve counts half of it.
        spare = most[limit] - coverage[limit] * amount / 2 - sweep.demand[limit]
        deviation = math.sqrt(sweep.variance[limit])
        for outcome in range(int(sweep.outcomes[limit]), len(_OUTCOMES)):
            if -_OUTCOMES[outcome] * deviation <= spare:
                break
            sweep.mean_price[limit] += bids.price[bid] / len(_OUTCOMES)
            sweep.outcomes[limit] += 1
