"""What its limits ask of a resource. A budget, a floor or a cap is an amount with a deadline.

target = what is left of the amount / what will be offered before the deadline
"""

import math
from typing import NamedTuple

from shadowprice.algos.base.arrays import Record
from shadowprice.algos.base.jit import inline
from shadowprice.algos.core.loop import Frame
from shadowprice.algos.core.policy import NEGLIGIBLE
from shadowprice.algos.model.resource import UNLIMITED
from shadowprice.algos.policies.adaptive import audience, hedges
from shadowprice.algos.policies.adaptive.billing import billed, left_of
from shadowprice.algos.policies.adaptive.floors import goal_at
from shadowprice.algos.policies.adaptive.state import Cell, Floor, State
from shadowprice.algos.policies.adaptive.volume import requests_left, requests_until
from shadowprice.algos.policies.adaptive.window_demand import observe_window, offers_left_at_most

SLACK = 2.0  # the target of a resource with plenty. Above 1, its price falls whatever it takes
_PRIOR_OFFERS = 2.0  # at the mean resource's rate, that count toward each one's own
_LEAST_ELAPSED = 0.002  # of a limit, that its span counts as spent from the start
_ALL_BUT_SPENT = 0.5  # uses. So few offers fit in less, that its deadline calls for no updates
_LEAST_NEED = 0.1  # of what a floor has delivered, that its span counts as left to the end
_LEAST_ROUNDS = 20.0  # of shards' exchanges in a window, for them to steer within it


class Pace(NamedTuple):
    """What one limit asks for."""

    target: float  # the share of offers
    span: float  # in uses: the lesser of what is spent and what is left
    offers: float  # the amount to be offered before its deadline, or infinity if that is no matter


class Course(NamedTuple):
    """What all the limits of a resource go by."""

    ahead: float  # the requests before it ends
    end: float  # the time of that; infinite if it goes by a count
    done: float  # the amount billed
    lead: float  # how much faster than evenly to go
    foreseen: float  # from 0 to 1: how far its price comes from a trusted history


@inline
def targets(state: State, frame: Frame, resource: int, floor: Floor) -> tuple[float, float, float]:
    """The share of offers that the budget and the caps allow, and the one that the floor needs.

    It also sets the resource's span to that of the limit which leads its price.
    """
    cell = state.cells[resource]
    course = _course(state, frame, resource)
    most = Pace(SLACK, 1 + cell.total / cell.size, math.inf)
    least = 0.0
    if frame.life[resource].budget < UNLIMITED and math.isfinite(course.ahead):
        most = budget_pace(state, frame, resource, course)
    if floor.amount > max(course.done, 0.0) and math.isfinite(course.ahead):
        need = floor_pace(state, frame, resource, course, floor)
        least = need.target
        most = Pace(
            max(most.target, least), need.span if cell.price < 0 else most.span, need.offers
        )
    end = course.end
    for slot in range(len(frame.windows)):
        window = frame.windows[slot]
        if frame.capped[slot][resource].budget < UNLIMITED and frame.clock[0].now < window.end:
            cap = cap_pace(state, frame, resource, course, slot)
            if cap.target < most.target:
                most = cap
                end = window.end
    state.tracks[resource].span = most.span
    target = hedges.allow_for_burst(state, frame, resource, most.target, end)
    return target, min(least, target), most.offers if target < 1 else math.inf


@inline
def _course(state: State, frame: Frame, resource: int) -> Course:
    clock = frame.clock[0]
    rule = frame.rules[resource]
    # A horizon is a guess, so any end in time comes before it.
    end = min(clock.end, rule.end)
    ahead = (
        requests_until(state.curve, clock, end)
        if end < math.inf
        else requests_left(state.curve, clock)
    )
    done = billed(state.tracks[resource], frame.life[resource]) / rule.resolution
    blind = state.job[0].blind if end < math.inf or len(frame.windows) else 0.0
    lead = hedges.lead(state.rules[0], blind, frame.loop[0].must_choose)
    foreseen = state.job[0].trust * state.tracks[resource].plan_weight
    return Course(ahead, end, done, lead, foreseen)


@inline
def budget_pace(state: State, frame: Frame, resource: int, course: Course) -> Pace:
    """What is left of the budget, over the offers before the resource ends."""
    cell = state.cells[resource]
    rules = state.rules[0]
    life = frame.life[resource]
    left = left_of(state.tracks[resource], life.budget, life) / frame.rules[resource].resolution
    offers = expected_offers(state, frame.clock[0], resource, 0, -math.inf, course.ahead)
    span = _span(cell, course, left, offers)
    if math.isinf(course.end) and rules.early_finish:
        flat = hedges.flatness(cell)
        offers *= 1 - hedges.early_finish(flat, frame.clock[0].horizon, course.ahead)
    target = min(left * course.lead / (offers + cell.size), SLACK)
    return Pace(target, span, offers if left > _ALL_BUT_SPENT * cell.size else math.inf)


