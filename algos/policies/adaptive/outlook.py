"""What the sampler is told of a job, in order to plan for it."""

import math
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats, Record, Records
from shadowprice.algos.base.attributes import attributes
from shadowprice.algos.core.clock import HOUR
from shadowprice.algos.core.loop import Frame
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.model.resource import UNLIMITED
from shadowprice.algos.policies.adaptive import billing, market, schedule, traffic
from shadowprice.algos.policies.adaptive.rules import Rules, rules_of
from shadowprice.algos.policies.adaptive.state import Job, State


class Timeline(NamedTuple):
    """Times are seconds since 1970, or counts of requests in a job that does not go by time."""

    times: Floats  # from now on
    counts: Floats  # the requests expected before each
    by_time: bool

    @property
    def now(self) -> float:
        """Its first time."""
        return float(self.times[0])

    def until(self, times: Floats | float) -> Floats:
        """The requests expected before these times."""
        return np.asarray(np.interp(times, self.times, self.counts))

    def after(self, requests: Floats | float) -> Floats:
        """The times by which so many requests are expected."""
        return np.asarray(np.interp(requests, self.counts, self.times))


class Allowances(NamedTuple):
    """By limit and resource. Limits are the budget, and each cap's windows until the next plan."""

    deadline: Floats
    left: Floats
    whole: Floats  # what one window allows
    near_until: Floats  # by period: the end of those windows


class Outlook(NamedTuple):
    """The tables are copies of the policy's."""

    timeline: Timeline
    soon: float  # when the next plan is due
    first: float  # the time of the first request
    requests: float  # so far
    allowances: Allowances
    spent: Floats
    job: Job
    rules: Rules
    cells: Records
    tracks: Records
    rows: Records
    floors: Records

    @property
    def cyclic(self) -> bool:
        """Whether it goes by time, and every hour of the day has been seen."""
        return self.timeline.by_time and not self.job.unseen


def look_ahead(problem: ProblemSpec, state: State, job: Job, frame: Frame) -> Outlook | None:
    """Renew the forecast, and say when that is next due. Give an outlook if a plan is wanted."""
    clock = frame.clock[0]
    rules = rules_of(state.rules)

    # 1. Learn from the requests so far.
    learned_from = _renew(problem, state, job, rules, frame)
    timeline = _timeline(problem, state, job, clock)
    progress = _progress(problem, job, timeline, float(clock["requests"]), learned_from)
    if _began_unexpectedly(job, clock):
        job.gap = 0

    # 2. Say when to do that again.
    too_long = schedule.is_left_to_descent(problem, progress.entries_per_request)
    job.unplanned = not rules.plans or (too_long and not timeline.by_time)
    _set_due_requests(problem, job, timeline, progress)
    job.due_time = math.inf
    if not timeline.counts[-1] > 0 or len(frame.windows) < len(problem.periods):
        return None
    if timeline.by_time:
        job.due_time = schedule.next_turn(problem, frame, job, timeline.times, timeline.counts)

    # 3. Ask for a plan, if one is due.
    soon = _next_plan(problem, job, frame, timeline, progress)
    return None if soon is None else _outlook(problem, state, frame, timeline, soon, progress.end)


def _renew(problem: ProblemSpec, state: State, job: Job, rules: Rules, frame: Frame) -> float:
    """Renew the forecast and the survey. Say how many requests that forecast rests on, at most."""
    clock = frame.clock[0]
    was_unpaced = problem.dated and not state.curve["requests"][-1] > 0
    learned_from = math.inf
    if math.isfinite(clock["now"]):
        learned_from = traffic.renew_forecast(problem, state, job, rules, clock)
    elif problem.history_by_time and math.isfinite(problem.start):
        traffic.forecast_from_the_start(problem, state, rules)
    if problem.flighted and rules.late_partners and not job.offer_rate:
        _begin_with_first_flight(state, job, frame)
    if problem.flighted:
        _start_ages(state, job, frame)
    market.pool_offer_rate(state, job, frame)
    if was_unpaced:
        state.cells["due"] = 0  # Targets that were set without a forecast say nothing.
    else:
        market.survey(state, job, rules, frame)
    return learned_from


