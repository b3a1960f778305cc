"""What each resource will have spent by its end, within its flight, its caps and its budget.

    demand = rate for each request in flight · the requests that the policy forecasts

The rate is that of its spend so far. A resource with a price above zero is being held back on
purpose, and the price will fall as far as need be, so its rate is that of what it is offered.
"""

import math
from datetime import tzinfo
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.base.validation import LATEST
from shadowprice.algos.model.periods import DAY_S, Period, bounds
from shadowprice.algos.runtime.view import View
from shadowprice.algos.status.limits import Limit


class Projection(NamedTuple):
    """Spend at the end, by resource. NaN where there is no end, or nothing to go by yet."""

    expected: Floats
    if_all_won: Floats  # were it to win every offer, whatever its limits
    allowed: Floats  # the most that its caps leave room for


class _Rest(NamedTuple):
    """What remains of each resource's flight."""

    start: Floats
    end: Floats  # infinite if it is not known
    requests: Floats


def projection_in(view: View, limits: list[Limit]) -> Projection:
    """For the limits as they are now."""
    spend = view.standing.spend
    prospects = view.prospects
    rest = _rest_of_flights(view)
    held_back = (view.standing.prices > 0) & (prospects.offer_rate > prospects.use_rate)
    rate = np.where(held_back, prospects.offer_rate, prospects.use_rate).clip(0)
    more = np.minimum(rate * rest.requests, limits[0].left)
    room = np.full(len(spend), math.inf)
    for cap in limits:
        if cap.period and cap.window:
            open_end = bounds(cap.window, view.problem.zone)[1]
            room_now = np.where(rest.start < np.minimum(open_end, rest.end), cap.left, 0.0)
            room_later = _room_after(open_end, cap.most, cap.period, rest, view.problem.zone)
            soon = np.fmin(prospects.between(rest.start, open_end), rest.requests)
            later = rest.requests - soon
            within = np.minimum(rate * soon, room_now) + np.minimum(rate * later, room_later)
            more = np.where(cap.most < math.inf, np.minimum(more, within), more)
            room = np.where(cap.most < math.inf, np.minimum(room, room_now + room_later), room)
    stopped = (view.problem.column("paused") > 0) | (rest.requests == 0) | (limits[0].left == 0)
    return Projection(
        expected=spend + np.where(stopped, 0.0, more),
        if_all_won=spend + prospects.offer_rate * rest.requests,
        allowed=spend + room,
    )


def _rest_of_flights(view: View) -> _Rest:
    """A job that has no end in time stops at its horizon."""
    problem = view.problem
    now = view.standing.now
    start = np.maximum(problem.column("start"), now)
    end = np.minimum(problem.column("end"), problem.end)
    requests = np.where(end < math.inf, view.prospects.between(start, end), math.nan)
    if problem.end == math.inf and problem.horizon < math.inf:
        to_horizon = max(problem.horizon - view.standing.requests, 0)
        requests = np.fmin(requests, to_horizon)
        end = np.fmin(end, view.prospects.time_after(now, to_horizon))
    return _Rest(start, end, requests)


def _room_after(time: float, caps: Floats, period: Period, rest: _Rest, zone: tzinfo) -> Floats:
    """The sum of the caps of the windows from a time on that the flight has any part in."""
    start = np.maximum(rest.start, time)
    counted = (caps < math.inf) & (start < rest.end) & (rest.end < LATEST)
    first = period.windows(start[counted], zone)
    last = period.windows(np.nextafter(rest.end[counted], -math.inf), zone)
    # The keys of minutes and hours count minutes, and the others count days.
    key_s = 60.0 if period.seconds < DAY_S else DAY_S
    room = np.where((start < rest.end) & (caps > 0), math.inf, 0.0)
    room[counted] = caps[counted] * (np.rint((last - first) * key_s / period.seconds) + 1)
    return room
