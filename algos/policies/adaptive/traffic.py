"""How many requests are still to come: the cycle or a history, and how today is going."""

import math
from datetime import datetime

import numpy as np

from shadowprice.algos.base.arrays import Floats, Record, Records
from shadowprice.algos.core.clock import DAY, HOUR, is_weekend
from shadowprice.algos.model.history import History
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.policies.adaptive import cycle, volume
from shadowprice.algos.policies.adaptive.cycle import Days
from shadowprice.algos.policies.adaptive.rules import Rules
from shadowprice.algos.policies.adaptive.state import Job, State
from shadowprice.algos.policies.adaptive.volume import HOURS, KNOTS, WEEK

_RECENT_HOURS = 3.0  # how today is going is judged on so long, which evens out bursts
_RECENT_PRIOR = 20.0  # requests that count as having come as usual
_LASTING_HOURS = 12.0  # a busy or quiet spell is expected to fade over so long
_LONGEST_CLOSURE_S = 3 * DAY  # a longer silence than a weekend is no part of a cycle
# What came before a silence may have been a test, if it was this few requests or this brief.
_TRIAL_REQUESTS = 50.0
_TRIAL_SHARE = 0.05  # of the silence
_LEAST_AFTER_TRIAL = 5.0  # requests, to tell that from traffic that is always sparse
_OUTAGE = 20.0  # times fewer requests than like hours had


def renew_forecast(
    problem: ProblemSpec, state: State, job: Job, rules: Rules, clock: Record
) -> float:
    """Make the curve of requests to come. Say how many requests it was learned from."""
    now = float(clock["now"])
    offset = datetime.fromtimestamp(now, problem.zone).utcoffset()
    job.utc_offset = offset.total_seconds() if offset else 0.0
    _keep_counting(problem, state, job, rules, clock)

    # 1. Learn the usual week from the hours so far.
    since = _watched_since(problem, job, clock)
    days = _days(state.hours, job, since, now)
    if rules.lasting_growth:
        days = cycle.since_growth(days)
    history = problem.history if problem.history_by_time else None
    job.unseen = 1 - days.coverage
    job.blind = job.unseen * (1 - job.trust) if history else job.unseen
    week = cycle.usual_week(days, rules.first_day)

    # 2. Lay that over the time to come.
    edges = np.append(days.hour[-1], job.hour + 1) * HOUR - job.utc_offset
    times = _knots(now, edges[-1], _last_deadline(problem, clock))
    coming = _requests_between(times, week, job, rules, history)

    # 3. Allow for how the latest hours have gone.
    if rules.recent_volume:
        usual = _requests_between(np.clip(edges, since, now), week, job, rules, history)
        noise = 1 + job.trust * (burstiness(problem, rules) - 1)
        ratio = recent_ratio(days.requests[-1], usual * (days.seen[-1] > 0), noise)
        coming *= faded(ratio, times[1:] - now)
    state.curve["time"] = times
    state.curve["requests"] = np.append(0, np.cumsum(coming))
    return float(days.requests.sum())


def _watched_since(problem: ProblemSpec, job: Job, clock: Record) -> float:
    """Requests that all have one time give no rate, unless the job's start does."""
    at_once = clock["now"] == clock["first"] and math.isfinite(problem.start)
    return min(problem.start, float(clock["now"])) if at_once else job.since


def faded(ratio: float, seconds: Floats) -> Floats:
    """1 + (ratio − 1) · exp(−hours / 12): what is left of a busy or quiet spell after so long."""
    return 1 + (ratio - 1) * np.exp(-seconds / (HOUR * _LASTING_HOURS))


def forecast_from_the_start(problem: ProblemSpec, state: State, rules: Rules) -> None:
    """Until requests have shown the time, the curve is the history's from the job's start on."""
    assert problem.history
    ends = np.append(problem.column("end"), problem.end)
    last = ends.max(where=np.isfinite(ends), initial=problem.start)
    times = _knots(problem.start, problem.start + HOUR, last)
    counts = problem.history.requests_before(times, rules.history_bursts)
    state.curve["time"] = times
    state.curve["requests"] = counts - counts[0]


def burstiness(problem: ProblemSpec, rules: Rules) -> float:
    """How many requests it takes to tell the stream from a history, for each that chance takes.

    The bursts of both count, and the history's are all that is known of them.
    """
    if not (problem.history and problem.history_by_time and rules.history_bursts):
        return 1.0
    return 1 + 2 * (problem.history.dispersion - 1)


def recent_ratio(requests: Floats, usual: Floats, noise: float = 1.0) -> float:
    """The requests of the latest hours over the usual ones, by exponential weights."""
    fading = np.exp((np.arange(len(usual)) + 1 - len(usual)) / _RECENT_HOURS)
    real = fading @ cycle.without_bursts(requests, usual)
    prior = _RECENT_PRIOR * noise
    return float((real + prior) / (fading @ usual + prior))


