"""The fractional program over weighted requests, for samples and for logs that fit in memory.

    maximise    Σ weight·share·reward + terms(spent + use)
    subject to  use = Σ weight·share·amount <= limits,  spent + use in the set

Smoothing finds prices that settle most requests, and a linear program decides the close calls. Its
prices show which other requests regret their shares. Those join it, until the bound that the prices
give meets the value.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from shadowprice.algos.arrays import Flags, Floats, Ints
from shadowprice.algos.batch import Batch
from shadowprice.algos.close_calls import reallocate, tally
from shadowprice.algos.market import STRICTNESS, Market, Plan, Prices, survey
from shadowprice.algos.menus import by_option, menu_of, merged, ranked
from shadowprice.algos.oracles import slopes
from shadowprice.algos.smoothing import Smoother
from shadowprice.algos.terms import RANGE, Terms

_ROUNDS = 30
_CLOSE_CALLS = 1500
_CLOSE_CALLS_PER_RESOURCE = 4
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


class Outcome(NamedTuple):
    """A plan, and prices that show its charged value to be within `gap` of the best."""

    plan: Plan
    prices: Prices
    gap: float


def solve(
    batch: Batch,
    weights: Floats,
    limits: Floats,
    terms: Terms,
    spent: Floats,
    must_choose: bool,
    *,
    slack: Floats | None = None,
    price_cap: Floats | None = None,
    start_prices: Floats | None = None,
    start_row_prices: Floats | None = None,
    gap: float = 1e-6,
) -> Solution:
    """Solve the program in which request i stands for `weights[i]` requests.

    A set that cannot be met is missed by as little as possible, or at `price_cap` for each unit of
    a hard row. `slack` widens the hard rows. Raises `SolverError` if HiGHS fails.
    """
    if not (weights > 0).all():
        batch, weights = batch.take(np.flatnonzero(weights > 0)), weights[weights > 0]
    menu, weights = menu_of(batch), np.array(weights, np.float64)
    terms = terms if slack is None else terms.widened(slack)
    market = survey(menu, weights, np.maximum(limits, 0.0), terms, spent, must_choose)
    capped = np.zeros(terms.size, bool) if price_cap is None else np.isfinite(price_cap)
    if price_cap is not None:
        market = dataclasses.replace(
            market, price_cap=np.where(capped, price_cap, market.price_cap)
        )
    start = None
    if start_prices is not None:
        rows = np.zeros(terms.size) if start_row_prices is None else start_row_prices
        start = market.admissible(Prices(start_prices, rows))
    return solve_menu(menu, weights, market, gap, start, capped)


def solve_menu(
    menu: Batch, weights: Floats, whole: Market, gap: float, start: Prices | None, capped: Flags
) -> Solution:
    """Raise the charges, but for the capped rows', for as long as that lessens what is missed."""
    menu, weights = merged(menu, weights)
    live = whole.live
    market, capped = whole.on(live), capped[live]
    outcome = optimise(menu, weights, market, gap, start and Prices(start.limit, start.row[live]))
    for _ in range(2 if _within_reach(market) else 0):
        if market.meets(outcome.plan._replace(miss=np.where(capped, 0.0, outcome.plan.miss))):
            break
        stricter = dataclasses.replace(
            market,
            refusal=market.refusal * STRICTNESS,
            price_cap=market.price_cap * np.where(capped, 1.0, STRICTNESS),
        )
        raised = Prices(outcome.prices.limit * STRICTNESS, outcome.prices.row * STRICTNESS)
        other = optimise(menu, weights, stricter, gap, stricter.admissible(raised))
        if stricter.charge(other.plan) >= stricter.charge(outcome.plan) * (1 - 1e-6):
            break
        market, outcome = stricter, other
    return conclude(whole, outcome)


def conclude(whole: Market, outcome: Outcome) -> Solution:
    """The solution of a market, from the outcome on its live rows."""
    plan, prices, gap = outcome
    terms, live = whole.terms, whole.live
    miss, slope = terms.violation(whole.spent), np.empty(terms.size)
    slopes(terms, terms.lift(whole.spent), slope)
    row_prices = np.sign(miss) * whole.price_cap - slope
    row_prices[live], miss[live] = prices.row, plan.miss
    value, feasible = whole.value(plan), whole.meets(plan._replace(miss=miss))
    unserved = plan.unserved if whole.refusal else 0.0
    return Solution(
        value, value + gap, plan.reward, plan.use, prices.limit, row_prices, unserved, feasible
    )


