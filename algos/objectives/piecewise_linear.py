"""The terms as rows and columns of a linear program.

Ranges, linear penalties and minima are exact. A curve is replaced by its chords, and so is each
square in a ball's Σ (z + offset)² <= radius². Chords lie on the safe side of a curve, so what the
program finds is feasible and worth at least what it says. They are short near the present point
and grow geometrically, so solving again from the new point closes in on the optimum.
"""

import math
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Flags, Floats, Ints, sums
from shadowprice.algos.objectives.highs import LinearProgram
from shadowprice.algos.objectives.terms import (
    BALL,
    LOG,
    MINIMUM,
    PENALTY,
    POWER,
    RANGE,
    Terms,
    row_values,
)

FIXED = -1
_KNOTS_IN_ALL = 10_000
_KNOTS_A_SIDE = (8, 48)


class Focus(NamedTuple):
    """Where each row's chords are needed."""

    point: Floats  # the present z, moved into the set
    wanted: Floats  # the best response to the present prices
    reach: Floats  # how far z can move


class Links(NamedTuple):
    """Where the terms' rows are in the program, and the columns by which hard rows miss."""

    rows: Ints
    hard: Ints
    over: Ints
    under: Ints

    def miss(self, solution: Floats) -> Floats:
        """How far each row is from a point of the set."""
        return sums(self.hard, solution[self.over] - solution[self.under], len(self.rows))


def add_terms(
    program: LinearProgram,
    terms: Terms,
    use: Ints,
    spent: Floats,
    focus: Focus,
    row_prices: Floats,
    row_scale: Floats,
    price_cap: Floats,
) -> Links:
    """Add the terms of `spent` plus each resource's column in `use`, if that is not FIXED.

    A hard row may miss at its `price_cap`.
    """
    if not terms.size:
        return Links(*[np.zeros(0, np.int64)] * 4)
    row = terms.row
    kind = terms.row_kind
    curved = np.isin(kind, (BALL, LOG, POWER)) | (row["quadratic"] > 0)
    origin = np.where(curved, focus.point, np.where(kind == MINIMUM, -row["offset"], 0.0))
    links = program.equations(origin - terms.lift(spent), row_scale, row_prices)
    columns = use[terms.row_resource]
    varies = columns != FIXED
    program.enter(links[terms.entry_row[varies]], columns[varies], terms.row_weight[varies])

    def rays(at: Flags, cost: Floats, sign: float) -> Ints:
        columns = program.columns(-cost[at], 0.0, math.inf, row_scale[at])
        program.enter(links[at], columns, -sign)
        return columns

    linear = (kind == PENALTY) & ~curved
    at = linear | (kind == RANGE)
    within = program.columns(0.0, row["low"][at], row["high"][at], row_scale[at])
    program.enter(links[at], within, -1.0)
    rays(linear & np.isfinite(row["high"]), row["weight"], 1.0)
    rays(linear & np.isfinite(row["low"]), row["weight"], -1.0)

    at = kind == MINIMUM
    firsts, block = _blocks(terms, np.flatnonzero(at))
    level_unit = terms.block_max(row_scale)[firsts]
    levels = program.columns(row["weight"][firsts], -math.inf, math.inf, level_unit)
    program.enter(links[at], levels[block], -1.0)
    rays(at, np.zeros(terms.size), 1.0)

    if curved.any():
        _add_chords(program, terms, np.flatnonzero(curved), links, focus, row_scale)
    hard = row["hard"]
    over = rays(hard, price_cap, 1.0)
    under = rays(hard, price_cap, -1.0)
    return Links(links, np.flatnonzero(hard), over, under)


def _blocks(terms: Terms, rows: Ints) -> tuple[Ints, Ints]:
    """The first row of each block among these rows, and which of those blocks each row is in."""
    blocks, position = np.unique(terms.row["block"][rows], return_inverse=True)
    return terms.block_start[blocks], position


def _add_chords(
    program: LinearProgram, terms: Terms, rows: Ints, links: Ints, focus: Focus, row_scale: Floats
) -> None:
    row = terms.row[rows]
    kind = terms.row_kind[rows]
    point = focus.point[rows]
    knots = _knots(terms, rows, focus, row_scale[rows])
    widths = np.diff(knots, axis=0)
    chord, owner = np.nonzero(widths > 0)
    left = knots[chord, owner]
    right = knots[chord + 1, owner]
    width = widths[chord, owner]
    slope = np.diff(row_values(kind, row, knots), axis=0)[chord, owner] / width
    # Between very close knots the difference of two values is mostly rounding.
    short = width < 1e-7 * (np.abs(left) + row_scale[rows][owner])
    slope[short] = _tangents(terms, rows[owner[short]], (left + right)[short] / 2)
    ahead = left >= point[owner]
    columns = program.columns(
        slope, np.where(ahead, 0.0, -width), np.where(ahead, width, 0.0), row_scale[rows][owner]
    )
    program.enter(links[rows][owner], columns, -1.0)

    round_ = kind == BALL
    firsts, block = _blocks(terms, rows[round_])
    radius = terms.row["radius"][firsts]
    taken = sums(block, (point + row["offset"])[round_] ** 2, len(firsts))
    scale = radius * np.minimum(radius, terms.block_max(row_scale)[firsts])
    ball_of = np.zeros(len(rows), np.int64)
    ball_of[round_] = program.inequalities(np.maximum(radius**2 - taken, 0.0), scale)[block]
    at = round_[owner]
    program.enter(ball_of[owner[at]], columns[at], (left + right + 2 * row["offset"][owner])[at])


def _tangents(terms: Terms, rows: Ints, z: Floats) -> Floats:
    row = terms.row[rows]
    kind = terms.row_kind[rows]
    back = np.clip(z, row["low"], row["high"]) - z
    result: Floats = row["weight"] * np.sign(back) + 2 * row["quadratic"] * back
    at = kind == LOG
    result[at] = row["weight"][at] / (row["scale"] + z)[at]
    at = kind == POWER
    result[at] = (row["weight"] * row["exponent"])[at] * z[at] ** (row["exponent"][at] - 1)
    return result


def _knots(terms: Terms, rows: Ints, focus: Focus, scale: Floats) -> Floats:
    """The ends of the chords, rising down each column, with a column for each row."""
    row = terms.row[rows]
    kind = terms.row_kind[rows]
    point = focus.point[rows]
    wanted = focus.wanted[rows]
    reach = np.where(kind == BALL, 2 * row["radius"], focus.reach[rows] + scale)
    size = np.minimum(np.abs(point) + scale, reach)
    shortest = np.clip(np.abs(wanted - point) / 100, 1e-7 * size, 1e-4 * size)
    count = int(np.clip(_KNOTS_IN_ALL // len(rows), *_KNOTS_A_SIDE))
    steps = np.geomspace(shortest, reach, count)
    knots = np.vstack([point - steps, point, point + steps, wanted, row["low"], row["high"]])
    least = np.where(np.isin(kind, (LOG, POWER)), np.maximum(point - reach, 0.0), point - reach)
    return np.sort(np.clip(knots, least, point + reach), axis=0)