def _began_unexpectedly(job: Job, clock: Record) -> bool:
    """Whether the plan was made before any request had a time, and misjudged that by an hour."""
    misjudged_s = abs(clock["first"] - job.planned_time)
    return bool(job.planned_at < clock["untimed"] and HOUR < misjudged_s < math.inf)


class _Progress(NamedTuple):
    """How far a job has come."""

    requests: float
    seen: float  # those of them whose statistics were not lost
    learned_from: float  # and those that the forecast rests on
    entries_per_request: float
    end: float  # on its timeline
    ahead: float  # the requests expected before that


def _progress(
    problem: ProblemSpec, job: Job, timeline: Timeline, requests: float, learned_from: float
) -> _Progress:
    seen = requests - job.overlooked
    end = _end(problem, timeline, requests)
    return _Progress(
        requests=requests,
        seen=seen,
        learned_from=min(learned_from, seen),
        entries_per_request=1 + job.uses / max(seen, 1),
        end=end,
        ahead=float(timeline.until(end)) if end < math.inf else math.inf,
    )


def _set_due_requests(
    problem: ProblemSpec, job: Job, timeline: Timeline, progress: _Progress
) -> None:
    """Set the count at which to renew. One that is not yet reached can only be brought forward."""
    reached = progress.requests >= job.due_requests
    if not reached and progress.learned_from == progress.seen:
        return
    room = 0 if job.unplanned else schedule.sample_capacity(len(problem.resources))
    # By time, a renewal mends the forecast of volume too, which the descent cannot learn.
    sampled = math.inf if timeline.by_time else room / progress.entries_per_request
    gap = schedule.renewal_gap(progress.seen, progress.ahead, sampled)
    basis = progress.learned_from if timeline.by_time else progress.seen
    if not timeline.counts[-1] > 0:
        basis //= 4  # with no forecast there are no prices, so it looks again soon
    foretold = bool(problem.history) and (job.counting > 0 or not timeline.by_time)
    due = progress.requests + min(gap, schedule.longest_gap(basis, foretold))
    job.due_requests = due if reached else min(due, job.due_requests)


def _next_plan(
    problem: ProblemSpec, job: Job, frame: Frame, timeline: Timeline, progress: _Progress
) -> float | None:
    """When the plan after this one will be made, or None if none is to be made now."""
    if job.unplanned or (progress.seen < schedule.LEAST_SAMPLED and not problem.history):
        job.gap = 0
        return None
    room = schedule.sample_capacity(len(problem.resources))
    sampled = min(progress.seen * progress.entries_per_request, room)
    entries = (1 - job.trust) * schedule.SAMPLE_COPIES * sampled
    if problem.history and job.trust:
        entries += _history_entries(problem, _requests_planned(problem, frame, timeline, progress))
    requests = max(progress.seen + progress.ahead, 1.0)
    least_gap = schedule.least_plan_gap(entries, progress.entries_per_request, requests)
    if job.gap and 0 <= progress.requests - job.planned_at < least_gap:
        return None
    renewal = min(float(timeline.after(job.due_requests - progress.requests)), job.due_time)
    return max(renewal, float(timeline.after(least_gap)))


def _start_ages(state: State, job: Job, frame: Frame) -> None:
    """A flight's age counts from its start, at which a renewal is always due."""
    clock = frame.clock[0]
    waiting = (job.renewed_at < frame.rules["start"]) & (state.cells["total"] == 0)
    state.tracks["last"][waiting] = clock["requests"]
    job.renewed_at = clock["now"]


def _begin_with_first_flight(state: State, job: Job, frame: Frame) -> None:
    """If nothing was offered before a flight began, the other resources were waiting for it too.

    An advertiser's budget is used only with its campaigns', so that wait says nothing of its rate.
    """
    clock = frame.clock[0]
    starts = frame.rules["start"]
    begun = starts[(job.renewed_at < starts) & (starts <= clock["now"])]
    if not (len(begun) and job.renewed_at > 0):
        return
    waited = starts <= job.renewed_at
    tracks = state.tracks
    tracks["added_at"][waited] = begun.max()
    tracks["age"][waited] = tracks["age"][waited].clip(max=1)
    tracks["last"][waited] = clock["requests"]
    state.cells["due"][waited] = 0


