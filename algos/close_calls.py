"""Improve a fractional solution by a linear program over some of its options.

The open options of a request share out again what they hold together, and all others keep their
shares. One open option of each request is its base, and a column moves weight from the base to
another. Most close calls are between two options and so need no row, only a bound.
"""

import numpy as np

from shadowprice.algos.arrays import Flags, Floats, Ints
from shadowprice.algos.batch import Batch
from shadowprice.algos.chords import FIXED, Focus, add_terms
from shadowprice.algos.highs import LinearProgram
from shadowprice.algos.market import Market, Plan, Prices
from shadowprice.algos.menus import earnings, fit
from shadowprice.algos.terms import sums


def tally(menu: Batch, weights: Floats, market: Market, share: Floats) -> Plan:
    """Cut the shares down to the limits, and add them up."""
    use = np.zeros(len(market.limits))
    fit(menu, weights, market.limits, share, use)
    return market.plan(*earnings(menu, weights, share), use)


def reallocate(
    menu: Batch,
    weights: Floats,
    market: Market,
    share: Floats,
    plan: Plan,
    prices: Prices,
    behind: Floats,
    is_open: Flags,
) -> tuple[Plan, Prices]:
    """Change `share`, whose totals are `plan`, to the best that the open options allow."""
    options = np.flatnonzero(is_open)
    request = np.searchsorted(menu.option_start, options, side="right") - 1
    order = np.lexsort((behind[options], request))
    options, request = options[order], request[order]
    requests, first, group = np.unique(request, return_index=True, return_inverse=True)
    held = sums(group, share[options], len(requests))
    is_move = np.ones(len(options), bool)
    is_move[first] = False
    target, mover = options[is_move], group[is_move]
    base, weight = options[first][mover], weights[requests][mover]

    size = market.weight_unit
    charges = (market.price_cap * market.row_unit)[market.terms.row["hard"]]
    # HiGHS fails on gains of much more than 1e8 units.
    value_unit = max(market.typical_worth, 1e-8 * charges.max(initial=market.refusal))
    program = LinearProgram(value_unit * size)
    gain = menu.reward[target] - menu.reward[base]
    nothing = menu.option_start[requests][mover]
    gain += market.refusal * ((base == nothing).astype(float) - (target == nothing))
    moves = program.columns(gain, 0.0, weight * held[mover], size)
    crowded = np.bincount(mover, minlength=len(requests)) > 1
    request_rows = np.zeros(len(requests), np.int64)
    request_rows[crowded] = program.limits((weights[requests] * held)[crowded], size)
    program.enter(request_rows[mover][crowded[mover]], moves[crowded[mover]], 1.0)

    move, resource, amount = _differences(menu, target, base)
    moved_already = sums(resource, amount * (weight * share[target])[move], len(plan.use))
    offered = np.flatnonzero(market.supply)
    limits, unit = market.limits[offered], market.unit[offered] * size
    unit = np.where(limits > 0, np.clip(limits, 1e-4 * unit, unit), unit)
    use = np.full(len(plan.use), FIXED)
    use[offered] = program.columns(0.0, 0.0, limits, unit)
    totals, costs = (moved_already - plan.use)[offered], market.cost(prices)[offered]
    use_rows = program.equations(totals, unit, costs)
    program.enter(use_rows[np.searchsorted(offered, resource)], moves[move], amount)
    program.enter(use_rows, use[offered], -1.0)

    terms, (low, high) = market.terms, market.box()
    point = terms.lift(market.spent + plan.use) - plan.miss
    focus = Focus(point, market.wanted(prices), high - low)
    links = add_terms(
        program,
        terms,
        use,
        market.spent,
        focus,
        prices.row,
        market.row_unit * size,
        market.price_cap,
    )
    solution, duals = program.solve()

    share[target] = solution[moves] / weight
    share[options[first]] = np.maximum(held - sums(mover, share[target], len(requests)), 0.0)
    row_prices = duals[links.rows]
    limit_prices = np.zeros(len(use))
    limit_prices[offered] = duals[use_rows] - terms.costs(row_prices, len(use))[offered]
    limit_prices[offered[solution[use[offered]] < limits - 1e-6 * unit]] = 0.0
    better = tally(menu, weights, market, share)._replace(miss=links.miss(solution))
    return better, market.admissible(Prices(limit_prices, row_prices))


def _differences(menu: Batch, target: Ints, base: Ints) -> tuple[Ints, Ints, Floats]:
    """The move, resource and amount of each change in use from a base to a target."""
    options = np.concatenate([target, base])
    counts = menu.use_start[options + 1] - menu.use_start[options]
    uses = menu.uses_of(options)
    sign = np.repeat(np.repeat([1.0, -1.0], len(target)), counts)
    move = np.repeat(np.tile(np.arange(len(target)), 2), counts)
    return move, menu.resource[uses].astype(np.int64), sign * menu.amount[uses]
