"""Which windows' books apply to a request, and for how long they go on doing so."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Records
from shadowprice.algos.core.frame import WINDOW
from shadowprice.algos.core.ledger import Ledger
from shadowprice.algos.model.periods import Period, bounds, memory_at, windows_at
from shadowprice.algos.model.problem import ProblemSpec


class Turn(NamedTuple):
    windows: Records  # of the periods with caps
    start: float  # the span of times that need no other turn
    end: float
    fresh: list[Period]  # whose window the policy has yet to hear of


@dataclasses.dataclass
class Calendar:
    """Turns a ledger's windows. One that only adds up the counts of others `tallies` nothing."""

    tallies: bool = True
    job_now: float = math.inf  # no window is forgotten that a slower shard may yet need
    latest: tuple[int, ...] = ()

    def turn(self, ledger: Ledger, problem: ProblemSpec, time: float, now: float) -> Turn:
        """Go to a request's time, when the clock says `now`."""
        zone = problem.zone
        ledger.forget(memory_at(min(now, time, self.job_now), zone, problem.periods, ledger.books))
        keys = windows_at(problem.periods, time, zone)
        windows = [(key, *bounds(key, zone)) for key in keys]
        spans = [window[1:] for window in windows]
        if self.tallies and problem.tallied:
            # A late request is tallied as it arrives, so that disorder does not stop the loop.
            # With holds it goes by its own time, as their ends will.
            now = -math.inf if problem.has_holds else now
            if (tallied := windows_at(problem.tallied, max(time, now), zone)) != ledger.tallied:
                ledger.tally_in(tallied)
            for start, end in (bounds(key, zone) for key in ledger.tallied):
                spans.append((start if now < start else -math.inf, end))
        # Another's report opens a book before the clock has reached its window.
        known = ledger.books if self.tallies else self.latest
        self.latest = keys
        fresh = [x for x, key in zip(problem.periods, keys, strict=True) if key not in known]
        # Where a clock once went back over midnight, a day's bounds may miss one of its times.
        after = math.nextafter(time, math.inf)
        start = min(max((start for start, _ in spans), default=time), time)
        end = max(min((end for _, end in spans), default=after), after)
        return Turn(np.array(windows, WINDOW), start, end, fresh)
