"""What the learners and the solvers ask of the terms, for all blocks in one call.

φ is a block's concave term, or the indicator of its set: 0 inside and -∞ outside. Nothing here
allocates, and `out` must be an array of its own.
"""

import math

from shadowprice.algos.base.arrays import Floats, Record, Records
from shadowprice.algos.base.jit import inline, kernel
from shadowprice.algos.objectives.terms import BALL, LOG, MINIMUM, PENALTY, POWER, RANGE, Terms

_NEWTON_STEPS = 60


@kernel
def prox(terms: Terms, point: Floats, step: Floats, out: Floats) -> None:
    """out = argmax φ(z) - Σ (z - point)² / (2·step), which for a set is the projection.

    Steps are positive, and equal within a joint block.
    """
    for block in range(len(terms.block_kind)):
        kind, first, end = _block(terms, block)
        if kind == BALL:
            _project_on_ball(terms.row, first, end, point, out)
        elif kind == MINIMUM:
            _prox_of_minimum(terms.row, first, end, point, step[first], out)
        else:
            out[first] = _prox_of_row(kind, terms.row[first], point[first], step[first])


@kernel
def best_response(terms: Terms, price: Floats, low: Floats, high: Floats, out: Floats) -> None:
    """out = argmax φ(z) + price·z over the finite box low <= z <= high.

    The maximum is the conjugate of -φ, or the set's support function, and `out` is its gradient.
    A ball ignores the box. A range that misses the box answers with the box's nearer end.
    """
    for block in range(len(terms.block_kind)):
        kind, first, end = _block(terms, block)
        if kind == BALL:
            _support_of_ball(terms.row, first, end, price, out)
        elif kind == MINIMUM:
            _response_of_minimum(terms.row, first, end, price, low, high, out)
        else:
            # In one dimension the best point of the box is the one nearest the best point of all.
            free = _response_of_row(kind, terms.row[first], price[first])
            out[first] = _clip(free, low[first], high[first])


@kernel
def slopes(terms: Terms, z: Floats, out: Floats) -> None:
    """out = a supergradient of the soft terms at z. A minimum is shared among rows that tie."""
    for block in range(len(terms.block_kind)):
        kind, first, end = _block(terms, block)
        if kind == MINIMUM:
            _slopes_of_minimum(terms.row, first, end, z, out)
        else:
            for r in range(first, end):
                out[r] = _slope_of_row(kind, terms.row[r], z[r])


@inline
def _block(terms: Terms, block: int) -> tuple[int, int, int]:
    return terms.block_kind[block], terms.block_start[block], terms.block_start[block + 1]


@inline
def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@inline
def _prox_of_row(kind: int, row: Record, point: float, step: float) -> float:
    pull: float = row.weight * step
    if kind == LOG:
        # The positive root of u² - b·u - pull for u = scale + z, in a form that does not cancel.
        b: float = row.scale + point
        root = math.sqrt(b * b + 4 * pull)
        return point + (2 * pull / (root + b) if b > 0 else (root - b) / 2)
    if kind == POWER:
        return _prox_of_power(point, pull * row.exponent, row.exponent)
    nearest = _clip(point, row.low, row.high)
    if kind == RANGE:
        return nearest
    distance = max(abs(point - nearest) - pull, 0.0) / (1 + 2 * row.quadratic * step)
    return nearest + math.copysign(distance, point - nearest)


@kernel
def _prox_of_power(point: float, pull: float, exponent: float) -> float:
    """The root of z - point = pull·z^(exponent - 1), by Newton's method from below.

    The difference of the two sides is concave and rising, so no step passes the root.
    """
    balance = math.pow(pull, 1 / (2 - exponent))
    if point >= 0:
        z = max(point, balance)
    else:
        z = math.pow(pull / (balance - point), 1 / (1 - exponent))
    for _ in range(_NEWTON_STEPS):
        if z == 0:
            break
        push = pull * math.pow(z, exponent - 1)
        move = z * (point + push - z) / (z + (1 - exponent) * push)
        if not move > 1e-15 * z:
            break
        z += move
    return z


