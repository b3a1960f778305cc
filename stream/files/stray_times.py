"""Times for merging a log with a file of events, in which a wrong one gives way to its neighbours'.

Both rules look ahead, so they never decide a request. Times that are in order stay as they are.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.core.voting import FAR_S

NEIGHBOURS = 12  # on each side


def steady_requests(times: Floats) -> Floats:
    """In doubt a request is early, so that it draws no event in front of those that follow it."""
    if not _has_strays(times):
        return times
    earlier = np.median(_around(times)[:, :NEIGHBOURS], axis=1)
    behind = times < earlier - FAR_S
    sound = np.append(np.where(behind, math.inf, times), np.full(NEIGHBOURS, math.inf))
    soonest = sliding_window_view(sound, NEIGHBOURS + 1).min(axis=1)
    ahead = times > soonest + FAR_S
    return np.where(behind, earlier, np.where(ahead, soonest, times))


def steady_events(times: Floats) -> Floats:
    """In doubt an event is late, with the next sound one, so that it follows its request."""
    if not _has_strays(times):
        return times
    medians = np.median(_around(times), axis=1)
    steady = times.copy()
    for at in np.flatnonzero(np.abs(times - medians) > FAR_S)[::-1].tolist():
        steady[at] = steady[at + 1] if at + 1 < len(times) else medians[at]
    return steady


def _has_strays(times: Floats) -> bool:
    return bool((np.diff(times) < -FAR_S).any() and not np.isnan(times).any())


def _around(times: Floats) -> Floats:
    """A row for each time, with its neighbours. Beyond either end stands the median near it."""
    before = np.full(NEIGHBOURS, np.median(times[:NEIGHBOURS]))
    after = np.full(NEIGHBOURS, np.median(times[-NEIGHBOURS:]))
    return sliding_window_view(np.concatenate([before, times, after]), 2 * NEIGHBOURS + 1)
