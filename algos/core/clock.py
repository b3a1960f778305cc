"""Where a job stands in its span, and how many requests are still to come.

Its time comes with each request, from the stream's timekeeper. It goes back only by `set_back`.
"""

import math
from typing import Any

import numpy as np

from shadowprice.algos.base.arrays import Record
from shadowprice.algos.base.jit import either, inline, kernel
from shadowprice.algos.model.periods import DAY_S, HOUR_S

HOUR = HOUR_S
DAY = DAY_S
STRATA = 48  # the hours of a weekday, and those of a weekend's day

# What changes as requests arrive. The rest of a clock follows from the problem.
RUNNING = (
    "requests",
    "now",
    "first",  # time, and the requests counted by then
    "untimed",
    "marked",  # requests and time when the recent rate was last worked out
    "marked_at",
    "count",  # the recent rate is count / seconds
    "seconds",
    "past",  # the time as of 12 to 24 requests ago. Only what lies before it may be forgotten
    "next_past",
    "past_requests",  # when those two were last moved on
)
UNSET = ("now", "first", "past", "next_past")  # minus infinity at first, and the rest zero
CLOCK = np.dtype([(name, "f8") for name in (*RUNNING, "horizon", "start", "end")])

_MARK_REQUESTS = 32
_PAST_REQUESTS = 12
# A leap of over a week, this early in a job, means that its first times were wrong.
_EARLY_REQUESTS = 24
_LEAP_S = 7 * DAY
# The recent rate looks back over this share of the time so far, and at least this many requests.
_RECENT_SHARE = 0.005
_RECENT_REQUESTS = 200.0
# It is expected to last this share of the time so far. After that the mean rate returns.
_PERSISTENCE = 1.0


@either
def is_weekend(hour: Any) -> Any:
    """For hours since 1970, which began on a Thursday."""
    return (hour // 24 + 3) % 7 >= 5


@either
def stratum(time: Any) -> Any:
    """Which of the STRATA a time falls in."""
    hour = np.int64(time // HOUR)
    return hour % 24 + 24 * is_weekend(hour)


@inline
def tick(clock: Record, time: float, now: float) -> None:
    """Count one request, which may have no time."""
    if math.isnan(time):
        clock.requests += 1
    else:
        advance(clock, 1, now)


@kernel
def set_back(clock: Record, now: float) -> None:
    """Take back a jump that has proved wrong."""
    clock.now = now
    clock.past = min(clock.past, now)
    clock.next_past = now
    clock.marked = clock.requests
    clock.marked_at = now
    if now < clock.first:
        _begin(clock, now)


@inline
def _begin(clock: Record, now: float) -> None:
    clock.first = clock.marked_at = now
    clock.untimed = clock.marked = clock.requests
    clock.count = clock.seconds = 0.0


@inline
def advance(clock: Record, requests: int, now: float) -> None:
    """Count requests that arrived by `now`."""
    clock.requests += requests
    if math.isinf(clock.now) or (clock.requests <= _EARLY_REQUESTS and now > clock.now + _LEAP_S):
        _begin(clock, now)
    clock.now = max(clock.now, now)
    if clock.requests >= clock.past_requests + _PAST_REQUESTS:
        clock.past = clock.next_past
        clock.next_past = clock.now
        clock.past_requests = clock.requests
    _update_rate(clock)


@inline
def _update_rate(clock: Record) -> None:
    """Now and then, fold the latest requests into the exponentially weighted recent rate."""
    count = clock.requests - clock.marked
    if count >= _MARK_REQUESTS and clock.now > clock.marked_at:
        seconds = clock.now - clock.marked_at
        recent = _RECENT_SHARE * min(clock.now - clock.first, DAY + (clock.now - clock.first) / 8)
        kept = 1 / (1 + min(count / _RECENT_REQUESTS, seconds / recent))
        clock.count = clock.count * kept + count
        clock.seconds = clock.seconds * kept + seconds
        clock.marked = clock.requests
        clock.marked_at = clock.now


@kernel
def requests_until(clock: Record, time: float) -> float:
    """The requests expected before a time: infinitely many while there is no rate to go by."""
    elapsed = clock.now - clock.first
    ahead = time - clock.now
    if ahead <= 0:
        return 0.0
    if math.isinf(ahead) or not elapsed > 0:
        return math.inf
    mean: float = max(clock.requests - clock.untimed, 1.0) / elapsed
    if clock.seconds == 0:
        return float(mean * ahead)
    near = min(ahead, _PERSISTENCE * min(elapsed, DAY))
    recent = clock.count / clock.seconds
    return float(recent * near + max(mean, recent) * (ahead - near))


@kernel
def requests_left(clock: Record) -> float:
    """The requests expected before the job ends. An `end` comes before a `horizon`."""
    if math.isfinite(clock.end):
        return requests_until(clock, clock.end)
    return float(max(clock.horizon - clock.requests, 0.0))


@kernel
def beginning(clock: Record) -> float:
    """When the job starts: as the problem says, or else with its first request."""
    return float(clock.start if math.isfinite(clock.start) else clock.first)


@either
def elapsed_share(now: float, start: float, end: float) -> float:
    """The share of a span that is over, in time or in requests."""
    if now >= end:
        return 1.0
    return (now - start) / (end - start) if now > start else 0.0


@kernel
def progress(clock: Record) -> float:
    """The share of the job's span that is over: 0 for a job with no end."""
    if math.isinf(clock.end):
        return float(elapsed_share(clock.requests, 0.0, max(clock.horizon, 1.0)))
    return float(elapsed_share(clock.now, beginning(clock), clock.end))