@inline
def floor_pace(state: State, frame: Frame, resource: int, course: Course, floor: Floor) -> Pace:
    """What the floor still needs, with a margin, over the offers before the resource ends."""
    cell = state.cells[resource]
    track = state.tracks[resource]
    job = state.job[0]
    rules = state.rules[0]
    resolution = frame.rules[resource].resolution
    goal = goal_at(floor, cell.price, job.stake_mean, cell.size)
    need = left_of(track, goal * resolution, frame.life[resource]) / resolution
    offers = expected_offers(state, frame.clock[0], resource, 0, -math.inf, course.ahead)
    span = _span(cell, course, max(need, _LEAST_NEED * course.done), offers)
    blind = job.blind if course.end < math.inf else 0.0
    wanted = hedges.with_floor_margin(rules, need, cell.size, blind)
    wanted *= audience.wear(track.blocked_share, max(course.done, cell.size), need)
    return Pace(min(wanted / (offers + cell.size) + NEGLIGIBLE, SLACK), span, offers)


@inline
def cap_pace(state: State, frame: Frame, resource: int, course: Course, slot: int) -> Pace:
    """What is left of a cap, over the offers before its window closes."""
    cell = state.cells[resource]
    track = state.tracks[resource]
    rules = state.rules[0]
    clock = frame.clock[0]
    window = frame.windows[slot]
    book = frame.capped[slot][resource]
    resolution = frame.rules[resource].resolution
    cap = book.budget / resolution / (1 - track.refund)
    left = left_of(track, book.budget, book) / resolution * course.lead
    demand = state.demands[resource, state.periods[slot]]
    observe_window(demand, window.end, cell.total)
    requests = min(requests_until(state.curve, clock, window.end), course.ahead or math.inf)
    requests = max(requests - requests_until(state.curve, clock, window.start), 0.0)
    whole = requests_until(state.curve, clock, clock.now + window.end - window.start)
    steerable = _LEAST_ROUNDS * frame.loop[0].lag
    if whole < steerable and rules.short_windows:
        # Shards hear too late to steer within such a window, so they aim at many as one.
        requests = steerable
        left = cap * steerable / whole
    never_binds = rules.slack_caps and offers_left_at_most(demand, cap, cell.total) <= left
    demand.slack = never_binds or hedges.is_prepaid(cell, rules, frame.loop[0].must_choose)
    if demand.slack or math.isinf(requests):
        return Pace(SLACK, 0.0, math.inf)
    offers = expected_offers(state, clock, resource, 1 + slot, window.start, requests)
    span = _span(cell, course, left / course.lead, offers)
    return Pace(left / (offers + cell.size) + NEGLIGIBLE, span, offers)


@inline
def expected_offers(
    state: State, clock: Record, resource: int, limit: int, opened: float, requests: float
) -> float:
    """The amount to be offered in so many requests: by the plan, or else at the rate so far."""
    job = state.job[0]
    rate = state.rates[resource]
    if not (job.gap and _has_planned_rate(state, resource, limit)):
        return requests * offer_rate(state, resource)
    # The plan's rate counted from when it was made. What has come since was at its `soon` rate.
    since = 0.0
    if opened <= job.planned_time:
        since = min(max(state.tracks[resource].age - rate.age, 0.0), job.gap)
    return float(max(rate.until[limit] * (requests + since) - rate.soon * since, 0.0))


@inline
def _has_planned_rate(state: State, resource: int, limit: int) -> bool:
    """Without a history, the rate so far is the better one once it rests on twice as much."""
    rate = state.rates[resource]
    outdated = not state.job[0].trust and state.tracks[resource].age > 2 * rate.age
    return rate.until[limit] != 0 and not outdated


@inline
def offer_rate(state: State, resource: int) -> float:
    """The amount offered for each request: a gamma-Poisson estimate around the mean resource's.

    Without that prior, a resource's first offer would pass for its rate, however early it came.
    """
    cell = state.cells[resource]
    age = max(state.tracks[resource].age, 1.0)
    pooled = state.job[0].offer_rate
    if not (pooled and state.rules[0].pooled_rate):
        return float(cell.total / age)
    return float((cell.total + _PRIOR_OFFERS * cell.size) / (age + _PRIOR_OFFERS / pooled))


@inline
def _span(cell: Cell, course: Course, left: float, offers: float) -> float:
    """The lesser of the uses behind and ahead.

    Behind is at least the share that was due by now, or that a history has shown.
    """
    # What was spent before the policy began to watch has taught it nothing.
    done = min(max(course.done, 0.0), cell.total)
    elapsed = max(cell.total / (cell.total + offers), _LEAST_ELAPSED, course.foreseen)
    behind = max(done, (done + left) * elapsed)
    return 1 + min(behind, max(left, 0.0)) / cell.size