def _keep_counting(
    problem: ProblemSpec, state: State, job: Job, rules: Rules, clock: Record
) -> None:
    """Bring the hours up to date, and leave out the time in which the job was not at work."""
    now = float(clock["now"])
    set_back = job.hour > (now + job.utc_offset) // HOUR + 1 or job.since < clock["first"]
    if not job.counting or set_back:
        state.hours[:] = 0
        job.counting = 1
        job.since = job.counted_at = now
        job.counted = clock["requests"] - 1
        job.hour = (now + job.utc_offset) // HOUR
        job.silence_start = job.silence_end = 0.0
    volume.count(state.hours, state.job[0], clock)
    if not rules.idle_gaps:
        return
    if job.since < problem.start <= now:
        job.since = problem.start
    if job.silence_end > job.silence_start:
        _judge_silence(state.hours, job, now)


def _judge_silence(hours: Records, job: Job, now: float) -> None:
    """A night or a weekend without requests is part of the cycle. Other silences say nothing."""
    days = _days(hours, job, job.since, now)
    begins = days.hour * HOUR - job.utc_offset
    overlap = np.minimum(begins + HOUR, job.silence_end) - np.maximum(begins, job.silence_start)
    silent = overlap.clip(0) / HOUR
    seconds = job.silence_end - job.silence_start
    before = days.requests[begins <= job.silence_start].sum()
    after = days.requests.sum() - before
    slight = before < _TRIAL_REQUESTS or job.silence_start - job.since < _TRIAL_SHARE * seconds
    if slight and after < _LEAST_AFTER_TRIAL:
        return
    if slight and was_idle(seconds, after, now - job.silence_end):
        job.since = max(job.since, job.silence_end)
    elif seconds > _LONGEST_CLOSURE_S or is_outage(days, silent):
        at = days.hour % HOURS
        hours["idle"][at] = np.minimum(hours["idle"][at] + silent, 1.0)
        hours["requests"][at[silent == 1]] = 0.0
    job.silence_start = job.silence_end = 0.0


def was_idle(silence_s: float, after: float, since_s: float) -> bool:
    """Whether a silence would have had many requests, at the rate of those after it."""
    return (after - 1) * silence_s > _OUTAGE * since_s


def is_outage(days: Days, silent: Floats) -> bool:
    """Whether like hours of other days had far more requests than these shares of hours did."""
    expected = 0.0
    for kind in (False, True):
        like = is_weekend(days.hour) == kind
        other = like & (silent == 0)
        rates = (days.requests * other).sum(axis=0) / (days.seen * other).sum(axis=0).clip(1)
        expected += (silent * like).sum(axis=0) @ rates
    return bool(expected > _OUTAGE * (days.requests[silent == 1].sum() + 1))


def _days(hours: Records, job: Job, since: float, now: float) -> Days:
    hour = np.arange(int(job.hour) + 1 - HOURS, int(job.hour) + 1)
    edges = np.append(hour, job.hour + 1) * HOUR - job.utc_offset
    ring = hours.take(hour % HOURS)
    seen = (np.diff(np.clip(edges, since, now)) / HOUR - ring["idle"]).clip(0)
    requests = np.where(edges[1:] > since, ring["requests"], 0.0)
    return Days(hour.reshape(-1, 24), requests.reshape(-1, 24), seen.reshape(-1, 24))


def _last_deadline(problem: ProblemSpec, clock: Record) -> float:
    """The latest end of the job or a flight, or a time by which the horizon is surely reached."""
    now = clock["now"]
    by_count = now + 2 * (now - clock["first"] + 1) * problem.horizon / max(clock["requests"], 1)
    ends = np.append(problem.column("end") if problem.flighted else [], [problem.end, by_count])
    return float(ends.max(where=np.isfinite(ends), initial=now))


def _knots(now: float, next_hour: float, last: float) -> Floats:
    near = max(next_hour, now + 1) + HOUR * np.arange(WEEK)
    far = np.linspace(near[-1], max(last, near[-1] + WEEK * HOUR), KNOTS - WEEK)
    return np.concatenate([[now], near, far[1:]])


def _requests_between(
    times: Floats, week: Floats, job: Job, rules: Rules, history: History | None
) -> Floats:
    """The usual requests between each two times: the cycle's, or a trusted history's."""
    total = np.append(0, np.cumsum(week))
    weeks, hour = np.divmod((times + job.utc_offset) / HOUR, WEEK)
    usual = np.diff(weeks) * total[-1] + np.diff(np.interp(hour, np.arange(WEEK + 1), total))
    if history:
        given = np.diff(history.requests_before(times, rules.history_bursts)) * job.volume
        usual += job.trust * (given - usual)
    clipped: Floats = usual.clip(0)
    return clipped