@inline
def _response_of_row(kind: int, row: Record, price: float) -> float:
    if kind in (LOG, POWER):
        if price >= 0:
            return math.inf
        if kind == LOG:
            return float(row.weight / -price - row.scale)
        return math.pow(row.weight * row.exponent / -price, 1 / (1 - row.exponent))
    if price == 0:
        return _clip(0.0, row.low, row.high)
    edge: float = row.high if price > 0 else row.low
    if kind == RANGE or abs(price) <= row.weight:
        return edge
    beyond = (abs(price) - row.weight) / (2 * row.quadratic) if row.quadratic else math.inf
    return edge + math.copysign(beyond, price)


@inline
def _slope_of_row(kind: int, row: Record, z: float) -> float:
    if kind == LOG:
        return float(row.weight / (row.scale + z))
    if kind == POWER:
        return float(row.weight * row.exponent * math.pow(max(z, row.scale), row.exponent - 1))
    back = _clip(z, row.low, row.high) - z
    if kind != PENALTY or back == 0:
        return 0.0
    return float(math.copysign(row.weight, back) + 2 * row.quadratic * back)


@kernel
def _project_on_ball(row: Records, first: int, end: int, point: Floats, out: Floats) -> None:
    squares = 0.0
    for r in range(first, end):
        squares += (point[r] + row[r].offset) ** 2
    length = math.sqrt(squares)
    radius = row[first].radius
    excess = 1 - radius / length if length > radius else 0.0
    for r in range(first, end):
        out[r] = point[r] - excess * (point[r] + row[r].offset)


@kernel
def _support_of_ball(row: Records, first: int, end: int, price: Floats, out: Floats) -> None:
    squares = 0.0
    for r in range(first, end):
        squares += price[r] ** 2
    stretch = row[first].radius / math.sqrt(squares) if squares else 0.0
    for r in range(first, end):
        out[r] = stretch * price[r] - row[r].offset


@kernel
def _prox_of_minimum(
    row: Records, first: int, end: int, point: Floats, step: float, out: Floats
) -> None:
    """Pour weight·step into the lowest rows. Each round drops the rows above the level."""
    level = math.inf
    for _ in range(end - first):
        total = row[first].weight * step
        count = 0
        for r in range(first, end):
            if point[r] + row[r].offset <= level:
                total += point[r] + row[r].offset
                count += 1
        if count == 0 or total / count >= level:
            break
        level = total / count
    for r in range(first, end):
        out[r] = max(point[r], level - row[r].offset)


@kernel
def _response_of_minimum(
    row: Records, first: int, end: int, price: Floats, low: Floats, high: Floats, out: Floats
) -> None:
    """Raise the minimum until the rows that must rise with it cost more than its weight.

    That happens where a row leaves its low end, so the bisection snaps to those levels.
    """
    level = math.inf
    top = math.inf
    for r in range(first, end):
        level = min(level, low[r] + row[r].offset)
        top = min(top, high[r] + row[r].offset)
    for _ in range(end - first + 1):
        if level >= top:
            break
        middle = (level + top) / 2
        if middle >= top:
            middle = level
        gain = row[first].weight
        below = level
        above = top
        for r in range(first, end):
            start = low[r] + row[r].offset
            if start <= middle:
                gain += min(price[r], 0.0)
                below = max(below, start)
            else:
                above = min(above, start)
        if gain > 0:
            level = above
        else:
            top = below
    for r in range(first, end):
        out[r] = high[r] if price[r] > 0 else _clip(top - row[r].offset, low[r], high[r])


@kernel
def _slopes_of_minimum(row: Records, first: int, end: int, z: Floats, out: Floats) -> None:
    least = math.inf
    ties = 0
    for r in range(first, end):
        if z[r] + row[r].offset < least:
            least = z[r] + row[r].offset
            ties = 0
        ties += z[r] + row[r].offset == least
    for r in range(first, end):
        out[r] = row[r].weight / ties if z[r] + row[r].offset == least else 0.0
