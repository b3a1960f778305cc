"""What its limits ask of a resource. A budget, a floor or a cap is an amount with a deadline.

target = what is left of the amount / what will be offered before the deadline
"""

import math

from shadowprice.algos.base.arrays import Record
from shadowprice.algos.base.jit import either, inline
from shadowprice.algos.core.ledger import spent
from shadowprice.algos.core.loop import Frame
from shadowprice.algos.core.policy import NEGLIGIBLE
from shadowprice.algos.model.resource import UNLIMITED
from shadowprice.algos.policies.adaptive import tuning
from shadowprice.algos.policies.adaptive.state import Cell, Floor, State, Track
from shadowprice.algos.policies.adaptive.volume import requests_left, requests_until

SLACK = 2.0  # the target of a resource with plenty. Above 1, its price falls whatever it takes


@inline
def targets(state: State, frame: Frame, resource: int, floor: Floor) -> tuple[float, float]:
    """The share of offers that the budget and the caps allow, and the one that the floor needs."""
    cell = state.cells[resource]
    track = state.tracks[resource]
    job = state.job[0]
    clock = frame.clock[0]
    rule = frame.rules[resource]
    life = frame.life[resource]
    most = SLACK
    least = 0.0
    margin = 2 * math.sqrt(cell.scatter) + max(1 - cell.price / (cell.worth or 1.0), 0.0)
    alike = 1 / (1 + (margin / tuning.ALIKE) ** 4)
    ahead = requests_left(state.curve, clock)
    by_time = math.isfinite(clock.end)
    if math.isfinite(rule.end):
        flight = requests_until(state.curve, clock, rule.end)
        ahead, by_time = (flight, True) if flight < ahead or ahead == 0 else (ahead, by_time)
    # Where requests must choose, running out is worse than having some left.
    blind = job.blind * (by_time or len(frame.windows) > 0)
    lead = 1 + tuning.LEAD * (-blind if frame.loop[0].must_choose else max(alike, blind))
    track.span = 1 + cell.total / cell.size
    done = billed(track, life) / rule.resolution
    offers = _offers(state, clock, resource, 0, -math.inf, ahead)
    if life.budget < UNLIMITED and math.isfinite(ahead):
        left = left_of(track, life.budget, life) / rule.resolution
        track.span = _span(cell, done, left, offers)
        # Running out would leave requests unserved, so keep a standard deviation in hand.
        left -= min(math.sqrt(left * cell.size), left / 2) if frame.loop[0].must_choose else 0.0
        early = 0.0 if by_time else min(tuning.EARLY * alike * clock.horizon / (ahead + 1), 1.0)
        most = min(left * lead / (offers * (1 - early) + cell.size), SLACK)
    if floor.amount > max(done, 0.0) and math.isfinite(ahead):
        first, last = subsidies(cell, floor, job.value)
        forgone = (-cell.price - first) / (last - first) if first < -cell.price < last else 0.0
        goal = floor.amount * (1 - forgone) * rule.resolution
        need = left_of(track, goal, life) / rule.resolution
        if cell.price < 0:
            track.span = _span(cell, done, max(need, tuning.LEAD * done), offers)
        unseen = math.sqrt(job.blind) * by_time
        need = (need + math.sqrt(need * cell.size)) * (1 + tuning.LEAD + unseen)
        least = min(need / (offers + cell.size) + NEGLIGIBLE, SLACK)
    most = max(most, least)
    for slot, window in enumerate(frame.windows):
        book = frame.capped[slot][resource]
        if book.budget < UNLIMITED and clock.now < window.end:
            requests = min(requests_until(state.curve, clock, window.end), ahead or math.inf)
            requests = max(requests - requests_until(state.curve, clock, window.start), 0.0)
            left = left_of(track, book.budget, book) / rule.resolution
            whole = requests_until(state.curve, clock, clock.now + window.end - window.start)
            rounds = tuning.EVIDENCE * frame.loop[0].lag
            if whole < rounds:
                # Shards hear too late to steer within such a window, so aim at many as one.
                requests = rounds
                left = book.budget / rule.resolution / (1 - track.refund)
                left *= rounds / (whole * lead)
            offers = _offers(state, clock, resource, 1 + slot, window.start, requests)
            if math.isfinite(requests) and left * lead < most * (offers + cell.size):
                most = left * lead / (offers + cell.size) + NEGLIGIBLE
                track.span = _span(cell, done, left, offers)
    return most, min(least, most)


@inline
def _offers(
    state: State, clock: Record, resource: int, limit: int, opened: float, requests: float
) -> float:
    """The amount to be offered in so many requests: by the plan, or else at the mean rate."""
    job = state.job[0]
    rate = state.rates[resource]
    if not (job.gap and rate.until[limit]):
        return float(requests * state.cells[resource].total / max(state.tracks[resource].age, 1.0))
    since = min(clock.requests - job.planned_at, job.gap) * (opened <= job.planned_time)
    return float(max(rate.until[limit] * (requests + since) - rate.soon * since, 0.0))


@inline
def _span(cell: Cell, done: float, left: float, offers: float) -> float:
    # What was spent before the policy began to watch has taught it nothing.
    done = min(max(done, 0.0), cell.total)
    elapsed = cell.total / (cell.total + offers)
    return (
        1
        + min(max(done, (done + left) * max(elapsed, tuning.LEAST_SHARE)), max(left, 0.0))
        / cell.size
    )


@inline
def observe_holds(track: Track, life: Record, size: float) -> None:
    """Learn how much of what is held comes back. Rare bills, such as clicks, need a long memory."""
    closed = life.closed - track.closed
    released = life.released - track.released
    # An overrun ends its hold early, so those that are still open speak against it.
    track.refund = released / (closed + size + (life.charged - life.closed) * (released < 0))
    forgotten = max(1 - math.sqrt(tuning.MEMORY * size * life.closed) / closed, 0.0)
    track.closed += forgotten * closed
    track.released += forgotten * released


@either
def billed(track: Record, book: Record) -> Record:
    """The ticks that are expected to be spent in the end, of one resource or of all."""
    return spent(book) - track["refund"] * (book["charged"] - book["closed"])


@either
def left_of(track: Record, limit: Record, book: Record) -> Record:
    """The ticks to charge in order to reach a limit, allowing for refunds and overruns."""
    left = limit - billed(track, book)
    return left * (left > 0) / (1 - track["refund"])


@either
def hard_price(value: float, size: Record) -> Record:
    """What a unit toward a hard floor is worth, before any of the floor is given up."""
    return tuning.HARD_PRICE * (value or 1.0) / size


@inline
def subsidies(cell: Cell, floor: Floor, value: float) -> tuple[float, float]:
    """What the first unit of a shortfall costs, and the last. Between them it rises evenly.

    Hard floors rise alike, so that those which compete fall short by the same share.
    """
    if math.isinf(floor.penalty):
        first = hard_price(value, cell.size)
        return first, tuning.HARD_PRICE * first
    return floor.penalty, floor.penalty + 2 * floor.quadratic * floor.amount
