"""Holds and their books in plain Python, a message at a time: what the typed tables must do."""

import dataclasses
import itertools
import math
from collections import Counter
from typing import NamedTuple

from shadowprice.algos.core.voting import FAR_S

DAY = 86_400


class Item(NamedTuple):
    resource: str
    hour: int
    user: object = None  # if the resource has a user cap, with the request's time
    time: float = 0.0


@dataclasses.dataclass
class Hold:
    until: int
    seconds: int
    status: str
    items: Counter
    turn: int
    had_settlement: bool = False
    review: int = 0


class PlainHolds:
    """`resources` are as in a problem file, and all amounts are whole numbers."""

    def __init__(self, resources, kept):
        self.resources = resources
        self.kept = kept
        self.holds = {}
        self.overdue = {}  # the ids, in order
        self.turns = itertools.count()
        self.credible = math.inf
        self.spend = Counter()  # by resource, by resource and day, and by resource and user
        self.unbilled = Counter()
        self.outcomes = []

    def fits(self, use, time, user):
        for name, amount in use.items():
            keys = self.resources[name]
            limits = {
                name: keys["budget"],
                (name, time // DAY): keys.get("daily_cap", math.inf),
                (name, user): keys.get("user_cap", math.inf),
            }
            if any(amount > max(most - self.spend[book], 0) for book, most in limits.items()):
                return False
        return True

    def held(self):
        held = Counter()
        for hold in self.holds.values():
            for item, amount in hold.items.items() if hold.status == "open" else ():
                held[item.resource] += amount
        return held

    def charge(self, item, amount):
        for book in (item.resource, (item.resource, item.hour // 24), (item.resource, item.user)):
            self.spend[book] += amount

    def arrive(self, mark):
        """All that time does before a request."""
        now = mark["due"]
        for request, hold in self.holds.items():
            reviewed = 0 < hold.review <= mark["agreements"]
            hold.review = 0 if reviewed else hold.review
            if (mark["set_back"] or reviewed) and hold.until > now + hold.seconds + FAR_S:
                hold.until = math.ceil(now + hold.seconds)
                self.overdue.pop(request, None)
        while due := [
            (hold.until, hold.turn, request)
            for request, hold in self.holds.items()
            if hold.until <= now and request not in self.overdue
        ]:
            *_, request = min(due)
            if self.holds[request].status == "open":
                self.give_back(request, "expired")
            else:
                self.retire(request)

    def serve(self, request, use, time, user, mark):
        """Charge a choice. A second request with the same id adds to the first one's hold."""
        self.credible = mark["credible"]
        items = Counter()
        for name, amount in use.items():
            keys = self.resources[name]
            item = Item(name, time // 3600, *((user, time) if "user_cap" in keys else ()))
            self.charge(item, amount)
            if "hold_seconds" in keys:
                items[item] = amount
        if not items:
            return
        seconds = max(self.resources[item.resource]["hold_seconds"] for item in items)
        until = math.ceil(mark["since"] + seconds)
        hold = Hold(until, math.ceil(seconds), "open", Counter(), next(self.turns))
        if old := self.holds.get(request):
            hold.review = old.review
        if old and old.status == "open":
            hold.items = old.items
            if old.until >= until:
                hold.until = old.until
                hold.turn = old.turn
        hold.items.update(items)
        hold.review = mark["review"] or hold.review
        self.holds[request] = hold
        self.overdue.pop(request, None)

    def retire(self, request):
        self.holds[request].turn = next(self.turns)
        self.overdue[request] = None
        if len(self.overdue) > self.kept:
            earliest = next(iter(self.overdue))
            del self.overdue[earliest], self.holds[earliest]

    def end(self, request, status):
        hold = self.holds[request]
        hold.status = status
        hold.until += hold.seconds
        hold.turn = next(self.turns)
        return hold

    def report(self, request, outcome, released=(), overrun=(), clipped=(), not_held=()):
        self.outcomes.append((request, outcome, *map(list, (released, overrun, clipped, not_held))))

    def give_back(self, request, status):
        items = self.end(request, status).items
        for item, amount in items.items():
            self.charge(item, -amount)
        self.report(request, status, [(item.resource, amount) for item, amount in items.items()])

    def settle(self, event):
        request = event.request
        hold = self.holds.get(request)
        if hold and hold.status == "open" and hold.until <= event.time <= self.credible:
            self.give_back(request, "expired")
        if hold is None:
            self.unknown(event)
        elif hold.status != "open":
            self.missed(event, hold)
        elif event.void:
            self.give_back(request, "voided")
        else:
            self.bill(event, self.end(request, "settled"))

    def bill(self, event, hold):
        last = {item.resource: item for item in hold.items}
        use = event.use or {}
        bills = {name: amount for name, amount in use.items() if name in last}
        not_held = [(name, amount) for name, amount in use.items() if name not in last]
        released = []
        for item, held in hold.items.items():
            billed = min(bills.get(item.resource, held), held)
            if item.resource in bills:
                bills[item.resource] -= billed
            self.charge(item, billed - held)
            if billed < held:
                released.append((item.resource, held - billed))
        excess = [(name, amount) for name, amount in bills.items() if amount]
        overrun = [x for x in excess if self.resources[x[0]].get("overrun") == "bill"]
        clipped = [x for x in excess if x not in overrun]
        for name, amount in overrun:
            self.charge(last[name], amount)
        self.unbilled.update({x: amount for x, amount in clipped + not_held if x in self.resources})
        hold.items = Counter()
        hold.had_settlement = True
        self.report(event.request, "settled", released, overrun, clipped, not_held)

    def missed(self, event, hold):
        outcome = {"expired": "late", "unknown": "unknown"}.get(hold.status, "repeated")
        self.report(event.request, outcome)
        if not (event.void or hold.had_settlement):
            given = {name: x for name, x in (event.use or {}).items() if name in self.resources}
            self.unbilled.update(given)
            for item, amount in hold.items.items():
                self.unbilled[item.resource] += 0 if item.resource in given else amount
            hold.had_settlement = True

    def unknown(self, event):
        self.report(event.request, "unknown")
        given = {
            name: amount
            for name, amount in (event.use or {}).items()
            if amount and "hold_seconds" in self.resources.get(name, {})
        }
        if given:
            self.unbilled.update(given)
            self.holds[event.request] = Hold(0, 0, "unknown", Counter(), 0, had_settlement=True)
            self.retire(event.request)
