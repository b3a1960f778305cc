"""The adaptive policy's prices on the rows of objectives and constraints.

A row's price y asks for the total z* that maximises φ(z) + y·z, and so for a rate of (z* − z) over
the requests left. The step toward it is implicit, which keeps it stable where z* jumps:

    y⁺ = y + η·(used − (z*(y⁺) − z) · requests / requests_left)

That is one proximal step on φ. For a cap on z it is the rule for budgets.
"""

import math

from shadowprice.algos.base.arrays import Floats, Records
from shadowprice.algos.base.jit import inline, kernel
from shadowprice.algos.core.loop import Frame
from shadowprice.algos.objectives.oracles import prox, slopes
from shadowprice.algos.objectives.terms import MINIMUM, Terms
from shadowprice.algos.policies.adaptive import tuning
from shadowprice.algos.policies.adaptive.limits import billed
from shadowprice.algos.policies.adaptive.state import Row, State
from shadowprice.algos.policies.adaptive.volume import requests_left


@kernel
def step(state: State, frame: Frame) -> None:
    """Step every row's price over the requests since the last step, and pass it to resources."""
    clock = frame.clock[0]
    job = state.job[0]
    rows = state.rows
    terms = state.terms
    requests = clock.requests - job.stepped_at
    ahead = requests_left(state.curve, clock)
    if requests <= 0 or math.isinf(ahead):
        return
    job.stepped_at = clock.requests
    point = state.scratch[0]
    reach = state.scratch[1]
    out = state.scratch[2]
    over = clock.requests / (clock.requests + ahead)
    for r in range(len(rows)):
        point[r] = _measure(rows[r], r, state, frame, over) / over
    slopes(terms, point, out)
    # A set is aimed at a little early, so that the last few requests are not needed to reach it.
    early = max(ahead - 2 * math.sqrt(clock.requests + ahead), ahead / 2)
    _set_worths(state, out)
    for r in range(len(rows)):
        row = rows[r]
        eta = tuning.STEP * (abs(row.price) + row.worth) / (row.size * math.sqrt(row.span))
        eta /= 1 + 2 * eta * row.span * row.size * (frame.loop[0].lag + requests - 1) / (
            (abs(row.price) + row.worth) * max(min(clock.requests, ahead), 1.0)
        )
        left = (early if terms.row[r].hard else ahead) + requests
        reach[r] = left / (eta * requests) if eta > 0 else 0.0
    _level_joint_blocks(terms, reach)
    for r in range(len(rows)):
        row = rows[r]
        left = (early if terms.row[r].hard else ahead) + requests
        z = point[r] * over
        point[r] = row.z + row.price * reach[r] + (z - row.z) * left / requests
        row.z = z
    prox(terms, point, reach, out)
    for r in range(len(rows)):
        row = rows[r]
        if reach[r] > 0:
            row.price = min(max((point[r] - out[r]) / reach[r], -row.cap), row.cap)
    spread(state.cells, rows, terms)


@kernel
def spread(cells: Records, rows: Records, terms: Terms) -> None:
    """Set each resource's `extra` to Aᵀ·y."""
    for resource in terms.row_resource:
        cells[resource].extra = 0.0
    for r in range(len(rows)):
        for entry in range(terms.row_start[r], terms.row_start[r + 1]):
            cells[terms.row_resource[entry]].extra += terms.row_weight[entry] * rows[r].price


@inline
def _measure(row: Row, r: int, state: State, frame: Frame, over: float) -> float:
    """Set a row's size, worth and span from its resources, and give its z."""
    terms = state.terms
    z = flow = offered = squares = earned = 0.0
    for entry in range(terms.row_start[r], terms.row_start[r + 1]):
        resource = terms.row_resource[entry]
        weight = terms.row_weight[entry]
        cell = state.cells[resource]
        track = state.tracks[resource]
        spent = billed(track, frame.life[resource]) / frame.rules[resource].resolution
        z += weight * spent
        flow += abs(weight) * spent
        offered += abs(weight) * cell.total
        squares += weight * weight * cell.total * cell.size
        earned += cell.total * cell.worth if track.updates > 1 else 0.0
    if offered > 0:
        row.size = squares / offered
        row.worth = earned / offered
        total = max(flow / over, terms.row[r].low)
        row.span = 1 + total * min(over, 1 - over) / row.size
    return z


@inline
def _set_worths(state: State, slope: Floats) -> None:
    """Add to each row's worth what its objective pays, and what requests earn elsewhere."""
    rows = state.rows
    terms = state.terms
    job = state.job[0]
    paid = 0.0
    for r in range(len(rows)):
        term = terms.row[r]
        if terms.block_kind[term.block] == MINIMUM:
            slope[r] = term.weight / (
                terms.block_start[term.block + 1] - terms.block_start[term.block]
            )
        paid = max(paid, abs(slope[r]) * rows[r].size)
    value = job.value if job.values > 1 else 0.0
    for r in range(len(rows)):
        row = rows[r]
        row.cap = math.inf
        if row.size > 0:
            row.worth = max(row.worth, value / row.size)
            if terms.row[r].hard:
                # With no reward and no objective, only the ratios between prices matter.
                row.worth = max(row.worth, paid / row.size) or 1 / row.size
                row.cap = 3 * tuning.HARD_PRICE * row.worth
            else:
                row.worth = min(row.worth, 3 * abs(slope[r])) if slope[r] else row.worth
                row.worth = max(row.worth, abs(slope[r]) / 3)


@inline
def _level_joint_blocks(terms: Terms, reach: Floats) -> None:
    for block in range(len(terms.block_kind)):
        first = terms.block_start[block]
        end = terms.block_start[block + 1]
        furthest = 0.0
        for r in range(first, end):
            furthest = max(furthest, reach[r])
        for r in range(first, end):
            reach[r] = furthest
