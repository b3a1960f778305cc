"""How many requests are still to come: the daily and weekly cycle, and how today is going.

The loop counts requests by the hour. An hour to come is expected to be like the same hour of like
days, or like the history. The result is a curve of cumulative requests, which the loop reads.
"""

import math

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints, Record, Records
from shadowprice.algos.base.jit import inline, kernel
from shadowprice.algos.core.clock import DAY, HOUR, is_weekend
from shadowprice.algos.model.history import History
from shadowprice.algos.policies.adaptive import tuning
from shadowprice.algos.policies.adaptive.state import Job

WEEK = 7 * 24
HOURS = 28 * 24
KNOTS = 2 * WEEK  # a week by the hour, and as many again up to the last deadline
# The days that a first day may turn out to be: from flat, to nights at a fortieth of the peak.
_SWING, _PEAK = (x.reshape(-1, 1) for x in np.meshgrid([0, 0.3, 0.6, 0.8, 0.9, 0.95], range(24)))


@inline
def count(hours: Records, job: Job, clock: Record) -> None:
    """Add the requests since the latest call to the hours that they came in."""
    fresh = clock.requests - job.counted
    hour = (clock.now + job.utc_offset) // HOUR
    if hour > job.hour:
        # All but the last came evenly since then.
        rate = max(fresh - 1, 0.0) / max(clock.now - job.counted_at, 1.0)
        for each in range(int(max(job.hour, hour - HOURS)), int(hour)):
            share = rate * min(max((each + 1) * HOUR - job.counted_at - job.utc_offset, 0.0), HOUR)
            hours[each % HOURS].requests += share
            hours[(each + 1) % HOURS].requests = 0.0
            fresh = fresh - share
        job.hour = hour
    hours[int(job.hour) % HOURS].requests += fresh
    job.counted = clock.requests
    job.counted_at = clock.now


@kernel
def requests_until(curve: Records, clock: Record, time: float) -> float:
    """The requests expected before a time: infinitely many while there is nothing to go by."""
    if time <= clock.now:
        return 0.0
    if math.isinf(time) or not curve[KNOTS - 1].requests > 0:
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
    low = 0
    high = KNOTS - 1
    while high - low > 1 and time < curve[high].time:
        middle = (low + high) // 2
        low, high = (middle, high) if curve[middle].time <= time else (low, middle)
    first = curve[low]
    last = curve[high]
    share = (time - first.time) / (last.time - first.time)
    return float(first.requests + share * (last.requests - first.requests))


def forecast(
    hours: Records, job: Job, first: float, now: float, last: float, history: History | None
) -> tuple[Floats, Floats]:
    """Times from `now` until `last` or later, and the requests expected before each."""
    which = np.arange(int(job.hour) + 1 - HOURS, int(job.hour) + 1)
    edges = np.append(which, job.hour + 1) * HOUR - job.utc_offset
    counts = hours["requests"][which % HOURS]
    past = np.clip(edges, first, now)
    seen = np.diff(past) / HOUR
    week = _week(which, counts, seen) if seen.sum() >= 24 else _first_day(which, counts, seen)
    total = np.append(0, np.cumsum(week))
    job.blind = max(1 - seen.sum() / 24, 0.0) * (1 - job.trust * bool(history))

    def between(times: Floats) -> Floats:
        weeks, hour = np.divmod((times + job.utc_offset) / HOUR, WEEK)
        own = np.diff(weeks) * total[-1] + np.diff(np.interp(hour, np.arange(WEEK + 1), total))
        given = np.diff(history.requests_before(times)) * job.volume if history else own
        blend: Floats = np.maximum(own + job.trust * (given - own), 0.0)
        return blend

    near = max(edges[-1], now + 1) + HOUR * np.arange(WEEK)
    far = np.linspace(near[-1], max(last, near[-1] + 7 * DAY), KNOTS - WEEK)
    times = np.concatenate([[now], near, far[1:]])
    usual = between(past[-25:])
    fading = np.exp(np.arange(-23, 1) / tuning.RECENT_HOURS)
    real = np.minimum(counts[-24:], tuning.BURST * usual + tuning.EVIDENCE)
    today = (fading @ real + tuning.EVIDENCE) / (fading @ usual + tuning.EVIDENCE)
    lasting = np.exp((now - times[1:]) / (HOUR * tuning.LASTING_HOURS))
    return times, np.append(0, np.cumsum(between(times) * (1 + (today - 1) * lasting)))


def _week(which: Ints, counts: Floats, seen: Floats) -> Floats:
    """The requests in each hour of the week, counted from a Thursday as local hours are."""
    which = which.reshape(-1, 24)
    counts = counts.reshape(-1, 24)
    seen = seen.reshape(-1, 24)
    borne_out = tuning.BURST * np.sort(counts, axis=0)[-2] + tuning.EVIDENCE
    counts = np.where((seen == 1).sum(axis=0) > 1, np.minimum(counts, borne_out), counts)
    coming = which[-7:, None]
    unlike = np.where(is_weekend(coming) == is_weekend(which), (coming - which) % WEEK > 0, 4)
    # Today is to be compared with the cycle, so it counts only where there is no other day.
    weight = tuning.LIKE_DAY ** (unlike + 8 * (which // 24 == which[-1, -1] // 24))
    week = np.empty(WEEK)
    week[coming[:, 0] % WEEK] = (weight * counts).sum(axis=1) / (weight * seen).sum(axis=1)
    return week


def _first_day(which: Ints, counts: Floats, seen: Floats) -> Floats:
    """The same before a day has been seen: a mean over cosine days, by how well each fits."""
    if not (counts @ seen):
        return np.zeros(WEEK)
    which = which[-25:] % 24
    counts = counts[-25:]
    seen = seen[-25:]
    days = 1 + _SWING * np.cos(np.pi * (np.arange(24) + 0.5 - _PEAK) / 12)
    days *= counts.sum() / (days[:, which] @ seen)[:, None]
    errors = np.log((counts + 1) / (days[:, which] * seen + 1)) ** 2 @ seen
    # The likelihood when the noise is of unknown size, but at least that of counting.
    fit = -seen.sum() / 2 * np.log(errors + seen @ (1 / (counts + 1)))
    weight = np.exp(fit - fit.max() + np.cos(np.pi * (_PEAK[:, 0] - tuning.PEAK_HOUR) / 12))
    return np.tile(np.exp(weight @ np.log(days) / weight.sum()), 7)
