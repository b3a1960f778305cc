"""The default policy's prices on the rows of objectives and constraints.

A row's price y asks for the total z* that maximises φ(z) + y·z, and so for a rate of (z* − z) over
the requests left. The step toward it is implicit, which keeps it stable where z* jumps:

    y⁺ = y + η·(used − (z*(y⁺) − z) · requests / requests_left)

That is one proximal step on φ. For a cap on z it is the rule for budgets.
"""

import math

from shadowprice.algos.base.arrays import Floats, Record, Records
from shadowprice.algos.base.jit import inline, kernel
from shadowprice.algos.core.loop import Frame
from shadowprice.algos.objectives.oracles import prox, slopes
from shadowprice.algos.objectives.terms import MINIMUM, PENALTY, Terms
from shadowprice.algos.policies.adaptive.billing import billed
from shadowprice.algos.policies.adaptive.state import Row, State
from shadowprice.algos.policies.adaptive.volume import requests_left

_LEARNING_RATE = 0.15  # of a price's scale for each typical change, times 1/√span
_EVERY_REQUEST_ENTRIES = 400  # rows with so few step at each request, so that options take turns
_ENTRIES_PER_REQUEST = 4  # a step costs as much as the rows have entries, so more step less often
_EARLY_DEVIATIONS = 2.0  # times √requests before the end, by which a set is to be reached
_MOST_PRICE = 30.0  # times its worth, for a constraint that may be impossible to meet
_SLOPE_RANGE = 3.0  # an objective's worth stays within this factor of its slope
_OFF_COURSE = 3.0  # standard deviations outside its range


@inline
def is_due(state: State, frame: Frame) -> bool:
    """Whether enough requests have come to pay for a step."""
    entries = len(state.terms.row_weight)
    requests = frame.clock[0].requests - state.job[0].stepped_at
    return bool(entries <= max(_EVERY_REQUEST_ENTRIES, _ENTRIES_PER_REQUEST * requests))


@kernel
def step(state: State, frame: Frame) -> None:
    """Step every row's price over the requests since the last step, and pass it to resources."""
    clock = frame.clock[0]
    rows = state.rows
    terms = state.terms
    requests = clock.requests - state.job[0].stepped_at
    ahead = requests_left(state.curve, clock)
    if requests <= 0 or math.isinf(ahead):
        return
    state.job[0].stepped_at = clock.requests
    point = state.scratch[0]
    reach = state.scratch[1]
    out = state.scratch[2]
    elapsed = clock.requests / (clock.requests + ahead)
    _survey_rows(state, frame, elapsed, point, out)

    for at, row in enumerate(rows):
        rate = _learning_rate(row, frame.loop[0].lag + requests - 1, min(clock.requests, ahead))
        left = _requests_to_aim_over(terms.row[at], clock.requests, ahead) + requests
        reach[at] = left / (rate * requests) if rate > 0 else 0.0
    _level_joint_blocks(terms, reach)
    for at, row in enumerate(rows):
        left = _requests_to_aim_over(terms.row[at], clock.requests, ahead) + requests
        z = point[at] * elapsed
        point[at] = row.z + row.price * reach[at] + (z - row.z) * left / requests
        row.z = z
    prox(terms, point, reach, out)
    for at, row in enumerate(rows):
        if reach[at] > 0:
            row.price = min(max((point[at] - out[at]) / reach[at], -row.cap), row.cap)
    spread(state.cells, rows, terms)


@kernel
def spread(cells: Records, rows: Records, terms: Terms) -> None:
    """Set each resource's `extra` to Aᵀ·y."""
    for resource in terms.row_resource:
        cells[resource].extra = 0.0
    for at, row in enumerate(rows):
        for entry in range(terms.row_start[at], terms.row_start[at + 1]):
            cells[terms.row_resource[entry]].extra += terms.row_weight[entry] * row.price


@inline
def _survey_rows(state: State, frame: Frame, elapsed: float, final: Floats, slope: Floats) -> None:
    """Bring each row's scales up to date. Write the z that it heads for, and its slope there."""
    for at in range(len(state.rows)):
        final[at] = _measure(state, frame, at, elapsed) / elapsed
    slopes(state.terms, final, slope)
    for at, row in enumerate(state.rows):
        slope[at] = _lasting_slope(row, state.terms.row[at], slope[at], elapsed)
    _set_worths(state, slope)


