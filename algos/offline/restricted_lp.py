"""Improve a fractional solution by a linear program over some of its options.

The open options of a request share out again what they hold together, and all others keep their
shares. One open option of each request is its base, and a column moves weight from the base to
another. Most near ties are between two options and so need no row, only a bound.
"""

import numpy as np

from shadowprice.algos.base.arrays import Flags, Floats, Ints, sums
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.objectives.highs import LinearProgram
from shadowprice.algos.objectives.piecewise_linear import FIXED, Focus, add_terms
from shadowprice.algos.offline.instance import Instance, Prices, Primal
from shadowprice.algos.offline.pricing import earnings, fit


def primal_of(batch: Batch, weights: Floats, instance: Instance, share: Floats) -> Primal:
    """Cut the shares down to the budgets, and add them up."""
    use = np.zeros(len(instance.budgets))
    fit(batch, weights, instance.budgets, share, use)
    return instance.primal(*earnings(batch, weights, share), use)


def reallocate(
    batch: Batch,
    weights: Floats,
    instance: Instance,
    share: Floats,
    primal: Primal,
    prices: Prices,
    reduced_cost: Floats,
    is_open: Flags,
) -> tuple[Primal, Prices]:
    """Change `share`, whose totals are `primal`, to the best that the open options allow."""
    options = np.flatnonzero(is_open)
    request = np.searchsorted(batch.option_start, options, side="right") - 1
    order = np.lexsort((reduced_cost[options], request))
    options = options[order]
    request = request[order]
    requests, first, group = np.unique(request, return_index=True, return_inverse=True)
    held = sums(group, share[options], len(requests))
    is_move = np.ones(len(options), bool)
    is_move[first] = False
    target = options[is_move]
    mover = group[is_move]
    base = options[first][mover]
    weight = weights[requests][mover]

    size = instance.weight_scale
    charges = (instance.price_cap * instance.row_scale)[instance.terms.row["hard"]]
    # HiGHS fails on gains of much more than 1e8 units.
    value_scale = max(instance.typical_value, 1e-8 * charges.max(initial=instance.refusal))
    program = LinearProgram(value_scale * size)
    gain = batch.reward[target] - batch.reward[base]
    nothing = batch.option_start[requests][mover]
    gain += instance.refusal * ((base == nothing).astype(float) - (target == nothing))
    moves = program.columns(gain, 0.0, weight * held[mover], size)
    crowded = np.bincount(mover, minlength=len(requests)) > 1
    request_rows = np.zeros(len(requests), np.int64)
    request_rows[crowded] = program.inequalities((weights[requests] * held)[crowded], size)
    program.enter(request_rows[mover][crowded[mover]], moves[crowded[mover]], 1.0)

    move, resource, amount = _differences(batch, target, base)
    moved_already = sums(resource, amount * (weight * share[target])[move], len(primal.use))
    offered = np.flatnonzero(instance.supply)
    budgets = instance.budgets[offered]
    scale = instance.scale[offered] * size
    scale = np.where(budgets > 0, np.clip(budgets, 1e-4 * scale, scale), scale)
    use = np.full(len(primal.use), FIXED)
    use[offered] = program.columns(0.0, 0.0, budgets, scale)
    totals = (moved_already - primal.use)[offered]
    costs = instance.cost(prices)[offered]
    use_rows = program.equations(totals, scale, costs)
    program.enter(use_rows[np.searchsorted(offered, resource)], moves[move], amount)
    program.enter(use_rows, use[offered], -1.0)

    terms = instance.terms
    (low, high) = instance.box()
    point = terms.lift(instance.spent + primal.use) - primal.miss
    focus = Focus(point, instance.wanted(prices), high - low)
    links = add_terms(
        program,
        terms,
        use,
        instance.spent,
        focus,
        prices.row,
        instance.row_scale * size,
        instance.price_cap,
    )
    solution, duals = program.solve()

    share[target] = solution[moves] / weight
    share[options[first]] = np.maximum(held - sums(mover, share[target], len(requests)), 0.0)
    row_prices = duals[links.rows]
    limit_prices = np.zeros(len(use))
    limit_prices[offered] = duals[use_rows] - terms.costs(row_prices, len(use))[offered]
    limit_prices[offered[solution[use[offered]] < budgets - 1e-6 * scale]] = 0.0
    better = primal_of(batch, weights, instance, share)._replace(miss=links.miss(solution))
    return better, instance.admissible(Prices(limit_prices, row_prices))


def _differences(batch: Batch, target: Ints, base: Ints) -> tuple[Ints, Ints, Floats]:
    """The move, resource and amount of each change in use from a base to a target."""
    options = np.concatenate([target, base])
    counts = batch.use_start[options + 1] - batch.use_start[options]
    uses = batch.uses_of(options)
    sign = np.repeat(np.repeat([1.0, -1.0], len(target)), counts)
    move = np.repeat(np.tile(np.arange(len(target)), 2), counts)
    return move, batch.resource[uses].astype(np.int64), sign * batch.amount[uses]
