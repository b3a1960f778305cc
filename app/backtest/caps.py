"""Spend in the windows of any period, beside the caps on them."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints
from shadowprice.algos.model.periods import Period, period_of
from shadowprice.algos.model.problem import ProblemSpec

# A limit counts as used up from this share on: whole requests seldom fill one exactly.
FULL = 0.99
# Sums of floats may pass a limit that the exact amounts only reach.
NOISE = 1 + 1e-9


class CapUse(NamedTuple):
    """How one resource stood to one of its caps. The counts are of windows."""

    position: int
    period: Period
    cap: float
    active: int  # with any spend
    full: int
    passed: int
    excess: float  # over all windows
    most: float
    most_at: int  # the key of the first window with that spend


def spend_by_window(
    windows: Mapping[int, Floats], period: Period, size: int
) -> tuple[Ints, Floats]:
    """The keys of a period's windows in order, and a row of spend for each."""
    keys = sorted(key for key in windows if period_of(key) is period)
    spend = np.zeros((len(keys), size))
    for row, key in zip(spend, keys, strict=True):
        row[: len(windows[key])] = windows[key]  # resources may have been added since
    return np.array(keys, np.int64), spend


def cap_uses(problem: ProblemSpec, windows: Mapping[int, Floats]) -> Iterator[CapUse]:
    """One for each cap of each resource, as the problem has them now."""
    for period in problem.periods:
        keys, spend = spend_by_window(windows, period, len(problem.names))
        caps = problem.column(period.key)
        for at in np.flatnonzero(caps < math.inf).tolist() if len(keys) else ():
            own = spend[:, at]
            cap = float(caps[at])
            active = own[own > 0]
            excess = own[own > NOISE * cap] - cap
            counts = len(active), int((active >= FULL * cap).sum()), len(excess)
            most = float(own.max()), int(keys[own.argmax()])
            yield CapUse(at, period, cap, *counts, float(excess.sum()), *most)
