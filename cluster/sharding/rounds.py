"""How many requests the shards decide between two exchanges: a round.

Prices are a round or two old, so a round must be short beside whatever is being paced: the job, a
window of a cap, or a flight.
"""

import math
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Record, Records
from shadowprice.algos.core.clock import requests_left, requests_until
from shadowprice.algos.model.periods import MINUTE, period_of
from shadowprice.algos.runtime.engine import Engine

MOST_STRIDE = 16_384
_ROUND_SHARE = 0.02  # of the shortest of the spans below
_SLOW_START = 0.05  # more shards decide at once, for each request that the job has had
_MOST_GROWTH = 2.0  # times the requests so far, since the first few may give any rate by chance
# So that rounds do not shrink until the shards stall, a span counts as at least this share...
_NEAR_START = 0.001  # of the requests ahead, at the start of a job
_NEAR_END = 0.02  # of those behind, at its end
_NEAR_WINDOW_END = 0.1  # of a whole window, at the end of that
_FLIGHT_SHARE = 0.4  # of a flight, which begins without a price and ends on an exact budget


class Round(NamedTuple):
    """What each shard may do between two exchanges."""

    stride: int = 1  # the requests to decide
    turns: float = 1.0  # the share of rounds in which to decide any


def round_of(engine: Engine, overlooked: int, shards: int) -> Round:
    """The next round. The dual has learned nothing from the requests that it `overlooked`.

    A job starts slowly: its shards take turns until it has had enough requests to keep all busy.
    Otherwise each would decide its first few without any price.
    """
    clock = engine.clock
    span = min(_job_span(clock, overlooked), _window_span(clock, engine.frame.windows))
    if engine.problem.flighted:
        span = min(span, _flight_span(clock, engine.frame.rules))
    requests = min(_ROUND_SHARE * span, _MOST_GROWTH * clock["requests"])
    requests = max(requests, min(1 + _SLOW_START * clock["requests"], shards))
    each = float(requests / shards)
    return Round(int(min(max(each, 1), MOST_STRIDE)), min(each, 1.0))


def part_size(waiting: int, unreported: int, stride: int) -> int:
    """How many of the waiting requests a shard decides next, or 0 if it is time to report.

    Each part costs a trial and often a loan, so a round may be half a stride short or long if that
    saves one.
    """
    room = stride - unreported
    if waiting <= room + stride // 2 and waiting < 2 * room:
        return waiting
    return room if room > stride // 2 else 0


def _job_span(clock: Record, overlooked: int) -> float:
    """The fewer of the requests elapsed and remaining."""
    done = clock["requests"]
    ahead = _requests_ahead(clock)
    elapsed = max(done - overlooked, _NEAR_START * ahead if math.isfinite(ahead) else 0)
    remaining = max(ahead, _NEAR_END * done, _past_the_end(clock))
    return float(min(elapsed, remaining))


def _requests_ahead(clock: Record) -> float:
    """While the requests so far all have one time, the job's start gives their rate."""
    since_start = clock["now"] - clock["start"] if math.isfinite(clock["start"]) else 0.0
    if clock["now"] == clock["first"] < clock["end"] < math.inf and since_start > 0:
        return float(clock["requests"] * (clock["end"] - clock["now"]) / since_start)
    return float(requests_left(clock))


def _past_the_end(clock: Record) -> float:
    """The requests since the job's horizon, or about those since its end. Rounds grow again."""
    overtime = clock["now"] - max(clock["end"], clock["first"])
    if not overtime > 0:
        return float(clock["requests"] - clock["horizon"])
    return float(clock["requests"] * overtime / (clock["now"] - clock["first"]))


def _window_span(clock: Record, windows: Records) -> float:
    """The requests until a window ends. A minute is too short for that, and goes by loans."""
    span = math.inf
    for key, start, end in windows.tolist():
        if period_of(key) != MINUTE:
            whole = requests_until(clock, clock["now"] + end - start)
            span = min(span, max(_NEAR_WINDOW_END * whole, requests_until(clock, end)))
    return span


def _flight_span(clock: Record, flights: Records) -> float:
    """A share of the requests of the shortest flight that is on, or is its own length away."""
    now = clock["now"]
    flights = flights[(now < flights["end"]) & (flights["end"] < math.inf)]
    if math.isinf(now) or not len(flights):
        return math.inf
    seconds = flights["end"] - np.maximum(flights["start"], clock["first"])
    in_play = (seconds > 0) & (flights["start"] <= now + seconds)
    shortest = seconds.min(where=in_play, initial=math.inf)
    return _FLIGHT_SHARE * requests_until(clock, now + shortest) if in_play.any() else math.inf
