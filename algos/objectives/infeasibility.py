"""Find constraints that no spend between zero and the budgets can meet, whatever the requests."""

import math

import numpy as np

from shadowprice.algos.base.arrays import Flags, Floats, Ints
from shadowprice.algos.objectives.highs import LinearProgram
from shadowprice.algos.objectives.piecewise_linear import Focus, add_terms
from shadowprice.algos.objectives.terms import BALL, RANGE, Terms

_ROUNDS = 40
_TOLERANCE = 1e-6


def contradiction(terms: Terms, budgets: Floats) -> Ints:
    """The rows that contradict each other or the budgets. There are none if the set has a point."""
    row = terms.row
    entry_row = terms.entry_row
    ranges = terms.row_kind == RANGE
    low, high = terms.box(np.zeros(len(budgets)), budgets)
    alone = ranges & (_above(row["low"], high) | _above(low, row["high"]))
    if alone.any():
        return np.flatnonzero(alone)[:1]

    # Rows on one resource only narrow its interval, which needs no solver however many they are.
    single = ranges & (np.diff(terms.row_start) == 1)
    rows = np.flatnonzero(single)
    entries = single[entry_row]
    resource = terms.row_resource[entries]
    ends = np.sort(np.stack([row["low"], row["high"]])[:, rows] / terms.row_weight[entries], axis=0)
    least = np.zeros(len(budgets))
    most = budgets.copy()
    np.maximum.at(least, resource, ends[0])
    np.minimum.at(most, resource, ends[1])
    from_below = ends[0] == least[resource]
    from_above = ends[1] == most[resource]
    if len(empty := np.flatnonzero(_above(least, most))):
        return np.extract((resource == empty[0]) & (from_below | from_above), rows)

    coupled = row["hard"] & ~single
    if not terms.violation(least)[coupled].any():
        return np.zeros(0, np.int64)
    rest = terms.select(coupled)
    prices = _least_miss(rest, least, np.maximum(least, most))
    push = rest.costs(prices, len(budgets))
    push[np.abs(push) <= _TOLERANCE * rest.unsigned().costs(np.abs(prices), len(budgets))] = 0.0
    pressed = (from_below & (push[resource] > 0)) | (from_above & (push[resource] < 0))
    return np.sort(np.concatenate([np.flatnonzero(coupled)[prices != 0], rows[pressed]]))


def _above(left: Floats, right: Floats) -> Flags:
    return (left > right) & ~np.isclose(left, right, rtol=1e-12, atol=0)


def _least_miss(terms: Terms, least: Floats, most: Floats) -> Floats:
    """The rows' prices where the set is missed by least, or zeros if it can be met."""
    row = terms.row
    nothing = np.zeros(terms.size)
    scale = _resource_scales(terms, least, most)
    row_scale = np.zeros(terms.size)
    np.maximum.at(row_scale, terms.entry_row, np.abs(terms.row_weight) * scale[terms.row_resource])
    row_scale = terms.block_max(np.where(row_scale > 0, row_scale, 1.0))
    point = -row["offset"]
    missed = math.inf
    for _ in range(_ROUNDS):
        program = LinearProgram(1.0)
        spend = program.columns(0.0, least, most, scale)
        focus = Focus(point, point, nothing)
        links = add_terms(
            program, terms, spend, np.zeros(len(scale)), focus, nothing, row_scale, 1 / row_scale
        )
        solution, prices = program.solve()
        miss = links.miss(solution)
        before = missed
        missed = float(np.abs(miss / row_scale).sum())
        if missed <= _TOLERANCE:
            return nothing
        if BALL not in terms.block_kind or missed > before * (1 - 1e-4):
            break
        point = terms.lift(solution[spend]) - miss
    return np.where(np.abs(prices[links.rows]) * row_scale > 1e-9, prices[links.rows], 0.0)


def _resource_scales(terms: Terms, least: Floats, most: Floats) -> Floats:
    """The smallest spend of each resource that a bound speaks of, or 1 if none does."""
    row = terms.row[terms.entry_row]
    scale = np.where(least > 0, least, np.where(most > 0, most, math.inf))
    for key in ("low", "high", "radius"):
        size = np.abs(row[key] / terms.row_weight)
        np.minimum.at(scale, terms.row_resource, np.where(size > 0, size, math.inf))
    return np.where(np.isfinite(scale), scale, 1.0)
