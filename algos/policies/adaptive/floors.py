"""What a floor is worth: the price below zero that a resource may reach in order to meet it."""

import math

from shadowprice.algos.base.arrays import Record, Records
from shadowprice.algos.base.jit import either, inline
from shadowprice.algos.core.policy import records, require_end
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.policies.adaptive.state import Floor

_HARD_STAKES = 10.0  # requests' stakes to pay for a use before any of a hard limit is given up
HARD_RISE = 10.0  # times that, by the time that all of it is


def floors_of(problem: ProblemSpec) -> Records:
    """Each resource's `Floor`, or one blank in a job that has none."""
    floors = records(len(problem.resources) if problem.floors else 1, *Floor.__annotations__)
    floored = problem.terms.row_resource[: problem.floors]
    for row, at in zip(problem.terms.row, floored, strict=False):
        if math.isinf(problem.resources[at].end):
            require_end(problem, f"the floor of {problem.names[at]!r}")
        floors[at] = row["low"], math.inf if row["hard"] else row["weight"], row["quadratic"]
    return floors


@either
def hard_price(stake: float, size: Record) -> Record:
    """What a unit toward a hard limit is worth, before any of the limit is given up."""
    return _HARD_STAKES * (stake or 1.0) / size


@inline
def subsidies(floor: Floor, stake: float, size: float) -> tuple[float, float]:
    """What the first unit of a shortfall costs, and the last. Between them it rises evenly.

    Hard floors rise alike, so that those which compete fall short by the same share.
    """
    if math.isinf(floor.penalty):
        first = hard_price(stake, size)
        return first, HARD_RISE * first
    return floor.penalty, floor.penalty + 2 * floor.quadratic * floor.amount


@inline
def goal_at(floor: Floor, price: float, stake: float, size: float) -> float:
    """The part of a floor that is worth delivering at this price."""
    first, last = subsidies(floor, stake, size)
    if first < -price < last:
        return floor.amount * (last + price) / (last - first)
    return floor.amount
