"""A problem in the paper's terms: vectors of the unit cube, whose mean is to lie in a set.

There is an axis for each resource and for each row of the terms. Its `largest` is the largest
amount offered so far, or for a row the most that such an amount moves it. Totals become means over
the run, which is the requests from the start, or from the latest edit, to the horizon.
"""

import math
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints, Records
from shadowprice.algos.base.jit import inline, kernel
from shadowprice.algos.objectives.oracles import slopes
from shadowprice.algos.objectives.terms import BALL, LOG, MINIMUM, PENALTY, POWER, Terms
from shadowprice.algos.policies.paper import learners
from shadowprice.algos.policies.paper.learners import STRONG, grown_norm

# What the latest requests did with a resource: the largest amount and reward, and the total taken.
STATISTICS = ("offered", "richest", "used")
FIELDS = (
    "price",  # of a resource, with what its rows add
    *STATISTICS,
    "largest",
    "base",  # the total when the run began
    "low",  # the totals that the run can end with
    "high",
    "sampled",  # the price in the sample program
    *learners.AXIS_FIELDS,
)

# Concave returns are steepest at zero, where no good run ends. Their slope is taken to stop rising
# below this part of an even share.
_LEAST_SHARE = 0.25


class Space(NamedTuple):
    """The axes: first the resources, then the rows."""

    axes: Records
    bounds: Ints  # the axes of the set S: finite budgets and hard rows
    aims: Ints  # the axes of the objective f
    budgets: Floats
    terms: Terms
    scratch: Floats


def space_of(budgets: Floats, terms: Terms) -> Space:
    """Axes on which no request has been seen."""
    axes = np.zeros(len(budgets) + terms.size, [(name, "f8") for name in FIELDS])
    hard = terms.row["hard"]
    bounds = np.flatnonzero(np.concatenate([np.isfinite(budgets), hard]))
    aims = len(budgets) + np.flatnonzero(~hard)
    return Space(axes, bounds, aims, budgets, terms, np.zeros((4, terms.size)))


@kernel
def measure(space: Space, run: float, smoothness: float) -> None:
    """Work out each axis's unit, its reach in `run` requests, and the signs of its price."""
    axes = space.axes
    terms = space.terms
    size = len(space.budgets)
    for j in range(size):
        axis = axes[j]
        axis.low = axis.base
        axis.high = max(min(space.budgets[j], axis.base + run * axis.largest), axis.base)
        axis.least = 0.0
        axis.most = math.inf
        axis.smoothness = smoothness
    for r in range(len(terms.row)):
        axis = axes[size + r]
        row = terms.row[r]
        axis.largest = axis.base = axis.low = axis.high = 0.0
        for entry in range(terms.row_start[r], terms.row_start[r + 1]):
            part = axes[terms.row_resource[entry]]
            weight = terms.row_weight[entry]
            axis.largest = max(axis.largest, abs(weight) * part.largest)
            axis.base += weight * part.base
            axis.low += min(weight * part.low, weight * part.high)
            axis.high += max(weight * part.low, weight * part.high)
        kind = terms.block_kind[row.block]
        rising = kind in (LOG, POWER, MINIMUM)
        axis.least = -math.inf if kind == BALL or rising or row.low > -math.inf else 0.0
        axis.most = math.inf if kind == BALL or row.high < math.inf else 0.0
        axis.smoothness = smoothness


@kernel
def steepness(space: Space, run: float, learner: int, given: float) -> float:
    """L, unless it is given: the largest norm of the objective's gradient within reach.

    For the strong learner, also hold each axis to its row's slopes, and give it their β.
    """
    terms = space.terms
    size = len(space.budgets)
    start = space.scratch[0]
    end = space.scratch[1]
    first = space.scratch[2]
    last = space.scratch[3]
    for r in range(len(terms.row)):
        axis = space.axes[size + r]
        start[r] = axis.low
        end[r] = axis.high
        if terms.block_kind[terms.row[r].block] in (LOG, POWER):
            start[r] += _LEAST_SHARE * min(axis.high - axis.low, run * axis.largest / size)
    slopes(terms, start, first)
    slopes(terms, end, last)
    lipschitz = 0.0
    for block in range(len(terms.block_kind)):
        steepest = 0.0
        for r in range(terms.block_start[block], terms.block_start[block + 1]):
            slope = max(abs(first[r]), abs(last[r]))
            if terms.block_kind[block] == MINIMUM:
                slope = terms.row[r].weight
            steepest = max(steepest, slope * space.axes[size + r].largest)
        lipschitz = grown_norm(learner, lipschitz, steepest)
    lipschitz = given or lipschitz
    if learner == STRONG and lipschitz > 0:
        for j in space.aims:
            axis = space.axes[j]
            r = j - size
            scale = axis.largest / lipschitz
            axis.least = -first[r] * scale
            axis.most = -last[r] * scale
            axis.smoothness = _curvature(terms, r, start[r], first[r]) * scale * axis.largest * run
    return lipschitz


@inline
def _curvature(terms: Terms, r: int, z: float, slope: float) -> float:
    row = terms.row[r]
    if terms.block_kind[row.block] == PENALTY:
        return float(2 * row.quadratic)
    if terms.block_kind[row.block] == LOG:
        return float(slope / (row.scale + z))
    return float(slope * (1 - row.exponent) / max(z, row.scale))
