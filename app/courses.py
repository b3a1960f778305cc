"""A run's course: each resource's spend, plan and price at each moment."""

import math
from typing import NamedTuple

import numpy as np

from shadowprice.algos.arrays import Floats
from shadowprice.runs import Run

# A first moment after this share of the requests says too little about when they began.
_EARLY = 0.05


class Course(NamedTuple):
    """A row for the start and one for each moment, a column for each resource. NaN is no value."""

    requests: Floats
    time: Floats
    used: Floats  # as a share of the budget, and so is the plan
    plan: Floats
    prices: Floats


def course_of(run: Run) -> Course:
    """The course of a run that has moments. The budgets are as the last edit left them."""
    requests = np.array([0, *(moment.requests for moment in run.moments)], np.float64)
    spend = np.zeros((len(requests), len(run.problem.names)))
    prices = np.full_like(spend, np.nan)
    for row, moment in enumerate(run.moments, 1):
        spend[row, : len(moment.spend)] = moment.spend
        prices[row, : len(moment.prices)] = moment.prices
    prices[np.isinf(prices)] = np.nan
    time = _times(run)
    used = used_share(spend, run.problem.column("budget"))
    plan = np.where(np.isnan(used), np.nan, _plan(run, requests, time))
    return Course(requests, time, used, plan, prices)


def used_share(spend: Floats, budgets: Floats) -> Floats:
    """Spend as a share of the budget, or NaN where that is zero or has no limit."""
    return spend / np.where((budgets > 0) & (budgets < math.inf), budgets, np.nan)


def _times(run: Run) -> Floats:
    """The first request's time is not kept, so it is taken from the rate that followed."""
    first, *later = run.moments
    if first.requests > max(_EARLY * run.requests, 1) and not run.problem.timed:
        return np.full(len(run.moments) + 1, np.nan)
    start = first.time
    if later:
        gap = max(later[0].time - first.time, 0) / (later[0].requests - first.requests)
        start -= gap * max(first.requests - 1, 0)
    if start < run.problem.start <= first.time:
        start = run.problem.start
    return np.array([start, *(moment.time for moment in run.moments)])


def _plan(run: Run, requests: Floats, time: Floats) -> Floats:
    """Even over the flight, span or horizon, or else over the log. Pacing `asap` has no plan."""
    problem, now = run.problem, np.maximum.accumulate(time)
    starts = np.maximum(problem.column("start"), problem.start)
    ends = np.minimum(problem.column("end"), problem.end)
    before = np.zeros(len(starts))
    by_time = np.full((len(now), len(starts)), np.nan)
    if np.isfinite(now).all():
        starts = np.where(np.isfinite(starts), starts, now[0])
        before = np.where(starts > now[0], np.interp(starts, now, requests), 0)
        by_time = (now[:, None] - starts) / np.where(ends > starts, ends - starts, np.nan)
    horizon = problem.horizon if math.isfinite(problem.horizon) else run.requests
    by_count = (requests[:, None] - before) / np.maximum(horizon - before, 1)
    # With both a horizon and an end, whichever comes first sets the pace.
    sooner = np.fmax(by_time, by_count) if math.isfinite(problem.horizon) else by_time
    plan = np.clip(np.where(np.isfinite(ends), sooner, by_count), 0, 1)
    return np.where([each.pacing == "even" for each in problem.resources], plan, np.nan)
