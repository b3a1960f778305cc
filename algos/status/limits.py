"""Each kind of limit as it stands now: what is left of it, and when it resets."""

import math
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.model.periods import Period, bounds, period_of, windows_at
from shadowprice.algos.runtime.view import View


class Limit(NamedTuple):
    """One kind of limit, by resource. A resource without one has an infinite `most`."""

    name: str  # budget, user, or that of a period
    key: str  # in a resource
    most: Floats
    spend: Floats
    left: Floats
    resets_at: Floats  # infinite if it never does
    period: Period | None = None
    window: int | None = None  # the open one, once the job has a time

    @property
    def used(self) -> Floats:
        """Spend as a share of the limit. One of zero is full, and where there is none it is NaN."""
        share = np.divide(self.spend, self.most, out=np.ones(len(self.most)), where=self.most > 0)
        return np.where(self.most < math.inf, share, math.nan)


def limits_in(view: View) -> list[Limit]:
    """The budget, the caps from the longest period to the shortest, and then a user's cap."""
    problem = view.problem
    size = len(problem.names)
    limits = [_limit(view, "budget", "budget", view.standing.spend, np.full(size, math.inf))]
    windows = _open_windows(view)
    for period in reversed(problem.periods):
        window = windows.get(period)
        spend = view.standing.windows.get(window or -1, np.zeros(size))
        end = bounds(window, problem.zone)[1] if window else math.inf
        limit = _limit(view, period.name, period.key, spend, np.full(size, end))
        limits.append(limit._replace(period=period, window=window))
    if view.user:
        limits.append(_limit(view, "user", "user_cap", *view.user))
    return limits


def _limit(view: View, name: str, key: str, spend: Floats, resets_at: Floats) -> Limit:
    """What is left is rounded to ticks, which takes out the noise of the subtraction."""
    most = view.problem.column(key)
    resolution = 10.0 ** view.problem.column("decimals")
    ticks = view.problem.limits(key) - np.rint(spend * resolution)
    left = np.where(most < math.inf, ticks.clip(0) / resolution, math.inf)
    return Limit(name, key, most, spend, left, resets_at)


def _open_windows(view: View) -> dict[Period, int]:
    """The window of each period with caps that holds the job's time, or without one its latest."""
    problem = view.problem
    now = view.standing.now
    if math.isfinite(now):
        return {period_of(key): key for key in windows_at(problem.periods, now, problem.zone)}
    return {period_of(key): key for key in sorted(view.standing.windows)}
