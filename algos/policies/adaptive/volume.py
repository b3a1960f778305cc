"""The loop's part in the volume of traffic: it counts requests by the hour, and reads a forecast.

The forecast is a curve of cumulative requests, which `cycle` makes from those counts.
"""

import math

from shadowprice.algos.base.arrays import Record, Records
from shadowprice.algos.base.jit import inline, kernel
from shadowprice.algos.core.clock import HOUR
from shadowprice.algos.policies.adaptive.state import Job

WEEK = 7 * 24  # hours
HOURS = 4 * WEEK  # that are remembered
KNOTS = 2 * WEEK  # of the curve: a week by the hour, and as many again up to the last deadline


@inline
def count(hours: Records, job: Job, clock: Record) -> None:
    """Add the requests since the latest call to the hours that they came in."""
    fresh = clock.requests - job.counted
    hour = (clock.now + job.utc_offset) // HOUR
    if hour > job.hour:
        fresh -= _close_hours(hours, job, clock.now, max(fresh - 1, 0.0))
    hours[int(job.hour) % HOURS].requests += fresh
    job.counted = clock.requests
    job.counted_at = clock.now


@kernel
def _close_hours(hours: Records, job: Job, now: float, requests: float) -> float:
    """Go on to the hour of `now`. Say how many of these requests, spread evenly, came before it."""
    hour = (now + job.utc_offset) // HOUR
    seconds = now - job.counted_at
    placed = 0.0
    for each in range(int(max(job.hour, hour - HOURS)), int(hour)):
        within = min(max((each + 1) * HOUR - job.counted_at - job.utc_offset, 0.0), HOUR)
        share = requests * within / max(seconds, 1.0)
        hours[each % HOURS].requests += share
        placed += share
        following = hours[(each + 1) % HOURS]
        following.requests = following.idle = 0.0
    job.hour = hour
    if seconds >= max(HOUR, job.silence_end - job.silence_start):
        job.silence_start = job.counted_at
        job.silence_end = now
    return placed


@kernel
def requests_until(curve: Records, clock: Record, time: float) -> float:
    """The requests expected before a time: infinitely many while there is nothing to go by."""
    if time <= clock.now:
        return 0.0
    if math.isinf(time - clock.now) or not curve[KNOTS - 1].requests > 0:
        return math.inf
    return _cumulative(curve, time) - _cumulative(curve, clock.now)


@inline
def requests_left(curve: Records, clock: Record) -> float:
    """The requests expected before the job ends. An `end` comes before a `horizon`."""
    if math.isfinite(clock.end):
        return requests_until(curve, clock, clock.end)
    return float(max(clock.horizon - clock.requests, 0.0))


@inline
def _cumulative(curve: Records, time: float) -> float:
    """The curve at a time, by bisection. Past its last knot it goes on at its mean rate."""
    low = 0
    high = KNOTS - 1
    while high - low > 1 and time < curve[high].time:
        middle = (low + high) // 2
        if curve[middle].time <= time:
            low = middle
        else:
            high = middle
    share = (time - curve[low].time) / (curve[high].time - curve[low].time)
    return float(curve[low].requests + share * (curve[high].requests - curve[low].requests))
