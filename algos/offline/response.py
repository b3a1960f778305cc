"""What a program's requests use at given prices, when close calls are shared by sparsemax.

    shares = argmax  Σ share·surplus − temperature/2 · Σ share²

So a request is shared among the options within one temperature of its best (Martins and Astudillo,
2016). That spreads tied requests evenly and makes the dual smooth, and only close calls cost work.
"""

from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.base.jit import inline, kernel
from shadowprice.algos.offline.program import Program, rank_options, surplus_of_nothing

_TEMPERATURE = 0.05  # of a request's largest reward


class Response(NamedTuple):
    """By limit, but for `surplus`."""

    use: Floats
    curvature: Floats  # how fast that use falls as the price rises
    variance: Floats  # that sampling gives the use
    surplus: Floats  # room for that of each option of one request


def blank_response(program: Program) -> Response:
    """Room for `respond` to write in."""
    use, curvature, variance = np.zeros((3, len(program.limits.most)))
    return Response(use, curvature, variance, program.option_room())


def use_at(program: Program, prices: Floats) -> Floats:
    """Each limit's use at these prices."""
    temperatures, _ = smoothing(program, prices)
    response = blank_response(program)
    respond(program, prices, temperatures, response)
    return response.use


def smoothing(program: Program, prices: Floats) -> tuple[Floats, Floats]:
    """Each request's temperature, and the scale of each price: zero if nothing uses its limit.

    A temperature follows the request's own rewards, so that small ones are not blurred.
    """
    batch = program.batch
    stakes = np.zeros(batch.size)
    paid, amounts = np.zeros((2, len(prices)))
    _add_stakes(batch, stakes, paid, amounts)
    sizes = amounts.sum() / len(batch.amount) if amounts.any() else 1.0
    # Without rewards, prices give the scale. With no price either, any scale will do.
    dearest = np.abs(prices).max(initial=0.0) * sizes
    typical = stakes.mean() if stakes.any() else dearest or 1.0
    used = amounts > 0
    scales = np.zeros(len(prices))
    scales[used] = np.where(paid[used] > 0, paid[used] / amounts[used], typical / sizes)
    scales[used] = np.maximum(scales[used], np.abs(prices[used]))
    return _TEMPERATURE * np.where(stakes > 0, stakes, typical), scales


@kernel
def _add_stakes(batch: Batch, stakes: Floats, paid: Floats, amounts: Floats) -> None:
    """Each request's largest |reward|, and by limit the sums of those and of the amounts."""
    for request in range(len(stakes)):
        first = np.uint64(batch.option_start[request])
        end = np.uint64(batch.option_start[request + 1])
        stake = 0.0
        for option in range(first, end):
            stake = max(stake, abs(batch.reward[option]))
        stakes[request] = stake
        for use in range(np.uint64(batch.use_start[first]), np.uint64(batch.use_start[end])):
            limit = np.uint32(batch.resource[use])
            paid[limit] += stake
            amounts[limit] += batch.amount[use]


@kernel
def respond(program: Program, prices: Floats, temperatures: Floats, response: Response) -> None:
    """One pass over the requests."""
    for limit in range(len(prices)):
        response.use[limit] = response.curvature[limit] = response.variance[limit] = 0.0
    nothing = surplus_of_nothing(program)
    for request, weight in enumerate(program.weights):
        first = program.batch.option_start[request]
        count = program.batch.option_start[request + 1] - first
        temperature = temperatures[request]
        best, second = rank_options(program, request, prices, response.surplus)
        threshold = best - temperature
        sharers = 1
        if second > threshold:
            threshold, sharers = _sparsemax(response.surplus, count, nothing, best, temperature)
        elif best == nothing:
            continue
        bend = weight * (1 - 1 / sharers) / temperature
        for at in range(count):
            if response.surplus[at] > threshold:
                share = (response.surplus[at] - threshold) / temperature
                _add_option(program.batch, first + at, weight, share, bend, prices, response)


@inline
def _sparsemax(
    surplus: Floats, count: int, nothing: float, best: float, temperature: float
) -> tuple[float, int]:
    """The level above which the surpluses add up to the temperature, and how many are above it.

    It is found from below, by Michelot's iteration. Taking nothing is one of the options.
    """
    threshold = best - temperature
    sharers = count + 2
    while True:
        total = max(nothing - threshold, 0.0)
        above = 1 if nothing > threshold else 0
        for at in range(count):
            if surplus[at] > threshold:
                total += surplus[at] - threshold
                above += 1
        if above >= sharers or above == 0:
            return threshold, max(above, 1)
        sharers = above
        threshold += (total - temperature) / above


@inline
def _add_option(
    batch: Batch,
    option: int,
    weight: float,
    share: float,
    bend: float,
    prices: Floats,
    response: Response,
) -> None:
    first = batch.use_start[option]
    end = batch.use_start[option + 1]
    # All of an option's prices may move together, so each answers for all of them.
    together = 0
    for use in range(first, end):
        together += prices[batch.resource[use]] != 0
    for use in range(first, end):
        limit = batch.resource[use]
        amount = batch.amount[use]
        response.use[limit] += weight * share * amount
        response.curvature[limit] += bend * max(together, 1) * amount**2
        response.variance[limit] += weight**2 * share * amount**2
