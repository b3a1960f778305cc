"""Spend in the windows of any period, beside the caps on them."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints
from shadowprice.algos.model.periods import Period, period_of
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.status.figures import FULL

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


class WindowSpend(NamedTuple):
    """The windows of one period, in order."""

    keys: Ints  # for days, their ordinals
    spend: Floats  # a row for each window, and a column for each resource


def spend_by_window(windows: Mapping[int, Floats], period: Period, size: int) -> WindowSpend:
    """The spend of `size` resources in those windows that belong to this period."""
    keys = sorted(key for key in windows if period_of(key) is period)
    spend = np.zeros((len(keys), size))
    for row, key in zip(spend, keys, strict=True):
        row[: len(windows[key])] = windows[key]  # resources may have been added since
    return WindowSpend(np.array(keys, np.int64), spend)


def cap_uses(problem: ProblemSpec, windows: Mapping[int, Floats]) -> Iterator[CapUse]:
    """One for each cap of each resource, as the problem has them now."""
    for period in problem.periods:
        keys, spend = spend_by_window(windows, period, len(problem.names))
        if not len(keys):
            continue
        caps = problem.column(period.key)
        for position in np.flatnonzero(caps < math.inf).tolist():
            own = spend[:, position]
            cap = float(caps[position])
            active = own[own > 0]
            excess = own[own > NOISE * cap] - cap
            yield CapUse(
                position=position,
                period=period,
                cap=cap,
                active=len(active),
                full=int((active >= FULL * cap).sum()),
                passed=len(excess),
                excess=float(excess.sum()),
                most=float(own.max()),
                most_at=int(keys[own.argmax()]),
            )
