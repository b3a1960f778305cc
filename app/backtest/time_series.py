"""Each resource's spend, even pace and price at each trace point of a run."""

import math
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.core.clock import elapsed_share
from shadowprice.backtest.runner import Run

# A first point after this share of the requests says too little about when they began.
_EARLY = 0.05
_elapsed_shares = np.vectorize(elapsed_share, otypes=[float])


class TimeSeries(NamedTuple):
    """A row for the start and one for each point, a column for each resource. NaN is no value."""

    requests: Floats
    time: Floats
    used: Floats  # as a share of the budget, and so is the even pace
    even_pace: Floats
    prices: Floats


def time_series_of(run: Run) -> TimeSeries:
    """The series of a run that was traced. The budgets are as the last edit left them."""
    requests = np.array([0, *(point.requests for point in run.trace)], np.float64)
    spend = np.zeros((len(requests), len(run.problem.names)))
    prices = np.full_like(spend, np.nan)
    for row, point in enumerate(run.trace, 1):
        spend[row, : len(point.spend)] = point.spend
        prices[row, : len(point.prices)] = point.prices
    time = _times(run)
    starts = run.problem.column("start")
    ends = run.problem.column("end")
    prices[np.isinf(prices) | (time[:, None] < starts) | (time[:, None] >= ends)] = np.nan
    used = used_share(spend, run.problem.column("budget"))
    even_pace = np.where(np.isnan(used), np.nan, _even_pace(run, requests, time))
    return TimeSeries(requests, time, used, even_pace, prices)


def used_share(spend: Floats, budgets: Floats) -> Floats:
    """Spend as a share of the budget, or NaN where that is zero or has no limit."""
    return spend / np.where((budgets > 0) & (budgets < math.inf), budgets, np.nan)


def _times(run: Run) -> Floats:
    """The first request's time is not kept, so it is taken from the rate that followed."""
    first, *later = run.trace
    if first.requests > max(_EARLY * run.requests, 1) and not run.problem.timed:
        return np.full(len(run.trace) + 1, np.nan)
    start = first.time
    if later:
        gap = max(later[0].time - first.time, 0) / (later[0].requests - first.requests)
        start -= gap * max(first.requests - 1, 0)
    if start < run.problem.start <= first.time:
        start = run.problem.start
    return np.array([start, *(point.time for point in run.trace)])


def _even_pace(run: Run, requests: Floats, time: Floats) -> Floats:
    """Even over the flight, span or horizon, or else over the log. Pacing `asap` has none."""
    problem = run.problem
    now = np.maximum.accumulate(time)
    starts = np.maximum(problem.column("start"), problem.start)
    ends = np.minimum(problem.column("end"), problem.end)
    before = np.zeros(len(starts))
    by_time = np.full((len(now), len(starts)), np.nan)
    if np.isfinite(now).all():
        starts = np.where(np.isfinite(starts), starts, now[0])
        before = np.where(starts > now[0], np.interp(starts, now, requests), 0)
        by_time = np.where(ends > starts, _elapsed_shares(now[:, None], starts, ends), np.nan)
    horizon = problem.horizon if math.isfinite(problem.horizon) else run.requests
    by_count = _elapsed_shares(requests[:, None], before, np.maximum(horizon, before + 1))
    # With both a horizon and an end, whichever comes first sets the pace.
    sooner = np.fmax(by_time, by_count) if math.isfinite(problem.horizon) else by_time
    even_pace = np.where(np.isfinite(ends), sooner, by_count)
    return np.where([not each.asap for each in problem.resources], even_pace, np.nan)
