"""The fractional program over weighted requests, for samples and for logs that fit in memory.

    maximise    Σ weight·share·reward + terms(spent + use)
    subject to  use = Σ weight·share·amount <= budgets,  spent + use in the set

Smoothing finds prices that decide most requests, and a linear program decides the near ties. Its
prices show which other requests regret their shares. Those join it, until the bound that the prices
give meets the value.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Flags, Floats, Ints
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.objectives.oracles import slopes
from shadowprice.algos.objectives.terms import RANGE, Terms
from shadowprice.algos.offline.instance import STRICTNESS, Instance, Prices, Primal, instance_of
from shadowprice.algos.offline.pricing import by_option, merged, ranked, with_null_option
from shadowprice.algos.offline.restricted_lp import primal_of, reallocate
from shadowprice.algos.offline.smoothed_dual import Smoother

_ROUNDS = 30
_NEAR_TIES = 1500
_NEAR_TIES_PER_RESOURCE = 4
# HiGHS takes minutes beyond these sizes, so the answer is left as it stands, with its gap.
_MOST_RESOURCES = 10_000
_MOST_OPEN = 200_000


class Solution(NamedTuple):
    """An option's priced cost is Σ amount·(prices + Aᵀ·row_prices)."""

    value: float  # reward plus the soft terms, with nothing charged for a miss
    bound: float  # on the value of solutions that miss and refuse no more than this one
    reward: float
    use: Floats
    prices: Floats
    row_prices: Floats
    unserved: float  # the weight of requests that must choose and could not
    feasible: bool  # the hard rows are met, with their slack, and nobody is unserved


class PrimalDual(NamedTuple):
    """A solution, and prices that show its charged value to be within `gap` of the best."""

    primal: Primal
    prices: Prices
    gap: float


def solve(
    batch: Batch,
    weights: Floats,
    budgets: Floats,
    terms: Terms,
    spent: Floats,
    must_choose: bool,
    *,
    slack: Floats | None = None,
    price_cap: Floats | None = None,
    start: Prices | None = None,
    gap: float = 1e-6,
) -> Solution:
    """Solve the program in which request i stands for `weights[i]` requests.

    A set that cannot be met is missed by as little as possible, or at `price_cap` for each unit of
    a hard row. `slack` widens the hard rows. Raises `SolverError` if HiGHS fails.
    """
    if not (weights > 0).all():
        batch = batch.take(np.flatnonzero(weights > 0))
        weights = weights[weights > 0]
    batch = with_null_option(batch)
    weights = np.array(weights, np.float64)
    terms = terms if slack is None else terms.widened(slack)
    instance = instance_of(batch, weights, np.maximum(budgets, 0.0), terms, spent, must_choose)
    capped = np.zeros(terms.size, bool) if price_cap is None else np.isfinite(price_cap)
    if price_cap is not None:
        instance = dataclasses.replace(
            instance, price_cap=np.where(capped, price_cap, instance.price_cap)
        )
    return solve_instance(
        batch, weights, instance, gap, start and instance.admissible(start), capped
    )


def solve_instance(
    batch: Batch, weights: Floats, whole: Instance, gap: float, start: Prices | None, capped: Flags
) -> Solution:
    """Raise the charges, but for the capped rows', for as long as that lessens what is missed."""
    batch, weights = merged(batch, weights)
    live = whole.live
    instance = whole.on(live)
    capped = capped[live]
    pair = optimise(batch, weights, instance, gap, start and Prices(start.budget, start.row[live]))
    for _ in range(2 if _within_reach(instance) else 0):
        if instance.meets(pair.primal._replace(miss=np.where(capped, 0.0, pair.primal.miss))):
            break
        stricter = dataclasses.replace(
            instance,
            refusal=instance.refusal * STRICTNESS,
            price_cap=instance.price_cap * np.where(capped, 1.0, STRICTNESS),
        )
        raised = Prices(pair.prices.budget * STRICTNESS, pair.prices.row * STRICTNESS)
        other = optimise(batch, weights, stricter, gap, stricter.admissible(raised))
        if stricter.charge(other.primal) >= stricter.charge(pair.primal) * (1 - 1e-6):
            break
        instance = stricter
        pair = other
    return conclude(whole, pair)


def conclude(whole: Instance, pair: PrimalDual) -> Solution:
    """The solution of an instance, from the primal-dual pair on its live rows."""
    primal, prices, gap = pair
    terms = whole.terms
    live = whole.live
    miss = terms.violation(whole.spent)
    slope = np.empty(terms.size)
    slopes(terms, terms.lift(whole.spent), slope)
    row_prices = np.sign(miss) * whole.price_cap - slope
    row_prices[live] = prices.row
    miss[live] = primal.miss
    value = whole.value(primal)
    feasible = whole.meets(primal._replace(miss=miss))
    unserved = primal.unserved if whole.refusal else 0.0
    return Solution(
        value, value + gap, primal.reward, primal.use, prices.budget, row_prices, unserved, feasible
    )


