"""Amounts that decisions hold until an event settles or voids them, or they expire.

An ended hold is remembered, so that a repeated or late event can be told from an unknown one: for
its `hold_seconds` past its deadline, and after that while it is among the latest KEPT_ENDED.
"""

import heapq
import math
from collections import Counter, deque
from collections.abc import Mapping
from typing import Any, NamedTuple

from shadowprice.algos.base.arrays import Indices
from shadowprice.algos.core.settlement import (
    EXPIRED,
    LATE,
    NO_SUCH_HOLD,
    REPEATED,
    SETTLED,
    VOIDED,
    Billing,
    Close,
    Item,
    Outcome,
    Settlement,
)
from shadowprice.algos.core.voting import FAR_S
from shadowprice.algos.model.problem import ProblemSpec

OPEN = "open"
KEPT_ENDED = 4000
_LONGEST_S = 2.0**50
_OUTCOMES = {EXPIRED: LATE, NO_SUCH_HOLD: NO_SUCH_HOLD}  # of an event, by the status it finds


class Hold(NamedTuple):
    until: int  # the second at which it expires, or may be forgotten if it has ended
    seconds: int
    status: str
    items: tuple[Item, ...] = ()  # what it holds, or held, until a settlement comes
    had_settlement: bool = False


class Holds:
    """The holds of one ordered stream of requests. Its timekeeper tells them the time.

    Those of a Kafka partition are `tracked`: they note what has changed since the last commit.
    """

    def __init__(self, tracked: bool = False) -> None:
        self.by_request: dict[str, Hold] = {}
        self.changed: set[str] | None = set() if tracked else None
        self.billing = Billing()
        self._ending: dict[int, list[str]] = {}  # by second
        self._seconds: list[int] = []  # a heap of those
        self._overdue: deque[tuple[str, int]] = deque()  # ended holds past their `until`
        # Holds that were dated by a doubtful time, by the agreements after which that is reviewed.
        self._doubted: deque[tuple[int, str]] = deque()

    @property
    def next_end(self) -> float:
        """The first time at which `advance` has work to do."""
        return self._seconds[0] if self._seconds else math.inf

    @property
    def next_review(self) -> float:
        """The clock's count of agreements at which `review` has work to do."""
        return self._doubted[0][0] if self._doubted else math.inf

    def put(self, request: str, hold: Hold | None) -> None:
        """Set or drop a request's hold."""
        old = self.by_request.pop(request, None)
        if self.changed is not None:
            self.changed.add(request)
        if hold is None:
            return
        self.by_request[request] = hold
        if old is None or old.until != hold.until or hold.status == OPEN != old.status:
            if hold.until not in self._ending:
                self._ending[hold.until] = []
                heapq.heappush(self._seconds, hold.until)
            self._ending[hold.until].append(request)

    def stored(self, whole: bool = True) -> dict[str, Any]:
        """All holds, or those that changed. One that was dropped is None."""
        if whole:
            holds: Mapping[str, Hold | None] = self.by_request.copy()
        else:
            holds = {request: self.by_request.get(request) for request in self.changed or ()}
        unbilled = dict(self.billing.unbilled)
        return {"holds": holds, "reviews": list(self._doubted), "unbilled": unbilled}

    def load(self, stored: Mapping[str, Any]) -> None:
        """Apply what `stored` gave. Version 2 had the ids of holds to review as `doubted`."""
        doubted = [(2, request) for request in stored.get("doubted", ())]
        self._doubted = deque(map(tuple, stored.get("reviews", doubted)))
        self.billing.unbilled = Counter(stored.get("unbilled", {}))
        for request, fields in stored["holds"].items():
            hold = fields and Hold(*fields)
            if hold:
                hold = hold._replace(items=tuple(Item.restored(*item) for item in hold.items))
            self.put(request, hold)

    def renumber(self, positions: Indices) -> None:
        """Move each resource to its new position. One that has none holds nothing."""
        moved = positions.tolist()
        for request, hold in list(self.by_request.items()):
            if hold.items:
                items = (x._replace(resource=moved[x.resource]) for x in hold.items)
                self.put(request, hold._replace(items=tuple(x for x in items if x.resource >= 0)))

    def open(
        self, request: str, since: float, seconds: float, items: tuple[Item, ...], review: int = 0
    ) -> None:
        """Hold these amounts. A second request with the same id adds to the first one's hold."""
        seconds = min(seconds, _LONGEST_S)
        until = math.ceil(since + seconds)
        old = self.by_request.get(request)
        if old and old.status == OPEN:
            until = max(until, old.until)
            items = _summed(old.items + items)
        if review:
            self._doubted.append((review, request))
        self.put(request, Hold(until, math.ceil(seconds), OPEN, items))

    def review(self, agreements: int, now: float) -> None:
        """Reschedule the holds whose requests' times the vote has since decided against."""
        while self.next_review <= agreements:
            self._reschedule(self._doubted.popleft()[1], now)

    def set_back(self, now: float) -> None:
        """The clock has been set back, so reschedule the holds that were dated by it."""
        for request in list(self.by_request):
            self._reschedule(request, now)

    def _reschedule(self, request: str, now: float) -> None:
        hold = self.by_request.get(request)
        if hold and hold.until > now + hold.seconds + FAR_S:
            self.put(request, hold._replace(until=math.ceil(now + hold.seconds)))

    def advance(self, now: float, close: Close) -> list[Outcome]:
        """Expire what is due by this time."""
        outcomes = []
        while self._seconds and self._seconds[0] <= now:
            second = heapq.heappop(self._seconds)
            for request in self._ending.pop(second):
                hold = self.by_request.get(request)
                if hold is None or hold.until != second:
                    continue
                if hold.status == OPEN:
                    outcomes.append(self._give_back(request, hold, EXPIRED, close))
                else:
                    self._retire(request, second)
        return outcomes

    def _retire(self, request: str, until: int) -> None:
        self._overdue.append((request, until))
        if len(self._overdue) > KEPT_ENDED:
            request, until = self._overdue.popleft()
            hold = self.by_request.get(request)
            if hold and hold.until == until and hold.status != OPEN:
                self.put(request, None)

    def settle(
        self, event: Settlement, problem: ProblemSpec, close: Close, credible: float = math.inf
    ) -> list[Outcome]:
        """Apply an event, whose time is believed if it is `credible`. Its own outcome is last."""
        request = event.request
        hold = self.by_request.get(request)
        if hold is None:
            self._note_unknown(event, problem)
            return [Outcome(request, NO_SUCH_HOLD)]
        if hold.status != OPEN:
            self._note_missed(event, hold, problem)
            return [Outcome(request, _OUTCOMES.get(hold.status, REPEATED))]
        if hold.until <= event.time <= credible:
            expiry = self._give_back(request, hold, EXPIRED, close)
            return [expiry, *self.settle(event, problem, close)]
        if event.void:
            return [self._give_back(request, hold, VOIDED, close)]
        self.put(request, Hold(hold.until + hold.seconds, hold.seconds, SETTLED, (), True))
        return [self.billing.bill(event, hold.items, problem, close)]

    def _give_back(self, request: str, hold: Hold, status: str, close: Close) -> Outcome:
        self.put(request, Hold(hold.until + hold.seconds, hold.seconds, status, hold.items))
        for item in hold.items:
            close(item, item.ticks)
        return Outcome(request, status, hold.items)

    def _note_missed(self, event: Settlement, hold: Hold, problem: ProblemSpec) -> None:
        """Count the first settlement of a hold that was given back."""
        if not (event.void or hold.had_settlement or hold.status == SETTLED):
            self.billing.missed(event, hold.status, hold.items, problem)
            self.put(event.request, hold._replace(items=(), had_settlement=True))

    def _note_unknown(self, event: Settlement, problem: ProblemSpec) -> None:
        """Count a settlement that has no hold, and remember it so as to count it once."""
        if not event.void and self.billing.unknown(event, problem):
            self.by_request[event.request] = Hold(0, 0, NO_SUCH_HOLD, (), True)
            if self.changed is not None:
                self.changed.add(event.request)
            self._retire(event.request, 0)


def _summed(items: tuple[Item, ...]) -> tuple[Item, ...]:
    """Like items as one, so that an id that keeps coming takes no more room."""
    sums: Counter[Item] = Counter()
    for item in items:
        sums[item._replace(ticks=0)] += item.ticks
    return tuple(item._replace(ticks=ticks) for item, ticks in sums.items())