@inline
def _learning_rate(row: Row, lag: float, nearer_end: float) -> float:
    """The η above, damped by the changes in z that come before a step is heard of."""
    scale = abs(row.price) + row.worth
    rate = _LEARNING_RATE / math.sqrt(row.span)
    changes = row.span * lag / max(nearer_end, 1.0)
    return rate / (1 + 2 * rate * changes) * scale / row.size


@inline
def _requests_to_aim_over(term: Record, done: float, ahead: float) -> float:
    """A set is aimed at a little early, so that it does not hang on the last few requests."""
    if not term.hard:
        return ahead
    return max(ahead - _EARLY_DEVIATIONS * math.sqrt(done + ahead), ahead / 2)


@inline
def _measure(state: State, frame: Frame, at: int, elapsed: float) -> float:
    """Set a row's size, worth and span from its resources, and give its z."""
    terms = state.terms
    row = state.rows[at]
    z = flow = offered = squares = earned = members = 0.0
    for entry in range(terms.row_start[at], terms.row_start[at + 1]):
        resource = terms.row_resource[entry]
        weight = terms.row_weight[entry]
        cell = state.cells[resource]
        track = state.tracks[resource]
        rule = frame.rules[resource]
        spent = billed(track, frame.life[resource]) / rule.resolution
        z += weight * spent
        flow += abs(weight) * spent
        offered += abs(weight) * cell.total
        squares += weight**2 * cell.total * cell.size
        earned += cell.total * cell.worth if track.updates > 1 else 0.0
        members += 1 if cell.total > 0 and rule.start < math.inf else 0
    if offered > 0:
        row.size = squares / offered
        row.worth = earned / offered
        total = max(flow / elapsed, terms.row[at].low)
        row.span = 1 + total * min(elapsed, 1 - elapsed) / row.size
    if members > row.members and state.rules[0].late_joiners:
        _restart_if_off_course(row, terms.row[at], z, elapsed, frame.clock[0].requests)
    row.members = members
    return z


@inline
def _restart_if_off_course(
    row: Row, term: Record, z: float, elapsed: float, requests: float
) -> None:
    """Anti-windup, for a row that a resource joins.

    While that resource could not be used, the price may have run to its bound. It would now take
    every request until it had caught up, where it should catch up over the rest of the job.
    """
    outside = max(term.low * elapsed - z, z - term.high * elapsed)
    if outside > _OFF_COURSE * row.size * math.sqrt(row.span):
        row.price = 0.0
        row.z = z
        row.restarted_at = requests


@inline
def _lasting_slope(row: Row, term: Record, slope: float, elapsed: float) -> float:
    """A quadratic penalty's slope at the end, if only what chance does not explain goes on."""
    by_chance = 2 * term.quadratic * row.size * math.sqrt(row.span)
    return float(max(abs(slope) - by_chance / elapsed, 0.0) + by_chance)


@inline
def _set_worths(state: State, slope: Floats) -> None:
    """Add to each row's worth what its objective pays, and what requests earn elsewhere."""
    terms = state.terms
    job = state.job[0]
    paid = 0.0
    for at, row in enumerate(state.rows):
        term = terms.row[at]
        if terms.block_kind[term.block] == MINIMUM:
            members = terms.block_start[term.block + 1] - terms.block_start[term.block]
            slope[at] = term.weight / members
        elif terms.block_kind[term.block] == PENALTY and term.low == term.high:
            # On its kink the slope is zero, but any change leaves it.
            slope[at] = max(abs(slope[at]), term.weight)
        paid = max(paid, abs(slope[at]) * row.size)
    stake = job.stake_mean if job.stake_count > 1 else 0.0
    for at, row in enumerate(state.rows):
        row.cap = math.inf
        if row.size > 0:
            _set_worth(row, terms.row[at].hard, abs(slope[at]), stake, paid)


@inline
def _set_worth(row: Row, hard: bool, slope: float, stake: float, paid: float) -> None:
    row.worth = max(row.worth, stake / row.size)
    if hard:
        # With no reward and no objective, only the ratios between prices matter.
        row.worth = max(row.worth, paid / row.size) or 1 / row.size
        row.cap = _MOST_PRICE * row.worth
    elif slope:
        row.worth = min(max(row.worth, slope / _SLOPE_RANGE), slope * _SLOPE_RANGE)


@inline
def _level_joint_blocks(terms: Terms, reach: Floats) -> None:
    """The rows of one block take one step together, and so share the furthest reach."""
    for block in range(len(terms.block_kind)):
        first = terms.block_start[block]
        end = terms.block_start[block + 1]
        furthest = 0.0
        for at in range(first, end):
            furthest = max(furthest, reach[at])
        for at in range(first, end):
            reach[at] = furthest