def _timeline(problem: ProblemSpec, state: State, job: Job, clock: Record) -> Timeline:
    """A job that has no deadline in time goes by time too, once its cycle is known."""
    requests = float(clock["requests"])
    cycle_known = job.counting > 0 and not job.unseen
    if problem.dated or (cycle_known and not problem.history):
        return Timeline(state.curve["time"].copy(), state.curve["requests"].copy(), True)
    last = max(min(problem.horizon, UNLIMITED), requests + 1)
    return Timeline(np.array([requests, last], float), np.array([0, last - requests], float), False)


def _end(problem: ProblemSpec, timeline: Timeline, requests: float) -> float:
    """When the job ends on its timeline: never, if that is past or unknown."""
    end = problem.end
    if math.isinf(end) and requests < problem.horizon < math.inf:
        end = float(timeline.after(problem.horizon - requests))
    return end if end > timeline.now else math.inf


def _requests_planned(
    problem: ProblemSpec, frame: Frame, timeline: Timeline, progress: _Progress
) -> float:
    """The requests that a plan is taken to span. With only caps, it ends with their windows.

    Else it is √(ahead · all), since by those ahead alone most plans would fall on the last day.
    """
    lasting = problem.terms.size or (frame.life["budget"] < UNLIMITED).any()
    if len(frame.windows) and not lasting:
        return float(timeline.until(min(frame.windows["end"].max(), progress.end)))
    ahead = float(timeline.until(progress.end))
    return math.sqrt(ahead * (ahead + progress.seen))


def _history_entries(problem: ProblemSpec, requests: float) -> float:
    """About how many of the history's entries stand for so many requests."""
    assert problem.history
    kept = problem.history.requests
    return kept.entries * min(requests / (kept.size * problem.history.weight), 1.0)


def _outlook(
    problem: ProblemSpec, state: State, frame: Frame, timeline: Timeline, soon: float, end: float
) -> Outlook:
    clock = frame.clock[0]
    # The tables count the offers since each resource's latest update too.
    cells = state.cells.copy()
    tracks = state.tracks.copy()
    cells["total"] += cells["offered"]
    cells["worth"][tracks["updates"] <= 1] = 0.0
    tracks["age"] = (tracks["age"] + (clock["requests"] - tracks["last"]).clip(0)).clip(1)
    return Outlook(
        timeline=timeline,
        soon=soon,
        first=float(clock["first"]) if math.isfinite(clock["first"]) else timeline.now,
        requests=float(clock["requests"]),
        allowances=_allowances(problem, state, frame, soon, end),
        spent=billing.billed(tracks, frame.life) / frame.rules["resolution"],
        job=attributes(state.job.copy()),
        rules=rules_of(state.rules),
        cells=cells,
        tracks=tracks,
        rows=state.rows.copy(),
        floors=state.floors.copy(),
    )


def _allowances(
    problem: ProblemSpec, state: State, frame: Frame, soon: float, end: float
) -> Allowances:
    books = np.stack([frame.life, *frame.capped[: len(frame.windows)]])
    seconds = np.array([period.seconds for period in problem.periods])
    more_windows = np.ceil((soon - frame.windows["end"]) / seconds).clip(0)
    near_until = frame.windows["end"] + more_windows * seconds
    # A horizon is a guess, so a resource's own end comes before it.
    own_end = frame.rules["end"]
    ends = np.where(own_end < math.inf, own_end.clip(max=problem.end), end)
    deadline = np.minimum(np.append(math.inf, near_until)[:, None], ends)

    whole = books["budget"] / (1 - state.tracks["refund"])
    left = billing.left_of(state.tracks, books["budget"], books)
    left += np.append(0, more_windows)[:, None] * whole
    left[books["budget"] == UNLIMITED] = np.inf
    if problem.has_caps:
        left[1:][state.demands["slack"][:, state.periods].T > 0] = np.inf
    unit = frame.rules["resolution"] / (1 + state.rates["allowance"])
    return Allowances(deadline, left / unit, whole / unit, near_until)
