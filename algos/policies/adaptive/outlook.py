"""When to plan next, and what the sampler is told in order to make a plan."""

import math
from datetime import datetime
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats, Record, Records
from shadowprice.algos.core.clock import DAY, HOUR
from shadowprice.algos.core.loop import Frame
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.model.resource import UNLIMITED
from shadowprice.algos.policies.adaptive import limits, tuning, volume
from shadowprice.algos.policies.adaptive.state import Job, State


class Outlook(NamedTuple):
    """Times are seconds since 1970, or counts of requests in a job that does not go by time."""

    times: Floats  # from now on
    counts: Floats  # the requests expected before each
    soon: float  # when the next plan is due
    cyclic: bool  # a whole day has been seen
    first: float  # the time of the first request
    requests: float  # so far
    job: Job  # copies of the policy's tables
    cells: Records
    rows: Records
    age: Floats  # as in `Track`
    spent: Floats
    # By limit and resource. The limits are the budget, and each cap's windows up to the next plan.
    deadline: Floats
    left: Floats
    whole: Floats  # what one window allows

    def until(self, times: Floats | float) -> Floats:
        """The requests expected before these times."""
        return np.asarray(np.interp(times, self.times, self.counts))


def _offers(state: State) -> tuple[int, Floats, float]:
    """A stride, the offers so far of each resource at it, and the samples that all would fill."""
    every = -(-len(state.cells) // 1000)
    cells = state.cells[::every]
    age = state.tracks["age"][::every].max()
    offers = cells["total"] / np.maximum(cells["size"], 1e-300)
    return every, offers, (every * offers.sum() + age) / tuning.SAMPLE_USES


def worth_sampling(state: State) -> bool:
    """Whether a full sample would hold enough uses of most resources to tell their prices."""
    every, offers, samples = _offers(state)
    # Among very many, a lone offer says nothing of how often more will come.
    uses = state.cells["target"][::every].clip(max=1) * (offers - (every > 1)).clip(0).round(9)
    if len(state.rows) or not uses.any():
        return len(state.rows) > 0 or every == 1
    return bool(uses @ (uses / samples >= tuning.YOUNG_USES) >= uses.sum() / 2)


def look_ahead(problem: ProblemSpec, state: State, job: Job, frame: Frame) -> Outlook | None:
    """Forecast the volume and set the next plan's time. Give an outlook if one is wanted now."""
    clock = frame.clock[0]
    tracks = state.tracks
    windows = frame.windows
    requests = clock["requests"]
    seen = clock["requests"] - job.overlooked
    if math.isfinite(clock["now"]):
        _forecast_volume(problem, state, job, clock)
    cyclic = job.counting > 0 and clock["now"] - job.since > DAY
    by_time = problem.dated or (cyclic and not problem.history)
    times = state.curve["time"].copy()
    counts = state.curve["requests"].copy()
    if not by_time:
        times = np.array([requests, max(min(problem.horizon, UNLIMITED), requests + 1)], float)
        counts = times - requests
    now = times[0]
    end = problem.end
    if math.isinf(end) and requests < problem.horizon < math.inf:
        end = float(np.interp(problem.horizon - requests, counts, times))
    end = end if end > now else math.inf
    if requests >= job.due_requests:
        ahead = np.interp(end, times, counts) if end < math.inf else math.inf
        least = tuning.LEAST_SHARE * (seen + ahead) if ahead < math.inf else 0
        gap = max(tuning.GROWTH * min(seen, ahead), least)
        # A plan has one sample to go by, and so adds little while the descent has many.
        if _offers(state)[2] * min(seen, ahead) > tuning.EVIDENCE * seen:
            gap = max(min(seen, ahead / 2), least)
        # At first it is at most the requests so far, since they say little of the rate.
        most = max(seen, tuning.LEAST_GAP if problem.history and counts[-1] else 1)
        job.due_requests = requests + min(max(math.floor(gap), tuning.LEAST_GAP), most)
    job.due_time = math.inf
    if not counts[-1] or len(windows) < len(problem.periods):
        return None
    soon = float(np.interp(job.due_requests - requests, counts, times))
    if by_time:
        local = np.interp(tuning.HOURLY_GAP, counts, times) + job.utc_offset
        daily = windows["end"][windows["end"] - windows["start"] > DAY / 2]
        turns = np.append(daily, (local // HOUR + 1) * HOUR - job.utc_offset)
        if problem.flighted:
            turns = np.concatenate([turns, frame.rules["start"], frame.rules["end"]])
            tracks["last"][now < frame.rules["start"]] = requests
        job.due_time = turns[turns > now].min()
    if not problem.history and not (2 * seen >= tuning.LEAST_GAP and worth_sampling(state)):
        job.gap = 0
        if not by_time:  # there is no forecast to renew either
            job.due_requests = max(job.due_requests, requests + seen)
        return None
    soon = min(soon, job.due_time)
    cells = state.cells.copy()
    cells["total"] += cells["offered"]
    cells["worth"] *= tracks["updates"] > 1
    age = np.maximum(tracks["age"] + np.maximum(requests - tracks["last"], 0), 1)
    timing = times, counts, soon, bool(cyclic and by_time), clock["first"], requests
    tables = state.job.copy().view(np.recarray)[0], cells, state.rows.copy(), age, frame.spend()
    return Outlook(*timing, *tables, *_limits(problem, tracks, frame, soon, end))


def _limits(
    problem: ProblemSpec, tracks: Records, frame: Frame, soon: float, end: float
) -> tuple[Floats, Floats, Floats]:
    books = np.stack([frame.life, *frame.capped[: len(frame.windows)]])
    ends = frame.windows["end"]
    seconds = np.array([period.seconds for period in problem.periods])
    more = np.ceil((soon - ends) / seconds).clip(0)
    deadline = np.minimum(np.append(end, ends + more * seconds)[:, None], frame.rules["end"])
    whole = books["budget"] / (1 - tracks["refund"])
    unit = frame.rules["resolution"]
    left = limits.left_of(tracks, books["budget"], books) + np.append(0, more)[:, None] * whole
    left[books["budget"] == UNLIMITED] = np.inf
    return deadline.clip(max=end), left / unit, whole / unit


def _forecast_volume(problem: ProblemSpec, state: State, job: Job, clock: Record) -> None:
    now = clock["now"]
    first = clock["first"]
    offset = datetime.fromtimestamp(now, problem.zone).utcoffset()
    job.utc_offset = offset.total_seconds() if offset else 0.0
    if not job.counting:
        job.counting = 1
        job.since = now
        job.counted = clock["requests"] - 1
        job.hour = (now + job.utc_offset) // HOUR
    volume.count(state.hours, state.job[0], clock)
    # Requests that all have one time give no rate, unless the job's start does.
    since = min(problem.start, now) if now == first and math.isfinite(problem.start) else job.since
    by_count = now + 2 * (now - first + 1) * problem.horizon / max(clock["requests"], 1)
    ends = np.append(problem.column("end") if problem.flighted else [], [problem.end, by_count])
    last = ends.max(where=np.isfinite(ends), initial=now)
    history = problem.history if problem.history_by_time else None
    curve = volume.forecast(state.hours, job, since, now, last, history)
    state.curve["time"], state.curve["requests"] = curve
