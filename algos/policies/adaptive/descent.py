"""Mirror descent on each resource's price, toward the share of offers that its limits ask for.

    price ← price + step · (used − target · offered)

The loop takes that step at every offer, after Balseiro, Lu and Mirrokni's dual mirror descent. An
update, every few offers, works out the target and the step again.
"""

import math

from shadowprice.algos.base.arrays import Record
from shadowprice.algos.base.jit import either, inline, kernel
from shadowprice.algos.core.loop import Frame
from shadowprice.algos.core.policy import NEGLIGIBLE
from shadowprice.algos.policies.adaptive import (
    audience,
    billing,
    floors,
    hedges,
    model_price,
    moments,
)
from shadowprice.algos.policies.adaptive.state import Cell, Floor, Job, State, Track
from shadowprice.algos.policies.adaptive.targets import SLACK, targets
from shadowprice.algos.policies.adaptive.window_demand import has_slack_cap

_LEARNING_RATE = 0.105  # of the price's scale for each use, times 1/√span: the usual schedule
_FORESEEN = 0.1  # of the span, that a history adds to that root
_WARM_UP_USES = 5.0  # fewer say less about a price than the model of rewards does
_LEAST_CV = 0.1  # even offers that are all alike take a change of this share to turn their use
_LEAST_USES = 0.3  # that the model of rewards takes a limit to have left
_MOST_GAIN = 12.0  # how much faster a large budget's price may move once the traffic has shifted
_HALF_GAIN_SPAN = 500.0  # with fewer uses, a few like requests in a row would pass for a shift
_ERROR_MEMORY = 2.5  # times √span uses: about as long as the descent takes to mend an error
_UPDATE_SHARE = 0.35  # times √span uses between two updates, over which a target hardly moves
_MOST_OFFERS_PER_USE = 40.0  # that an update waits for
_UPDATE_GROWTH = 0.2  # of the offers so far, between two updates at most
_UPDATE_NEARING = 0.4  # and of those before a deadline


@kernel
def update(state: State, frame: Frame, resource: int) -> None:
    """Use up a cell's statistics, and work out its target and its step again."""
    cell = state.cells[resource]
    clock = frame.clock[0]
    rule = frame.rules[resource]
    if clock.now < rule.start or clock.now >= rule.end:
        cell.step = cell.decay = 0.0
    elif cell.squares > NEGLIGIBLE**2:
        _observe(state, frame, resource)
        _steer(state, frame, resource)
    state.tracks[resource].last = clock.requests
    cell.offered = cell.squares = cell.earned = cell.used = cell.blocked = 0.0


@inline
def _observe(state: State, frame: Frame, resource: int) -> None:
    cell = state.cells[resource]
    track = state.tracks[resource]
    rule = frame.rules[resource]
    life = frame.life[resource]
    track.age += requests_in_flight(track, state.job[0], frame.clock[0], rule.start)
    moments.observe_offers(cell, track, state.job[0], state.rules[0])
    if rule.hold_seconds and life.closed > track.closed and state.rules[0].refunds:
        billing.observe_holds(track, life, cell.size * rule.resolution)
    if rule.per_user:
        audience.observe_blocked(cell, track)


@inline
def requests_in_flight(track: Track, job: Job, clock: Record, start: float) -> float:
    """Those since the latest update. For a flight that began meanwhile, its share of that time."""
    # A restart can count lost requests twice, and so put `last` ahead of the clock.
    requests: float = max(clock.requests - track.last, 0.0)
    if track.age == 0 and 0 < job.renewed_at < start <= clock.now:
        requests *= (clock.now - start) / (clock.now - job.renewed_at)
    return requests


@inline
def _steer(state: State, frame: Frame, resource: int) -> None:
    cell = state.cells[resource]
    track = state.tracks[resource]
    job = state.job[0]
    rules = state.rules[0]
    rule = frame.rules[resource]
    floor = state.floors[resource if len(state.floors) > 1 else 0]

    # 1. Learn from how the latest uses compare with the target.
    uses = min(frame.life[resource].charged / rule.resolution, cell.total) / cell.size
    warm_up = warm_up_of(uses, track.plan_weight)
    lag = _lag_in_uses(cell, track, frame.loop[0].lag)
    _observe_error(cell, track, lag)
    gain = gain_of(track) if rules.gain else 1.0
    if rules.pooled_correction:
        model_price.learn_correction(cell, track, job, warm_up, uses, len(state.cells))

    # 2. Find the new target, and move the price with it.
    most, least, offers_left = targets(state, frame, resource, floor)
    if rule.asap:
        most = SLACK
    _follow_target(state, frame, resource, most, offers_left, warm_up)
    feeds_floor = _choose_target(cell, floor, job, most, least)
    contested = least > 0 or frame.loop[0].must_choose
    if contested:
        dearest = floors.HARD_RISE * floors.hard_price(job.stake_mean, cell.size)
        cell.price = min(cell.price, dearest)

    # 3. Set the steps that the loop takes until the next update.
    rate = learning_rate(track, gain, warm_up, job.trust)
    if lag and rules.lag_damping:
        rate = damped(rate, lag, cell.squared_cv)
    if rule.asap and not feeds_floor:
        rate = 0.0
    row_cost = _row_cost_or_tie_break(state, frame, resource)
    cell.step = rate * price_scale(cell, track, job, row_cost, contested, feeds_floor) / cell.size
    cell.decay = cell.step * cell.target
    cell.due = _interval(cell, track, offers_left)


