"""The best that any policy could have done with a whole log, with a certificate.

A log that fits in memory is read once and solved as one program. A longer one is read a few times.
The first pass draws a sample, which gives prices. Each later pass shares every request among its
options by softmax at those prices, which gives a feasible solution and a bound, and draws a sample
of the close calls. That sample, corrected by the pass's exact use, gives the next prices. Among
many resources the first prices are rough, and some of the passes go to `clearing` instead.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from shadowprice.algos.arrays import Floats
from shadowprice.algos.batch import Batch
from shadowprice.algos.clearing import clear, worth_clearing
from shadowprice.algos.market import Market, Plan, Prices, supply_of, survey
from shadowprice.algos.menus import (
    BAND,
    by_option,
    earnings,
    fit,
    margins,
    menu_of,
    merged,
    ranked,
    soften,
)
from shadowprice.algos.program import Outcome, conclude, optimise, solve_menu
from shadowprice.algos.reservoir import Distinct, Reservoir
from shadowprice.algos.smoothing import COOLING, Correction, Response, Smoother
from shadowprice.algos.terms import Terms

Read = Callable[[], Iterable[Batch]]

CAPACITY = 3_000_000
_PASSES = 8
_PIECE = 250_000
# Cooling is of no use while the gap is this many times what sharing loses.
_UNSETTLED = 20


class Optimum(NamedTuple):
    """The optimum lies between `value` and `bound`."""

    value: float  # of a fractional solution that keeps the limits
    bound: float  # on the value of solutions that miss and refuse no more than that one
    gap: float  # their difference, as a part of their size
    prices: Floats
    row_prices: Floats
    spend: Floats
    feasible: bool  # that solution is in the set, and serves all who must choose


class _Sweep(NamedTuple):
    """What one pass finds."""

    plan: Plan
    bound: float  # on any charged value
    refusal: float  # the lowest charge for a refusal under which that bound holds
    response: Response  # this and the rest are from before the shares were cut to the limits
    reward: float
    unserved: float


def hindsight(
    read: Read,
    limits: Floats,
    terms: Terms,
    must_choose: bool,
    gap: float = 1e-4,
    capacity: int = CAPACITY,
) -> Optimum:
    """The fractional optimum, to within `gap` if nine passes are enough.

    `read` replays the log in pieces. At most `capacity` options and uses are held in memory.
    """
    nothing = np.zeros(len(limits))
    sample, weights, supply, complete = _first_pass(read, len(limits), capacity)
    market = survey(sample, weights, limits, terms, nothing, must_choose)
    market = dataclasses.replace(market, supply=supply, weight_unit=1.0)
    if complete:
        best = solve_menu(sample, weights, market, gap, None, np.zeros(terms.size, bool))
    else:
        # A sample's prices lose about resources / requests of the value, so it is cooled that far.
        loss = max(gap / 4, min(0.25 * np.count_nonzero(supply) / max(sample.size, 1), 0.1))
        live = market.on(market.live)
        start = Prices(nothing, np.zeros(live.terms.size))
        prices, temperature = Smoother(sample, weights, live).cool(
            start, live.first_temperature, loss, 0
        )
        rough, taken = worth_clearing(sample, live, temperature), 0
        del sample, weights
        if rough:
            prices, temperature, taken = clear(lambda: _menus(read), live, prices, temperature)
        idle = terms.value(nothing) - live.terms.value(nothing)
        outcome = _refine(read, live, prices, temperature, gap, capacity, idle, _PASSES - taken)
        best = conclude(market, outcome)
    reached = (best.bound - best.value) / market.magnitude(max(abs(best.value), abs(best.bound)))
    return Optimum(
        best.value, best.bound, reached, best.prices, best.row_prices, best.use, best.feasible
    )


def _first_pass(read: Read, resources: int, capacity: int) -> tuple[Batch, Floats, Floats, bool]:
    """A weighted sample, the log's supply, and whether the sample is the whole log."""
    reservoir, supply = Reservoir(capacity, seed=0), np.zeros(resources)
    distinct = Distinct(capacity // 8)
    for menu in _menus(read):
        ones = np.ones(menu.size)
        supply += supply_of(menu, ones, resources)
        reservoir.add(menu, ones)
        distinct.add(menu)
    whole = distinct.drain()
    sample, weights = whole or reservoir.drain()
    return sample, weights, supply, whole is not None or reservoir.threshold >= 1


def _refine(
    read: Read,
    market: Market,
    prices: Prices,
    temperature: float,
    gap: float,
    capacity: int,
    idle: float,
    passes: int,
) -> Outcome:
    """Pass over the log until the gap closes. `idle` is the value of the rows that cannot move."""
    plans: list[Plan] = []
    bounds: list[tuple[Prices, float, float]] = []
    trust = _Trust(market)
    for count in range(1, passes + 1):
        reservoir = Reservoir(capacity, seed=count)
        sweep = _sweep(read, market, prices, temperature, reservoir)
        plans.append(sweep.plan)
        bounds.append((prices, sweep.bound, sweep.refusal))
        result = _certify(market, plans, bounds)
        tolerance = gap * market.magnitude(market.value(result.plan) + idle)
        if result.gap <= tolerance and market.meets(result.plan):
            break
        sample, weights = reservoir.drain()
        cold = sweep.response.lost <= tolerance / 2
        if cold or count == passes:
            plans.extend(_polish(sample, market, sweep, prices, temperature, gap))
            result = _certify(market, plans, bounds)
            if result.gap <= tolerance or count == passes:
                break
        smoother, cost = Smoother(*merged(sample, weights), market), market.cost(prices)
        del sample, weights
        seen = smoother.respond(cost, temperature)
        correction = Correction(cost, sweep.response, seen, *trust.around(prices, temperature))
        open_gap = sweep.bound - market.charged_value(sweep.plan)
        if not cold and open_gap < _UNSETTLED * sweep.response.lost:
            temperature /= COOLING
        steps = int(np.clip(1e8 / max(len(smoother.share), 1), 60, 300))
        prices, _ = smoother.settle(prices, temperature, 1e-3, steps, correction)
        del smoother
    return result


class _Trust:
    """How far each price may move between passes.

    A sample of close calls speaks for a few temperatures around the prices. A price that has
    just moved far is given room to go on, or to come half of the way back.
    """

    def __init__(self, market: Market) -> None:
        self.unit = np.concatenate([market.unit, market.row_unit])
        self.previous: Floats | None = None

    def around(self, prices: Prices, temperature: float) -> tuple[Prices, Prices]:
        point, split = np.concatenate(prices), [len(prices.limit)]
        move = point - (point if self.previous is None else self.previous)
        self.previous, least = point, 3 * temperature / self.unit
        low = point - np.maximum(least, np.maximum(-3 * move, move / 2))
        high = point + np.maximum(least, np.maximum(3 * move, -move / 2))
        return Prices(*np.split(low, split)), Prices(*np.split(high, split))


def _menus(read: Read) -> Iterator[Batch]:
    """The log in pieces of bounded size, whatever the size of those that `read` gives."""
    for batch in read():
        entries = batch.size + int(np.ptp(batch.use_start[batch.option_start[[0, -1]]]))
        step = max(batch.size * _PIECE // max(entries, 1), 1)
        for begin in range(0, batch.size, step):
            yield menu_of(batch.slice(begin, min(begin + step, batch.size)))


def _sweep(
    read: Read, market: Market, prices: Prices, temperature: float, reservoir: Reservoir
) -> _Sweep:
    cost = market.cost(prices)
    use, kept, curvature = (np.zeros(len(cost)) for _ in range(3))
    shared, earned, kept_earned = np.zeros(3), np.zeros(2), np.zeros(2)
    surplus = refusal = 0.0
    for menu in _menus(read):
        ones, share = np.ones(menu.size), np.empty(len(menu.reward))
        best, behind = ranked(menu, cost, market.refusal)
        surplus += float(best.sum())
        refusal = max(refusal, -float(best.min()))
        shared += soften(menu, ones, behind, temperature, share, use, curvature)
        earned += earnings(menu, ones, share)
        fit(menu, ones, market.limits, share, kept)
        kept_earned += earnings(menu, ones, share)

        margin = margins(menu, behind)
        wanted = behind <= by_option(menu, margin) + BAND * temperature
        wanted[menu.option_start[:-1]] = True
        reservoir.add(menu, 1 / (1 + np.minimum(margin / temperature, 1e6)), wanted)
    plan = market.plan(float(kept_earned[0]), float(kept_earned[1]), kept)
    response = Response(surplus, use, curvature, shared[0], shared[1], int(shared[2]))
    return _Sweep(plan, market.bound(prices, surplus), refusal, response, *earned.tolist())


def _polish(
    sample: Batch, market: Market, sweep: _Sweep, prices: Prices, temperature: float, gap: float
) -> list[Plan]:
    """The best plan that changes only the sampled requests, if the others leave room for one."""
    ones = np.ones(sample.size)
    smoother = Smoother(sample, ones, market)
    use = sweep.response.use
    others = np.maximum(use - smoother.respond(market.cost(prices), temperature).use, 0.0)
    if (others > market.limits + 1e-12 * use).any():
        return []
    others = np.minimum(others, market.limits)
    reward, unserved = earnings(sample, ones, smoother.share)
    del smoother
    supply = supply_of(sample, ones, len(others))
    rest = dataclasses.replace(market, limits=market.limits - others, spent=others, supply=supply)
    plan = optimise(sample, ones, rest, gap / 4, prices).plan
    reward, unserved = (
        sweep.reward - reward + plan.reward,
        sweep.unserved - unserved + plan.unserved,
    )
    return [Plan(reward, unserved, np.minimum(others + plan.use, market.limits), plan.miss)]


def _certify(
    market: Market, plans: list[Plan], bounds: list[tuple[Prices, float, float]]
) -> Outcome:
    """The best plan with the lowest bound, which allows for what that plan misses and refuses."""
    plan = max(plans, key=lambda plan: (market.meets(plan), market.charged_value(plan)))
    value, bound, prices = market.value(plan), math.inf, bounds[0][0]
    for these, charged, refusal in bounds:
        allowed = charged + float(np.abs(these.row) @ np.abs(plan.miss)) + refusal * plan.unserved
        if allowed < bound:
            bound, prices = max(allowed, value), these
    return Outcome(plan, prices, bound - value)
