"""Events that end holds, how a settlement is billed, and what comes of it."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

from shadowprice.algos.base.batch import ANONYMOUS
from shadowprice.algos.core.ledger import ticks
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.model.resource import LARGEST_BUDGET

log = logging.getLogger(__name__)

SETTLED = "settled"
VOIDED = "voided"
EXPIRED = "expired"
# What an event is called when it changes nothing.
REPEATED = "repeated"
LATE = "late"
NO_SUCH_HOLD = "unknown"
_MOST_WARNINGS = 20


class Item(NamedTuple):
    """One resource of a hold, and where it was charged."""

    windows: tuple[int, ...]
    resource: int
    ticks: int
    user: int = ANONYMOUS  # if the resource has a user cap, with the request's time
    time: float = 0.0
    user_cap_epoch: int = 0

    @classmethod
    def restored(cls, windows: int | Sequence[int], *rest: Any) -> "Item":
        """From its stored fields. Version 1 had a day, or 0, for the windows."""
        if isinstance(windows, int):
            windows = [windows] if windows else []
        return cls(tuple(windows), *rest)


Close = Callable[[Item, int], None]  # end an item's hold, and release so many ticks


class Settlement(NamedTuple):
    """An event. A resource that `use` leaves out is billed as it was held."""

    request: str
    void: bool = False
    use: dict[str, float] | None = None
    time: float = math.nan
    ignored: tuple[str, ...] = ()  # keys that it had in place of `use`


class Outcome(NamedTuple):
    """What became of a hold, or of an event."""

    request: str
    outcome: str
    released: tuple[Item, ...] = ()
    overrun: tuple[Item, ...] = ()  # billed above the hold
    # Names and amounts that were not billed: above the hold, or of a resource that it lacked.
    clipped: tuple[tuple[str, float], ...] = ()
    not_held: tuple[tuple[str, float], ...] = ()
    ignored: tuple[str, ...] = ()


EXTRAS = ("overrun", "clipped", "not_held")


class Billing:
    """Bills settlements, and keeps what it could not bill from passing in silence."""

    def __init__(self) -> None:
        self.unbilled: Counter[str] = Counter()  # by resource
        # A replay's file also settles requests that this run did not serve. Those lose nothing.
        self.was_offered: Callable[[str], bool] = lambda request: False
        self._warned: set[str] = set()

    def bill(
        self, event: Settlement, items: tuple[Item, ...], problem: ProblemSpec, close: Close
    ) -> Outcome:
        """End a hold's items at the amounts that the event gives."""
        last = {item.resource: item for item in items}
        bills = {}
        not_held = []
        for name, amount in (event.use or {}).items():
            if (at := problem.index.get(name)) is not None and at in last:
                bills[at] = ticks(float(amount), problem.resources[at].resolution)
            else:
                not_held.append((name, amount))
                self._unbilled(problem, name, amount, "was not held by its request")
        released = []
        overrun = []
        clipped = []
        for item in items:
            billed = min(bills.get(item.resource, item.ticks), item.ticks)
            if item.resource in bills:
                bills[item.resource] -= billed
            close(item, item.ticks - billed)
            if billed < item.ticks:
                released.append(item._replace(ticks=item.ticks - billed))
        for at, excess in filter(itemgetter(1), bills.items()):
            resource = problem.resources[at]
            if resource.overrun == "bill" and excess <= LARGEST_BUDGET:
                close(last[at]._replace(ticks=0), -excess)
                overrun.append(last[at]._replace(ticks=excess))
                continue
            clipped.append((resource.name, resource.amount(excess)))
            cure = 'overrun = "bill" books it' if resource.overrun != "bill" else "it is too large"
            self._unbilled(problem, *clipped[-1], f"was above its hold ({cure})")
        if event.ignored:
            self._warn(
                f"a settlement has no `use`, so its hold is billed; {event.ignored} is ignored"
            )
        return Outcome(
            event.request,
            SETTLED,
            released=tuple(released),
            overrun=tuple(overrun),
            clipped=tuple(clipped),
            not_held=tuple(not_held),
            ignored=event.ignored,
        )

    def missed(
        self, event: Settlement, status: str, items: tuple[Item, ...], problem: ProblemSpec
    ) -> None:
        """Count a settlement that came after its hold had expired or had been voided."""
        if status == EXPIRED:
            self._warn(
                "a settlement came after its hold expired, and is not billed; raise hold_seconds"
            )
        else:
            self._warn("a settlement came after its hold was voided, and is not billed")
        given = {name: x for name, x in (event.use or {}).items() if name in problem.index}
        self.unbilled.update(given)
        for item in items:
            resource = problem.resources[item.resource]
            if resource.name not in given:
                self.unbilled.update({resource.name: resource.amount(item.ticks)})

    def unknown(self, event: Settlement, problem: ProblemSpec) -> bool:
        """Count a settlement for which no hold is known. Say whether it gave any amount."""
        if not problem.has_holds or self.was_offered(event.request):
            return False
        self._warn("a settlement names a request for which no hold is known, and is not billed")
        resources = ((problem.get(name), amount) for name, amount in (event.use or {}).items())
        given = {x.name: amount for x, amount in resources if x and x.hold_seconds and amount}
        self.unbilled.update(given)
        return bool(given)

    def _unbilled(self, problem: ProblemSpec, name: str, amount: float, cause: str) -> None:
        self.unbilled.update({name: amount} if name in problem.index else {})
        self._warn(f"a settlement's use of {name!r:.200} {cause}, so it was not billed")

    def _warn(self, text: str) -> None:
        if text not in self._warned and len(self._warned) < _MOST_WARNINGS:
            self._warned.add(text)
            log.warning("%s. This is said only once", text)
