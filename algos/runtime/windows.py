"""Which windows' books apply to a request, and for how long they go on doing so.

A request is charged in the windows of its own time. The policy paces in those too, unless that time
is astray: it would otherwise take a wrong clock's empty window for the job's.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Record, Records
from shadowprice.algos.core.frame import WINDOW
from shadowprice.algos.core.ledger import Ledger
from shadowprice.algos.core.voting import FAR_S, QUORUM
from shadowprice.algos.model.periods import Period, bounds, memory_at, windows_at
from shadowprice.algos.model.problem import ProblemSpec


class Turn(NamedTuple):
    """The windows of the periods with caps."""

    charged: tuple[int, ...]
    paced: Records
    start: float  # the span of times that need no other turn
    end: float
    requests: float  # and the count until which they need none
    fresh: list[Period]  # whose window the policy has yet to hear of


@dataclasses.dataclass
class Calendar:
    """Turns a ledger's windows. One that only adds up the counts of others `tallies` nothing."""

    tallies: bool = True
    job_now: float = math.inf  # no window is forgotten that a slower shard may yet need
    latest: tuple[int, ...] = ()  # the furthest windows that the policy has paced in

    def turn(self, ledger: Ledger, problem: ProblemSpec, time: float, clock: Record) -> Turn:
        """Go to a request's time."""
        zone = problem.zone
        now = float(clock["now"])
        ledger.forget(memory_at(min(clock["past"], time, self.job_now), zone, problem.periods))
        charged = windows_at(problem.periods, time, zone)
        paced = windows_at(problem.periods, now, zone) if _is_astray(time, clock) else charged
        spans = [bounds(key, zone) for key in charged]
        if self.tallies and problem.tallied:
            spans += _tally(ledger, problem, time, now)
        # Where a clock once went back over midnight, a day's bounds may miss one of its times.
        after = math.nextafter(time, math.inf)
        may_catch_up = paced != charged and time > now
        return Turn(
            charged,
            np.array([(key, *bounds(key, zone)) for key in paced], WINDOW),
            start=min(max((start for start, _ in spans), default=time), time),
            end=max(min((end for _, end in spans), default=after), after),
            requests=clock["requests"] + QUORUM if may_catch_up else math.inf,
            fresh=self._fresh(ledger, problem.periods, paced),
        )

    def _fresh(
        self, ledger: Ledger, periods: tuple[Period, ...], keys: tuple[int, ...]
    ) -> list[Period]:
        """A book may be open before the clock reaches it, for a wrong time or another's report."""
        known = len(self.latest) == len(keys)
        latest = self.latest if known else keys
        self.latest = tuple(map(max, keys, latest))
        return [
            period
            for period, key, furthest in zip(periods, keys, latest, strict=True)
            if key > furthest or (key not in ledger.books if self.tallies else not known)
        ]


def _is_astray(time: float, clock: Record) -> bool:
    """Whether a time is far from the clock, even for the pace at which requests have come."""
    if math.isinf(clock["now"]):
        return False
    since = clock["past"] if math.isfinite(clock["past"]) else clock["first"]
    return bool(abs(time - clock["now"]) > max(FAR_S, clock["now"] - since))


def _tally(
    ledger: Ledger, problem: ProblemSpec, time: float, now: float
) -> list[tuple[float, float]]:
    """Tally in the windows of the periods without caps. Give the spans for which that holds."""
    # A late request is tallied as it arrives, so that disorder does not stop the loop. With holds
    # it goes by its own time, as their ends will.
    if problem.has_holds:
        now = -math.inf
    tallied = windows_at(problem.tallied, max(time, now), problem.zone)
    if tallied != ledger.tallied:
        ledger.tally_in(tallied)
    spans = (bounds(key, problem.zone) for key in tallied)
    return [(start if now < start else -math.inf, end) for start, end in spans]
