"""Prices that allow for chance: what one more unit is expected to add, when demand is random.

A program's price is that of the mean demand. With few units left it matters that demand may turn
out higher or lower. So, as in the randomised LP of network revenue management, each price is
averaged over such outcomes, with the other prices held still.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.base.jit import kernel
from shadowprice.algos.objectives.terms import Terms
from shadowprice.algos.offline.instance import STRICTNESS, Prices, supply_of
from shadowprice.algos.offline.newton import MOST_BUDGETS, newton_prices
from shadowprice.algos.offline.pricing import (
    leads,
    ranked,
    soften,
    typical_reward,
    with_null_option,
)
from shadowprice.algos.offline.solve import solve

_OUTCOMES = np.array([NormalDist().inv_cdf((at + 0.5) / 15) for at in range(15)])
_GAP = 1e-3


class Program(NamedTuple):
    """The arguments of `solve`, for a forecast."""

    batch: Batch
    weights: Floats
    budgets: Floats
    terms: Terms
    spent: Floats
    must_choose: bool


def bid_prices(
    program: Program, start: Prices, price_cap: Floats, softness: float
) -> tuple[Prices, Batch, Floats]:
    """Each budget's mean price and each row's dual, and the requests with each option's share.

    Null options are among those. The shares are by softmax, at this part of a typical reward.
    """
    given, weights, budgets, terms, _, must_choose = program
    batch = with_null_option(given)
    refusal = STRICTNESS * (np.abs(batch.reward).max(initial=0.0) or 1.0) * must_choose
    binding = np.where(supply_of(batch, weights, len(budgets)) > budgets, budgets, np.inf)
    if terms.size or np.count_nonzero(binding < np.inf) > MOST_BUDGETS:
        solution = solve(*program, price_cap=price_cap, start=start, gap=_GAP)
        duals = Prices(solution.prices, solution.row_prices)
    else:
        duals = Prices(
            newton_prices(batch, weights, binding, start.budget, refusal, _GAP), start.row
        )
    cost = duals.budget + terms.costs(duals.row, len(budgets))
    _, reduced_cost = ranked(batch, cost, _refusal(batch, cost) * must_choose)
    share = np.empty(len(batch.reward))
    use = np.zeros(len(cost))
    soften(batch, weights, reduced_cost, softness * typical_reward(batch), share, use, use)
    means = _mean_prices(batch, weights, budgets, duals.budget, reduced_cost)
    return duals._replace(budget=means), batch, share


def _mean_prices(
    batch: Batch, weights: Floats, budgets: Floats, prices: Floats, reduced_cost: Floats
) -> Floats:
    lead = np.repeat(leads(batch, reduced_cost), np.diff(batch.option_start))
    counts = np.diff(batch.use_start)
    # The price at which each use would just win its request, or just lose it.
    rise = np.repeat(np.where(reduced_cost == 0, lead, -reduced_cost), counts) / batch.amount
    value = prices[batch.resource] + rise
    at = np.flatnonzero((value > 0) & (budgets < np.inf)[batch.resource])
    at = at[np.argsort(-value[at])]
    result = np.zeros(len(prices))
    demand = np.zeros((len(prices), 3))
    _average(at, batch, batch.by_use(weights), value, budgets, _OUTCOMES, demand, result)
    return result


@kernel
def _average(
    order: Ints,
    batch: Batch,
    weight: Floats,
    value: Floats,
    budgets: Floats,
    outcomes: Floats,
    demand: Floats,
    result: Floats,
) -> None:
    """Go down the values. An outcome's price is the one at which its demand passes the budget.

    A row of `demand` holds its mean, its variance, and the outcomes that have been priced.
    """
    for use in order:
        resource = batch.resource[use]
        amount = batch.amount[use]
        row = demand[resource]
        row[0] += weight[use] * amount
        row[1] += weight[use] * amount * amount
        # A use needs the whole of its amount, and the normal curve counts half of it.
        spare = budgets[resource] - amount / 2 - row[0]
        deviation = np.sqrt(row[1])
        while row[2] < len(outcomes) and -outcomes[int(row[2])] * deviation > spare:
            result[resource] += value[use] / len(outcomes)
            row[2] += 1


def _refusal(batch: Batch, cost: Floats) -> float:
    """Enough that nothing is refused at these costs."""
    if not len(batch.amount):
        return 0.0
    dearest = np.diff(batch.use_start).max() * (batch.amount * np.abs(cost)[batch.resource]).max()
    return float(2 * np.abs(batch.reward).max() + dearest)
