"""The baseline of Balseiro, Lu and Mirrokni: dual descent with a fixed step and an even target.

    price ← max(0, price + η·(used − budget / T)),    η = step · reward / (amount² · √T)

`reward` and `amount` are the mean sizes offered for the resource, which frees `step` of units.
With an `end`, elapsed time stands in for the count of requests. The even target is taken off when
a resource is next offered.

Where a cap is tighter, the target is what is left of it over the requests expected in the rest of
its window, and T is the requests of a window. A fixed target would never raise the price from one
window to the next, since none can be overspent.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints, Records, grown
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.base.jit import inline, kernel
from shadowprice.algos.core.clock import progress, requests_left, requests_until
from shadowprice.algos.core.ledger import spent
from shadowprice.algos.core.loop import Frame, run
from shadowprice.algos.core.policy import (
    NEGLIGIBLE,
    Policy,
    Statistics,
    numeric_option,
    records,
    require_end,
)
from shadowprice.algos.core.prefetch import expect_nothing
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.model.resource import UNLIMITED


class State(NamedTuple):
    cells: Records
    step: float


@inline
def _catch_up(state: State, frame: Frame, resource: int, used: float) -> None:
    cell = state.cells[resource]
    clock = frame.clock[0]
    resolution = frame.rules[resource].resolution
    ahead = requests_left(clock)
    now = progress(clock)
    budget = frame.life[resource].budget / resolution
    horizon = clock.requests + ahead
    rate = budget / horizon
    allowed = budget * (now - cell.at)
    if math.isinf(min(clock.end, clock.horizon)):
        rate = allowed = math.inf
    for slot, window in enumerate(frame.windows):
        book = frame.capped[slot][resource]
        requests = requests_until(clock, window.end)
        even = (
            max(book.budget - spent(book), 0) / resolution / (min(requests, ahead or requests) + 1)
        )
        if book.budget < UNLIMITED and math.isfinite(requests) and even < rate:
            rate = even
            allowed = even * (clock.requests - cell.requests)
            horizon = 1 + requests_until(clock, clock.now + window.end - window.start)
    if cell.amounts > NEGLIGIBLE:
        cell.step = state.step * cell.rewards * cell.offers / (cell.amounts**2 * math.sqrt(horizon))
    cell.price = max(0.0, cell.price + cell.step * (used - allowed)) if allowed < math.inf else 0.0
    cell.at = now
    cell.requests = clock.requests


@inline
def _offer(state: State, frame: Frame, resource: int, amount: float, reward: float) -> float:
    cell = state.cells[resource]
    cell.offers += 1
    cell.amounts += amount
    cell.rewards += abs(reward)
    if not frame.loop[0].is_shard:
        _catch_up(state, frame, resource, 0.0)
    return float(cell.price)


@inline
def _take(state: State, frame: Frame, resource: int, amount: float) -> None:
    cell = state.cells[resource]
    if frame.loop[0].is_shard:
        cell.used += amount
    else:
        cell.price += cell.step * amount


@inline
def _learn(state: State, frame: Frame, reward: float) -> None:
    pass


@kernel
def _decide(state: State, frame: Frame, batch: Batch, choice: Ints) -> int:
    return run(state, frame, batch, choice, _offer, _take, _learn, expect_nothing)


@kernel
def _absorb(state: State, frame: Frame, resources: Ints, seen: Floats) -> None:
    for row, resource in enumerate(resources):
        cell = state.cells[resource]
        cell.offers += seen[row, 0]
        cell.amounts += seen[row, 1]
        cell.rewards += seen[row, 2]
        _catch_up(state, frame, resource, seen[row, 3])


class MirrorDescent(Policy):
    LOOP = staticmethod(_decide)
    OPTIONS = ("step",)
    STATISTICS = ("offers", "amounts", "rewards", "used")
    BROADCAST = ("price",)
    RELATIVE_REWARDS = True

    def __init__(self, problem: ProblemSpec, options: Mapping[str, str]) -> None:
        if not problem.has_caps:
            require_end(problem, "mirror-descent")
        cells = records(len(problem.names), "price", "step", "at", "requests", *self.STATISTICS)
        self.state = State(cells, numeric_option(options, "step", 1.0))

    def extend(self, problem: ProblemSpec) -> bool:
        self.state = self.state._replace(cells=grown(self.state.cells, len(problem.names)))
        return True

    def absorb(self, frame: Frame, statistics: Statistics) -> None:
        _absorb(self.state, frame, statistics.resources, statistics.cells)

    def prices(self, frame: Frame) -> Floats:
        return np.array(self.state.cells["price"])
