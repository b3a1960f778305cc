"""Times for merging a log with a file of events, in which a wrong one gives way to its neighbours'.

The sound times are a longest non-decreasing subsequence, so gaps of any length stay. That looks
ahead, so it never decides a request.
"""

import bisect
import math
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Flags, Floats
from shadowprice.algos.core.voting import FAR_S

NEIGHBOURS = 24  # of the next chunk, which are enough to judge the last times of this one


class _Strays(NamedTuple):
    """Which times are wrong, and the nearest sound one on each side of every time."""

    wrong: Flags
    before: Floats
    after: Floats


def steady_requests(times: Floats) -> Floats:
    """In doubt a request is early, so that it draws no event in front of those that follow it."""
    strays = _strays(times)
    return times if strays is None else np.where(strays.wrong, strays.before, times)


def steady_events(times: Floats) -> Floats:
    """In doubt an event is late, with the next sound one, so that it follows its request."""
    strays = _strays(times)
    return times if strays is None else np.where(strays.wrong, strays.after, times)


def _strays(times: Floats) -> _Strays | None:
    if np.isnan(times).any() or not (np.diff(times) < -FAR_S).any():
        return None
    # By whole hours or so, since a little disorder is no fault.
    sound = _longest_rising((times // FAR_S).tolist())
    before = np.maximum.accumulate(np.where(sound, times, -math.inf))
    after = np.minimum.accumulate(np.where(sound, times, math.inf)[::-1])[::-1]
    return _Strays(
        wrong=(times < before - FAR_S) | (times > after + FAR_S),
        before=np.where(np.isinf(before), after, before),
        after=np.where(np.isinf(after), before, after),
    )


def _longest_rising(values: list[float]) -> Flags:
    """The members of a longest non-decreasing subsequence, by patience sorting."""
    tails: list[float] = []  # the least last value of a subsequence of each length
    ranks = []  # for each value, how many can come before it
    for value in values:
        rank = bisect.bisect_right(tails, value)
        tails[rank : rank + 1] = [value]
        ranks.append(rank)
    members = np.zeros(len(values), bool)
    wanted = len(tails) - 1
    for at in reversed(range(len(values))):
        if ranks[at] == wanted:
            members[at] = True
            wanted -= 1
    return members
