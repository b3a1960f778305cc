"""The rule for time under which a folder of version 1 was written.

Its journal is booked by this rule, so that the same holds expire at the same requests as they did.
"""

import math

import numpy as np

from shadowprice.algos.base.arrays import Floats, Records
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.core.timekeeper import Timekeeper, Timeline
from shadowprice.algos.core.voting import FAR_S, MARK
from shadowprice.algos.model.periods import DAY
from shadowprice.algos.model.problem import ProblemSpec

_SKEW_S = 60.0
_REVIEW_AFTER = 2  # requests


class FormerTimekeeper(Timekeeper):
    """It takes one request at a time. Its clocks never go back, and it replaces no time."""

    def __init__(self, now: float) -> None:
        super().__init__()
        self._paced = now  # the earlier of the last two times
        self._due = now  # by which holds expire
        self._earlier = now
        self._previous = now
        self._requests = 0

    def present(self, problem: ProblemSpec, wall: float) -> float:
        latest = max(self._paced, self._previous)
        return wall if latest == -math.inf or 0 <= wall - latest < DAY.late_s else latest

    def successor(self) -> Timekeeper:
        """One that goes on from here by today's rule."""
        keeper = Timekeeper()
        keeper.resume_at(self._due)
        return keeper

    def _read(
        self, problem: ProblemSpec, batch: Batch, wall: float, stamps: Floats
    ) -> tuple[Timeline, Records | None]:
        time = batch.time.item()
        if abs(time - self._previous) <= FAR_S or abs(time - wall) < _SKEW_S:
            self._due = max(self._due, time)
        else:
            self._due = max(self._due, sorted([self._earlier, self._previous, time])[1])
        self._paced = (
            time if math.isinf(self._paced) else max(self._paced, min(time, self._previous))
        )
        self._earlier = self._previous
        self._previous = time
        self._requests += 1
        return Timeline(batch.at(np.full(1, self._paced)), self._marks(time)), None

    def _marks(self, time: float) -> Records:
        marks = np.zeros(1, MARK)
        marks["due"] = self._due
        marks["since"] = max(time, self._due)
        marks["agreements"] = self._requests
        marks["credible"] = math.inf
        if time - self._due > FAR_S:
            marks["review"] = self._requests + _REVIEW_AFTER
        return marks
