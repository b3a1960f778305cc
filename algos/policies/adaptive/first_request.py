"""A job's first request finds no price, and would take whatever earns most, however dear.

Where it offers each resource several times, its own options are a first sample of rewards.
"""

import math

from shadowprice.algos.base.batch import Batch
from shadowprice.algos.base.jit import inline, kernel
from shadowprice.algos.core.loop import Frame
from shadowprice.algos.policies.adaptive.model_price import price_at
from shadowprice.algos.policies.adaptive.moments import PRIOR_SQUARED_CV
from shadowprice.algos.policies.adaptive.state import State

_FEW_OFFERS = 2.0  # of the mean resource. So few say nothing of what is a good one


@inline
def is_a_sample(state: State, frame: Frame, batch: Batch) -> bool:
    """Whether a batch opens a run by count, with a request that has enough offers to compare."""
    loop = frame.loop[0]
    clock = frame.clock[0]
    if clock.requests or not len(batch.time) or not state.rules[0].first_request:
        return False
    if loop.must_choose or state.job[0].trust or math.isfinite(clock.end):
        return False
    uses = batch.use_start[batch.option_start[1]] - batch.use_start[batch.option_start[0]]
    return bool(uses > _FEW_OFFERS * len(state.cells))


@kernel
def set_prices(state: State, frame: Frame, batch: Batch) -> None:
    """Give each budget the model's price, as if every request were like the batch's first."""
    options = batch.option_start[1] - batch.option_start[0]
    _add_up_offers(state, batch)
    for resource in range(len(state.cells)):
        cell = state.cells[resource]
        rule = frame.rules[resource]
        # A request takes only one of its options.
        demand = frame.clock[0].horizon * cell.offered / options
        excess = demand * rule.resolution / (frame.life[resource].budget + 1)
        if 1 < excess < math.inf and not rule.asap:
            worth = cell.earned / cell.offered
            cell.price = price_at(worth, math.sqrt(PRIOR_SQUARED_CV), math.log(excess), 0.0)
            state.tracks[resource].model_price = cell.price
        cell.offered = cell.earned = 0.0  # the loop is about to count them


@inline
def _add_up_offers(state: State, batch: Batch) -> None:
    for option in range(batch.option_start[0], batch.option_start[1]):
        first = batch.use_start[option]
        end = batch.use_start[option + 1]
        for use in range(first, end):
            if 0 <= batch.resource[use] < len(state.cells):
                cell = state.cells[batch.resource[use]]
                cell.offered += batch.amount[use]
                cell.earned += abs(batch.reward[option]) / (end - first)