@inline
def warm_up_of(uses: float, plan_weight: float) -> float:
    """min(5 / uses, 1) · (1 − plan weight): how far a price still rests on the model of rewards."""
    return min(_WARM_UP_USES / uses, 1.0) * (1 - plan_weight)


@inline
def _follow_target(
    state: State, frame: Frame, resource: int, most: float, offers_left: float, warm_up: float
) -> None:
    """A limit that is unpaced or slack loses its price. Any other's moves as the model's does."""
    cell = state.cells[resource]
    track = state.tracks[resource]
    rules = state.rules[0]
    if frame.rules[resource].asap or (most >= SLACK and has_slack_cap(state, resource)):
        cell.price = min(cell.price, 0.0)
        track.scarcity = 0.0
    if frame.clock[0].requests > 1 and rules.model_price:
        # A limit that is all but spent would send the model's price out of all proportion.
        least_target = _LEAST_USES * cell.size / (offers_left + cell.size)
        model_price.follow_model(cell, track, state.job[0], rules, max(most, least_target), warm_up)


@inline
def _row_cost_or_tie_break(state: State, frame: Frame, resource: int) -> float:
    """What rows add to a price, in size. With none, that field may break ties instead."""
    cell = state.cells[resource]
    if len(state.rows):
        return float(abs(cell.extra))
    if frame.loop[0].must_choose and state.rules[0].expiring_first:
        cell.extra = -hedges.expiry_discount(state, frame, resource)
    return 0.0


@inline
def _choose_target(cell: Cell, floor: Floor, job: Job, most: float, least: float) -> bool:
    """Track the floor if it is behind, and else the budget and the caps. Say if it is the floor."""
    behind = cell.used < least * cell.offered
    feeds_floor = least > 0 and (cell.price < 0 or (cell.price == 0 and behind))
    if feeds_floor and cell.lowest == 0:
        # Take the steps toward the floor that the bound held back.
        cell.price += cell.step * min(cell.used - least * cell.offered, 0.0)
    cell.target = least if feeds_floor else most
    cell.lowest = -floors.subsidies(floor, job.stake_mean, cell.size)[1] if feeds_floor else 0.0
    cell.price = max(cell.price, cell.lowest)
    return feeds_floor


@inline
def price_scale(
    cell: Cell, track: Track, job: Job, row_cost: float, contested: bool, feeds_floor: bool
) -> float:
    """The mean of the price and of what a unit is worth, so that units cancel."""
    worth = row_cost
    if track.updates > 1:
        worth += cell.worth
    # Its own rewards say little of what it must outbid, and may be nothing at all.
    if feeds_floor or (contested and worth == 0):
        worth = max(worth, job.stake_mean / cell.size) or 1 / cell.size
    return (abs(cell.price) + worth) / 2


@inline
def learning_rate(track: Track, gain: float, warm_up: float, trust: float) -> float:
    """0.105 · gain · (2 − plan weight) / ((1 + 2 · warm-up) · √span + foreseen), for each use.

    A trusted history has foreseen the uses to come, so a step comes nearer to re-solving's 1/span.
    """
    foreseen = _FORESEEN * trust * track.plan_weight * track.span
    evidence = (1 + 2 * warm_up) * math.sqrt(track.span) + foreseen
    return _LEARNING_RATE * gain * (2 - track.plan_weight) / evidence


@inline
def damped(rate: float, lag: float, squared_cv: float) -> float:
    """A late step must be small beside the change in use that it causes before it is heard of."""
    elasticity = 1 + 1 / max(math.sqrt(squared_cv), _LEAST_CV)
    return rate / (1 + rate * lag * elasticity)


@inline
def _lag_in_uses(cell: Cell, track: Track, requests: float) -> float:
    """The uses that shards will have made before they hear of a new price."""
    if not requests:
        return 0.0
    return requests * min(cell.target, 1.0) * cell.total / (cell.size * (track.age + 1))


@inline
def _observe_error(cell: Cell, track: Track, lag: float) -> None:
    """Add the latest uses above target to a fading sum, and their Poisson variance to its own."""
    wanted = min(cell.target, 1.0) * cell.offered
    error = (cell.used - wanted) / cell.size
    variance = (cell.used + wanted) / (2 * cell.size)
    at_bound = cell.price - cell.lowest <= cell.step * cell.used
    if at_bound:
        error = max(error, 0.0)
    kept = 1 / (1 + variance / (_ERROR_MEMORY * (math.sqrt(track.span + 1) + lag)))
    track.error = track.error * kept + error
    track.variance = track.variance * kept**2 + variance


@either
def surprise(track: Record) -> Record:
    """The squared error in standard deviations. Far above 1, the traffic has shifted."""
    return track["error"] ** 2 / (track["variance"] + 1)


@inline
def gain_of(track: Track) -> float:
    """How much faster the price moves while its errors keep one sign."""
    most = 1 + _MOST_GAIN * track.span / (track.span + _HALF_GAIN_SPAN)
    return float(min(max(surprise(track) - 1, 1.0), most))


@inline
def _interval(cell: Cell, track: Track, offers_left: float) -> float:
    """The amount to be offered before the next update: more, the less can change meanwhile."""
    one_use = cell.size / min(max(cell.target, 1 / _MOST_OFFERS_PER_USE), 1.0)
    uses = max(_UPDATE_SHARE * math.sqrt(track.span) / (1 + surprise(track)), 1.0)
    longest = max(_UPDATE_GROWTH * cell.total, min(cell.total, one_use))
    return float(min(uses * one_use, longest, _UPDATE_NEARING * offers_left))
