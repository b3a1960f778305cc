"""The kernels that the paper's five algorithms for convex programs share.

    take the option with the most  r − φ·v − strength·θ·v
    θ ascends  g(θ) = θ·v − h_S(θ)       over ‖θ‖ ≤ 1,  h_S the support function of the set
    φ ascends  ψ(φ) = φ·v − (−f)*(φ)     over ‖φ‖ ≤ L

Both gradients are v less the best response to the price, which the oracles give. The strong learner
needs a smooth measure of the distance to the set, and gets the one whose conjugate is
h*(θ) = h_S(θ) + ‖θ‖² / 2β. Learners keep φ / L, so that both work in a unit ball.
"""

import math
from typing import NamedTuple

from shadowprice.algos.base.arrays import Floats, Ints, Records
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.base.jit import inline, kernel
from shadowprice.algos.core.loop import Frame, run
from shadowprice.algos.core.prefetch import expect_nothing
from shadowprice.algos.objectives.oracles import best_response
from shadowprice.algos.policies.paper.learners import REACH, STRONG, ascend, grown_norm
from shadowprice.algos.policies.paper.scaling import Space, measure, steepness

FEASIBILITY, LINEAR, CONVEX, ESTIMATED, SMOOTH = range(5)
HEAD_FIELDS = (
    "begun",  # the job's requests when the run began
    "richest",  # the largest reward so far
    "lipschitz",  # L
    "worth",  # L with the reward counted as one more axis of the objective
    "secant",  # of the sample's optimum against the distance allowed
    "strength",
    "ordered_at",
)

# A sample may barely feel a constraint that the job does feel, so Z keeps this share of the worth.
_LEAST_Z = 0.1
# Beside a price this many times larger, a reward is lost in rounding unless the cost is zero.
_DOMINANT = 2.0**200
# Where a price is zero and has one sign to go to, the response that matters is on that side.
_NUDGE = 1e-200


class Settings(NamedTuple):
    """`z` and `lipschitz` are 0 unless they were given."""

    method: int
    learner: int
    horizon: float
    reach: float
    z: float
    lipschitz: float
    epsilon: float
    smoothness: float


class State(NamedTuple):
    cells: Records  # these two are views of the space's axes
    rows: Records
    head: Records
    learners: Records  # of θ and of φ
    space: Space
    settings: Settings


@inline
def _offer(state: State, frame: Frame, resource: int, amount: float, reward: float) -> float:
    cell = state.cells[resource]
    if amount <= state.space.budgets[resource]:
        cell.offered = max(cell.offered, amount)
        cell.richest = max(cell.richest, abs(reward))
    return float(cell.price * (_DOMINANT if state.settings.method == FEASIBILITY else 1.0))


@inline
def _take(state: State, frame: Frame, resource: int, amount: float) -> None:
    state.cells[resource].used += amount


@inline
def _learn(state: State, frame: Frame, reward: float) -> None:
    if not frame.loop[0].is_shard:
        step(state, reward, 1.0, 0.0)


@kernel
def decide(state: State, frame: Frame, batch: Batch, choice: Ints) -> int:
    """The loop, for all five algorithms."""
    return run(state, frame, batch, choice, _offer, _take, _learn, expect_nothing)


@kernel
def step(state: State, reward: float, requests: float, lag: float) -> None:
    """Learn from the statistics in the cells, which cover this many requests, and clear them."""
    space = state.space
    settings = state.settings
    head = state.head[0]
    richest = max(head.richest, abs(reward) / requests)
    grew = head.strength == 0
    for j in range(len(state.cells)):
        cell = state.cells[j]
        richest = max(richest, cell.richest)
        grew = grew or cell.offered > cell.largest
        cell.largest = max(cell.largest, cell.offered)
    if grew or richest > head.richest:
        head.richest = richest
        rescale(state)
    _set_gradients(state, requests)
    kind = settings.learner
    epsilon = settings.epsilon
    axes = space.axes
    ascend(kind, state.learners[0], axes, space.bounds, epsilon, settings.reach, requests, lag)
    if len(space.aims):
        ascend(kind, state.learners[1], axes, space.aims, epsilon, REACH, requests, lag)
    set_prices(state)


@kernel
def rescale(state: State) -> None:
    """Work out again all that follows from the units, the run and the sample."""
    space = state.space
    settings = state.settings
    head = state.head[0]
    measure(space, _run(state), settings.smoothness)
    head.lipschitz = steepness(space, _run(state), settings.learner, settings.lipschitz)
    # With nothing to earn, only the ratios between prices matter.
    head.worth = head.lipschitz + head.richest or 1.0
    sampled = 0.0
    for j in space.bounds:
        sampled = grown_norm(
            settings.learner, sampled, space.axes[j].sampled * space.axes[j].largest
        )
    z = settings.z or max(sampled, head.worth * (_LEAST_Z if sampled else 1.0))
    if settings.method == FEASIBILITY:
        head.strength = 1.0
    elif settings.method == CONVEX:
        head.strength = 2 * (z + head.lipschitz)
    elif settings.method == ESTIMATED:
        head.strength = 2 * (head.secant + 2 * head.worth + head.lipschitz)
    else:
        head.strength = 2 * z


@kernel
def set_prices(state: State) -> None:
    """Turn θ and φ into a price for each resource."""
    terms = state.space.terms
    strength = state.head[0].strength
    for j in range(len(state.cells)):
        cell = state.cells[j]
        priced = cell.largest > 0 and state.space.budgets[j] < math.inf
        cell.price = strength * cell.point / cell.largest if priced else 0.0
    for r in range(len(state.rows)):
        price = _row_price(state, r)
        for entry in range(terms.row_start[r], terms.row_start[r + 1]):
            state.cells[terms.row_resource[entry]].price += terms.row_weight[entry] * price


@inline
def _run(state: State) -> float:
    return float(max(state.settings.horizon - state.head[0].begun, 1.0))


@inline
def _row_price(state: State, r: int) -> float:
    row = state.rows[r]
    head = state.head[0]
    radius = head.strength if state.space.terms.row[r].hard else head.lipschitz
    return float(radius * row.point / row.largest) if row.largest > 0 else 0.0


@inline
def _set_gradients(state: State, requests: float) -> None:
    space = state.space
    terms = state.space.terms
    share = requests / _run(state)
    wanted = space.scratch[3]
    _respond(state, wanted)
    for r in range(len(state.rows)):
        row = state.rows[r]
        used = 0.0
        for entry in range(terms.row_start[r], terms.row_start[r + 1]):
            used += terms.row_weight[entry] * state.cells[terms.row_resource[entry]].used
        row.gradient = (used - share * (wanted[r] - row.base)) / row.largest if row.largest else 0.0
    for j in range(len(state.cells)):
        cell = state.cells[j]
        over = cell.used - share * (cell.high - cell.base)
        cell.gradient = over / cell.largest if cell.largest else 0.0
        cell.offered = cell.richest = cell.used = 0.0
    if state.settings.learner == STRONG:
        for j in space.bounds:
            space.axes[j].gradient -= requests * space.axes[j].point / state.settings.smoothness


@inline
def _respond(state: State, wanted: Floats) -> None:
    """The totals that the rows would choose at their prices."""
    scratch = state.space.scratch
    price = scratch[0]
    low = scratch[1]
    high = scratch[2]
    for r in range(len(state.rows)):
        row = state.rows[r]
        price[r] = _row_price(state, r) or _NUDGE * (int(row.most > 0) - int(row.least < 0))
        low[r] = row.low
        high[r] = row.high
    best_response(state.space.terms, price, low, high, wanted)
