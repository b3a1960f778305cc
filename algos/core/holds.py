"""Amounts that decisions hold until an event settles or voids them, or they expire.

An ended hold is remembered for a while, so that a repeated or late event can be told from an
unknown one. Nothing is kept for longer than twice the longest `hold_seconds`.
"""

import heapq
import math
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats, Indices
from shadowprice.algos.base.jit import kernel
from shadowprice.algos.core.settlement import (
    EXPIRED,
    LATE,
    NO_SUCH_HOLD,
    REPEATED,
    VOIDED,
    Billing,
    Close,
    Item,
    Outcome,
    Settlement,
)
from shadowprice.algos.model.problem import ProblemSpec

OPEN = "open"
# A time this far from that of the request before may be a wrong clock, or a wrong time zone.
FAR_S = 3500.0
_SKEW_S = 60.0
_LONGEST_S = 2.0**50


class Hold(NamedTuple):
    until: int  # the second at which it expires, or is forgotten if it has ended
    seconds: int
    status: str
    items: tuple[Item, ...] = ()


class Holds:
    """The holds of one ordered stream of requests, whose own times are the clock.

    Those of a Kafka partition are `tracked`: they note what has changed since the last commit.
    """

    def __init__(self, tracked: bool = False) -> None:
        self.now = -math.inf
        self.by_request: dict[str, Hold] = {}
        self.changed: set[str] | None = set() if tracked else None
        self.billing = Billing()
        self._latest = np.full(2, math.nan)  # the last two requests' times
        # For holds made far ahead of the clock: the time, and the requests that have belied it.
        self._doubted: dict[str, tuple[float, int]] = {}
        self._ending: dict[int, list[str]] = {}
        self._seconds: list[int] = []

    @property
    def next_end(self) -> float:
        """The first time at which `advance` has work to do."""
        return -math.inf if self._doubted else self._seconds[0] if self._seconds else math.inf

    def clock(self, times: Floats, wall: float = math.nan) -> Floats:
        """The time that has passed at each of the next requests.

        One wrong clock must not release every open hold, to be spent again. So a time counts only
        once another request or the `wall` clock bears it out. Outside Kafka, a short jump does.
        """
        clock = np.empty_like(times)
        _borne_out(
            times, self._latest, self.now, 0.0 if self.changed is not None else FAR_S, wall, clock
        )
        return clock

    def put(self, request: str, hold: Hold | None) -> None:
        """Set or drop a request's hold."""
        old = self.by_request.pop(request, None)
        if self.changed is not None:
            self.changed.add(request)
        if hold is None:
            return
        self.by_request[request] = hold
        if old is None or old.until != hold.until:
            if hold.until not in self._ending:
                self._ending[hold.until] = []
                heapq.heappush(self._seconds, hold.until)
            self._ending[hold.until].append(request)

    def stored(self, whole: bool = True) -> dict[str, Any]:
        """The clock, and all holds or those that changed. One that was dropped is None."""
        changed = () if whole else self.changed or ()
        return {
            "now": self.now,
            "holds": self.by_request.copy()
            if whole
            else {x: self.by_request.get(x) for x in changed},
            "latest": self._latest.tolist(),
            "doubted": self._doubted.copy(),
            "unbilled": dict(self.billing.unbilled),
        }

    def load(self, stored: Mapping[str, Any]) -> None:
        """Apply what `stored` gave."""
        self.now = stored["now"]
        self._doubted = dict(stored.get("doubted", {}))
        self._latest[:] = stored.get("latest", self.now if self.now > -math.inf else math.nan)
        self.billing.unbilled = Counter(stored.get("unbilled", {}))
        for name, hold in stored["holds"].items():
            if hold:
                until, seconds, status, items = hold
                hold = Hold(until, seconds, status, tuple(Item.restored(*x) for x in items))
            self.put(name, hold)

    def renumber(self, positions: Indices) -> None:
        """Move each resource to its new position. One that has none holds nothing."""
        moved = positions.tolist()
        for request, hold in list(self.by_request.items()):
            if hold.items:
                items = (x._replace(resource=moved[x.resource]) for x in hold.items)
                self.put(request, hold._replace(items=tuple(x for x in items if x.resource >= 0)))

    def open(
        self, request: str, time: float, now: float, seconds: float, items: tuple[Item, ...]
    ) -> None:
        """Hold these amounts. A second request with the same id adds to the first one's hold."""
        seconds = min(seconds, _LONGEST_S)
        if now == -math.inf:  # of two first times that disagree, the earlier may be the wrong one
            time = max([time, *(doubted for doubted, _ in self._doubted.values())])
        until = math.ceil(max(time, now) + seconds)
        old = self.by_request.get(request)
        # In Kafka, late requests are common, and one that is far ahead has been rejected.
        if time - now > FAR_S and self.changed is None:
            self._doubted[request] = time, 0
        if old and old.status == OPEN:
            # Summed, so that an id that keeps coming takes no more room.
            sums: Counter[Item] = Counter()
            for item in old.items + items:
                sums[item._replace(ticks=0)] += item.ticks
            until = max(until, old.until)
            items = tuple(item._replace(ticks=ticks) for item, ticks in sums.items())
        self.put(request, Hold(until, math.ceil(seconds), OPEN, items))

    def advance(self, now: float, close: Close, time: float = math.inf) -> list[Outcome]:
        """Expire what is due by the clock, which a request of this time has brought to `now`."""
        self.now = max(self.now, now)
        if self._doubted:
            self._weigh_doubts(time)
        outcomes = []
        while self._seconds and self._seconds[0] <= self.now:
            second = heapq.heappop(self._seconds)
            for request in self._ending.pop(second):
                hold = self.by_request.get(request)
                if hold and hold.until == second:
                    if hold.status == OPEN:
                        outcomes.append(self._expire(request, hold, close))
                    else:
                        self.put(request, None)
        return outcomes

    def _weigh_doubts(self, latest: float) -> None:
        """A hold whose time two later requests belie is timed from now."""
        doubted = self._doubted
        self._doubted = {}
        for request, (time, belied) in doubted.items():
            belied += time - latest > FAR_S
            if time - self.now > FAR_S and (hold := self.by_request.get(request)):
                if belied < 2:
                    self._doubted[request] = time, belied
                else:
                    self.put(request, hold._replace(until=math.ceil(self.now + hold.seconds)))

    def settle(self, event: Settlement, problem: ProblemSpec, close: Close) -> list[Outcome]:
        """Apply an event. Its own outcome comes last."""
        request = event.request
        hold = self.by_request.get(event.request)
        if hold is None:
            return [Outcome(request, NO_SUCH_HOLD)]
        due = hold.status == OPEN and event.time >= hold.until
        if due or hold.status == EXPIRED:
            if not event.void:
                self.billing.missed(event, problem)
            return [*([self._expire(request, hold, close)] if due else []), Outcome(request, LATE)]
        if hold.status != OPEN:
            return [Outcome(request, REPEATED)]
        if event.void:
            outcome = _given_back(request, VOIDED, hold, close)
        else:
            outcome = self.billing.bill(event, hold.items, problem, close)
        self.put(request, Hold(hold.until, hold.seconds, outcome.outcome))
        return [outcome]

    def _expire(self, request: str, hold: Hold, close: Close) -> Outcome:
        self.put(request, Hold(hold.until + hold.seconds, hold.seconds, EXPIRED))
        return _given_back(request, EXPIRED, hold, close)


def _given_back(request: str, outcome: str, hold: Hold, close: Close) -> Outcome:
    for item in hold.items:
        close(item, item.ticks)
    return Outcome(request, outcome, hold.items)


@kernel
def _borne_out(
    times: Floats, latest: Floats, now: float, near: float, wall: float, clock: Floats
) -> None:
    """A time counts if it is near the one before. If not, the median of the last three does."""
    for at, time in enumerate(times):
        earlier = latest[0]
        previous = latest[1]
        if abs(time - previous) <= near or abs(time - wall) < _SKEW_S:
            now = max(now, time)
        elif not math.isnan(earlier):
            now = max(now, min(time, previous), min(max(time, previous), earlier))
        clock[at] = now
        latest[0] = previous
        latest[1] = time