def optimise(
    batch: Batch, weights: Floats, instance: Instance, gap: float, start: Prices | None
) -> PrimalDual:
    """Maximise the charged value, to within this relative gap if bounded work allows."""
    near_ties = max(_NEAR_TIES, _NEAR_TIES_PER_RESOURCE * int(np.count_nonzero(instance.supply)))
    prices, share = _first_guess(batch, weights, instance, gap, start, near_ties)
    primal = primal_of(batch, weights, instance, share)
    is_open = np.zeros(len(share), bool)
    tied = _tied(batch, share, near_ties)
    bound = math.inf
    certificate = prices
    before = -math.inf
    for done in range(_ROUNDS + 1):
        best, reduced_cost = ranked(batch, instance.cost(prices), instance.refusal)
        latest = instance.bound(prices, float(weights @ best))
        value = instance.charged_value(primal)
        tolerance = gap * instance.magnitude(instance.value(primal))
        # The first prices are only near the optimum, so an equal bound replaces them.
        stalled = latest >= bound and value <= before
        if latest <= bound + 1e-3 * tolerance:
            bound = latest
            certificate = prices
        closed = bound - value <= tolerance and (done > 0 or (tied and instance.meets(primal)))
        if closed or done == _ROUNDS or not _within_reach(instance):
            break
        count = int(np.count_nonzero(is_open))
        _open_more(
            batch, weights, share, reduced_cost, max(near_ties, count // 2), near_ties, is_open
        )
        grown = np.count_nonzero(is_open)
        if grown > _MOST_OPEN or (stalled and grown == count):
            break
        primal, prices = reallocate(
            batch, weights, instance, share, primal, prices, reduced_cost, is_open
        )
        before = value
    return PrimalDual(primal, certificate, max(bound - value, 0.0))


def _tied(batch: Batch, share: Floats, near_ties: int) -> bool:
    """Whether far more options have a share than a linear program should get."""
    return int(np.count_nonzero(share)) - batch.size > 4 * near_ties


def _within_reach(instance: Instance) -> bool:
    return int(np.count_nonzero(instance.supply)) <= _MOST_RESOURCES


def _first_guess(
    batch: Batch,
    weights: Floats,
    instance: Instance,
    gap: float,
    start: Prices | None,
    near_ties: int,
) -> tuple[Prices, Floats]:
    """Prices from smoothing, and the shares that go with them."""
    prices = start or Prices(np.zeros(len(instance.budgets)), np.zeros(instance.terms.size))
    smoother = Smoother(batch, weights, instance)
    temperature = instance.first_temperature
    if start:
        dearest = float((np.abs(instance.cost(start)) * instance.scale).max(initial=0.0))
        temperature = max(instance.typical_value, dearest) / 30
    if not _within_reach(instance):
        gap = max(gap, 1e-4)
        near_ties = 0
    if len(batch.reward) - batch.size > near_ties:
        prices, temperature = smoother.cool(prices, temperature, gap / 4, near_ties)
    smoother.respond(instance.cost(prices), temperature)
    if _tied(batch, smoother.share, near_ties):
        prices, response = smoother.converge(prices, temperature, gap / 4, 200)
        if not _within_reach(instance):
            return _narrow_ranges(smoother, prices, temperature, response.use)
    return prices, smoother.share


def _narrow_ranges(
    smoother: Smoother, prices: Prices, temperature: float, use: Floats
) -> tuple[Prices, Floats]:
    """Smoothing ends a little to either side of a bound, so narrow the ranges that it misses."""
    instance = smoother.instance
    row = smoother.instance.terms.row
    room = np.where(instance.terms.row_kind == RANGE, (row["high"] - row["low"]) / 2, 0.0)
    margin = np.zeros(len(row))
    for _ in range(3):
        miss = np.abs(instance.terms.violation(instance.spent + use))
        if not ((miss > 0) & (np.abs(prices.row) < instance.price_cap)).any():
            break
        margin = np.minimum(
            margin + 2 * miss + 1e-4 * instance.row_scale * instance.weight_scale, room
        )
        narrow = dataclasses.replace(instance, terms=instance.terms.widened(-margin))
        smoother = Smoother(smoother.batch, smoother.weights, narrow)
        prices, response = smoother.converge(prices, temperature, 0.0, 60)
        use = response.use
    return prices, smoother.share


def _open_more(
    batch: Batch,
    weights: Floats,
    share: Floats,
    reduced_cost: Floats,
    regrets: int,
    near_ties: int,
    is_open: Flags,
) -> None:
    """Open the options that are regretted most, those of least reduced cost, and their betters."""
    firsts = batch.option_start[:-1]
    regret = by_option(batch, weights) * share * reduced_cost
    leading = np.flatnonzero(reduced_cost == 0)
    leader = leading[np.searchsorted(leading, firsts)]
    distance = reduced_cost.copy()
    distance[leader] = math.inf
    regret[is_open & by_option(batch, is_open[leader])] = 0.0
    regretted = _least(-regret, regrets)
    close = _least(distance, near_ties)
    chosen = np.concatenate([regretted[regret[regretted] > 0], close[distance[close] < math.inf]])
    is_open[chosen] = True
    is_open[leader[np.searchsorted(batch.option_start, chosen, side="right") - 1]] = True


def _least(values: Floats, count: int) -> Ints:
    return np.argpartition(values, count)[:count] if count < len(values) else np.arange(len(values))