def optimise(
    menu: Batch, weights: Floats, market: Market, gap: float, start: Prices | None
) -> Outcome:
    """Maximise the charged value, to within this relative gap if bounded work allows."""
    calls = max(_CLOSE_CALLS, _CLOSE_CALLS_PER_RESOURCE * int(np.count_nonzero(market.supply)))
    prices, share = _first_guess(menu, weights, market, gap, start, calls)
    plan = tally(menu, weights, market, share)
    is_open, tied = np.zeros(len(share), bool), _tied(menu, share, calls)
    bound, certificate, before = math.inf, prices, -math.inf
    for done in range(_ROUNDS + 1):
        best, behind = ranked(menu, market.cost(prices), market.refusal)
        latest, value = market.bound(prices, float(weights @ best)), market.charged_value(plan)
        tolerance = gap * market.magnitude(market.value(plan))
        # The first prices are only near the optimum, so an equal bound replaces them.
        stalled = latest >= bound and value <= before
        if latest <= bound + 1e-3 * tolerance:
            bound, certificate = latest, prices
        closed = bound - value <= tolerance and (done > 0 or (tied and market.meets(plan)))
        if closed or done == _ROUNDS or not _within_reach(market):
            break
        count = int(np.count_nonzero(is_open))
        _open_more(menu, weights, share, behind, max(calls, count // 2), calls, is_open)
        grown = np.count_nonzero(is_open)
        if grown > _MOST_OPEN or (stalled and grown == count):
            break
        plan, prices = reallocate(menu, weights, market, share, plan, prices, behind, is_open)
        before = value
    return Outcome(plan, certificate, max(bound - value, 0.0))


def _tied(menu: Batch, share: Floats, calls: int) -> bool:
    """Whether far more options have a share than a linear program should get."""
    return int(np.count_nonzero(share)) - menu.size > 4 * calls


def _within_reach(market: Market) -> bool:
    return int(np.count_nonzero(market.supply)) <= _MOST_RESOURCES


def _first_guess(
    menu: Batch, weights: Floats, market: Market, gap: float, start: Prices | None, calls: int
) -> tuple[Prices, Floats]:
    """Prices from smoothing, and the shares that go with them."""
    prices = start or Prices(np.zeros(len(market.limits)), np.zeros(market.terms.size))
    smoother = Smoother(menu, weights, market)
    temperature = market.first_temperature
    if start:
        dearest = float((np.abs(market.cost(start)) * market.unit).max(initial=0.0))
        temperature = max(market.typical_worth, dearest) / 30
    if not _within_reach(market):
        gap, calls = max(gap, 1e-4), 0
    if len(menu.reward) - menu.size > calls:
        prices, temperature = smoother.cool(prices, temperature, gap / 4, calls)
    smoother.respond(market.cost(prices), temperature)
    if _tied(menu, smoother.share, calls):
        prices, response = smoother.settle(prices, temperature, gap / 4, 200)
        if not _within_reach(market):
            return _aim_inside(smoother, prices, temperature, response.use)
    return prices, smoother.share


def _aim_inside(
    smoother: Smoother, prices: Prices, temperature: float, use: Floats
) -> tuple[Prices, Floats]:
    """Smoothing ends a little to either side of a bound, so narrow the ranges that it misses."""
    market, row = smoother.market, smoother.market.terms.row
    room = np.where(market.terms.row_kind == RANGE, (row["high"] - row["low"]) / 2, 0.0)
    margin = np.zeros(len(row))
    for _ in range(3):
        miss = np.abs(market.terms.violation(market.spent + use))
        if not ((miss > 0) & (np.abs(prices.row) < market.price_cap)).any():
            break
        margin = np.minimum(margin + 2 * miss + 1e-4 * market.row_unit * market.weight_unit, room)
        narrow = dataclasses.replace(market, terms=market.terms.widened(-margin))
        smoother = Smoother(smoother.menu, smoother.weights, narrow)
        prices, response = smoother.settle(prices, temperature, 0.0, 60)
        use = response.use
    return prices, smoother.share


def _open_more(
    menu: Batch,
    weights: Floats,
    share: Floats,
    behind: Floats,
    regrets: int,
    calls: int,
    is_open: Flags,
) -> None:
    """Open the options that are regretted most, those that are least behind, and their betters."""
    firsts = menu.option_start[:-1]
    regret = by_option(menu, weights) * share * behind
    leading = np.flatnonzero(behind == 0)
    leader = leading[np.searchsorted(leading, firsts)]
    distance = behind.copy()
    distance[leader] = math.inf
    regret[is_open & by_option(menu, is_open[leader])] = 0.0
    regretted, close = _least(-regret, regrets), _least(distance, calls)
    chosen = np.concatenate([regretted[regret[regretted] > 0], close[distance[close] < math.inf]])
    is_open[chosen] = True
    is_open[leader[np.searchsorted(menu.option_start, chosen, side="right") - 1]] = True


def _least(values: Floats, count: int) -> Ints:
    return np.argpartition(values, count)[:count] if count < len(values) else np.arange(len(values))
