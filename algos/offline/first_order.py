"""The prices of a program of any size, by accelerated proximal gradient steps on its smoothed dual.

Each price has a step size of its own, from the diagonal of the Hessian, and a trust region. Steps
gather Nesterov's momentum. The descent starts from the last prices, and stops once what is left of
its error is small beside the sample's own noise.
"""

from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.base.jit import inline, kernel
from shadowprice.algos.offline.program import Limits, Program
from shadowprice.algos.offline.response import Response, blank_response, respond, smoothing

_TOLERANCE = 0.05  # of the standard deviation that sampling gives a limit's use
_FIRST_RADIUS = 0.2  # of a price's scale: how far a step may take it
_GROWTH = 1.5  # of that radius while it holds a price back
_SHRINKAGE = 0.5  # and when the price turns


class _Iterate(NamedTuple):
    """By limit."""

    prices: Floats
    point: Floats  # where the next gradient is taken: the prices, carried on by their momentum
    tried: Floats  # where the latest one was taken
    moved: Floats  # the result of the latest step
    gradient: Floats  # the excess use that drove it
    radius: Floats  # of the trust region; zero for a limit that nothing uses


class Descent(NamedTuple):
    """By limit. A floor's price is below zero."""

    prices: Floats
    tried: Floats  # the prices of the last pass, which came one step before those
    use: Floats  # in that pass


def first_order_prices(program: Program, start: Floats, passes: int) -> Descent:
    """The prices after at most so many passes."""
    temperatures, scales = smoothing(program, start)
    start = np.where(scales > 0, start, 0.0)
    point, tried, moved = np.tile(start, (3, 1))
    iterate = _Iterate(start, point, tried, moved, 0 * start, _FIRST_RADIUS * scales)
    response = blank_response(program)
    _descend(program, temperatures, response, iterate, passes)
    return Descent(iterate.prices, iterate.tried, response.use)


@kernel
def _descend(
    program: Program, temperatures: Floats, response: Response, iterate: _Iterate, passes: int
) -> None:
    streak = 0
    for _ in range(passes):
        respond(program, iterate.point, temperatures, response)
        error = 0.0
        uphill = 0.0
        priced = 0
        for limit in range(len(iterate.prices)):
            if iterate.radius[limit] > 0:
                _step(program.limits, response, iterate, limit)
                gradient = iterate.gradient[limit]
                error += _squared_error(gradient, response.variance[limit])
                uphill += gradient * (iterate.prices[limit] - iterate.moved[limit])
                priced += iterate.moved[limit] != 0
        # Momentum starts again whenever it has carried the prices uphill.
        streak = 0 if uphill > 0 else streak + 1
        _carry(iterate, streak / (streak + 3))
        if error <= _TOLERANCE**2 * priced:
            break


@inline
def _carry(iterate: _Iterate, momentum: float) -> None:
    """Nesterov's extrapolation, which takes no price across zero."""
    for limit, moved in enumerate(iterate.moved):
        point = moved + momentum * (moved - iterate.prices[limit])
        iterate.tried[limit] = iterate.point[limit]
        iterate.point[limit] = point if point * moved > 0 else 0.0
        iterate.prices[limit] = moved


@inline
def _squared_error(gradient: float, variance: float) -> float:
    """A gradient in standard deviations, squared. Where nothing is used at all, it counts as 1."""
    if variance > 0:
        return gradient**2 / variance
    return 1.0 if gradient else 0.0


@inline
def _step(limits: Limits, response: Response, iterate: _Iterate, limit: int) -> None:
    """Newton's step on one price, damped so that it stays within its trust region."""
    price = iterate.point[limit]
    use = response.use[limit]
    excess = _excess(limits, limit, price, use)
    stiffness = response.curvature[limit] + abs(excess) / iterate.radius[limit]
    moved = _proximal(limits, limit, price, use, stiffness) if excess else price
    gradient = stiffness * (moved - price)
    # As in resilient propagation, the region shrinks on a turn and grows if it held the step back.
    if gradient * iterate.gradient[limit] < 0:
        iterate.radius[limit] *= _SHRINKAGE
    elif abs(moved - price) > iterate.radius[limit] / 2:
        iterate.radius[limit] *= _GROWTH
    iterate.moved[limit] = moved
    iterate.gradient[limit] = gradient


@inline
def _excess(limits: Limits, limit: int, price: float, use: float) -> float:
    """Use, less what the limit asks for at this price."""
    if price > 0 or (price == 0 and use > limits.most[limit]):
        return float(use - limits.most[limit])
    if price < 0 or use < limits.least[limit]:
        return float(use - limits.least[limit])
    return 0.0


@inline
def _proximal(limits: Limits, limit: int, price: float, use: float, stiffness: float) -> float:
    """The price q that solves stiffness · (q − price) = use − what the limit asks for at q."""
    moved = price + (use - limits.most[limit]) / stiffness
    if moved > 0:
        return float(min(moved, limits.dearest[limit]))
    moved = price + (use - limits.least[limit]) / stiffness
    if moved >= 0 or limits.least[limit] <= 0:
        return 0.0
    penalty = limits.penalty[limit]
    if moved >= -penalty:
        return float(moved)
    # Past its penalty, a floor asks for less as its price falls.
    firmness = 2 * limits.quadratic[limit] * stiffness
    return float((moved * firmness - penalty) / (firmness + 1))
