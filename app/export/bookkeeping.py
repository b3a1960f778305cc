"""Book one id's decisions and outcomes. What a hold comes to counts in the day of its request."""

import dataclasses
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from shadowprice.algos.core import settlement
from shadowprice.algos.core.ledger import ticks
from shadowprice.export.stage import Decision, Outcome, Story
from shadowprice.export.statement import Amounts, Statement
from shadowprice.stream.messages.json import Message


@dataclasses.dataclass
class _Item:
    """One resource of a hold."""

    time: float
    resource: str
    ticks: int


class Bookkeeper:
    """For one story. It goes by what the job has answered, and decides nothing again."""

    def __init__(self, statement: Statement, story: Story) -> None:
        self._statement = statement
        self._story = story
        self._coming = deque(story.decisions)
        self._latest: Decision | None = None
        self._open: list[_Item] = []
        self._given_back: list[_Item] = []  # until a settlement comes for them
        self._counted_unknown = False

    def book(self) -> Iterator[tuple[Outcome, Decision | None]]:
        """Put it all in the statement. Give each event, with the request that it was for."""
        for outcome in self._story.outcomes:
            released = self._ticks(outcome.ended.record["released"])
            while self._coming and self._came_first(self._coming[0], outcome, released):
                self._charge(self._coming.popleft())
            self._end(outcome, released)
            if outcome.ended.event:
                yield outcome, self._latest
        for decision in self._coming:
            self._charge(decision)
        for item in self._open:
            self._statement.add(item.time, item.resource, Amounts(held=item.ticks))

    def _came_first(self, decision: Decision, outcome: Outcome, released: Counter[str]) -> bool:
        """An expiry that has no position follows the requests whose holds it releases."""
        if outcome.position is not None:
            return decision.position < outcome.position
        held = Counter[str]()
        for item in self._open:
            held[item.resource] += item.ticks
        return not self._open or not released <= held

    def _charge(self, decision: Decision) -> None:
        self._latest = decision
        for name, amount in decision.chosen.use.items() if decision.chosen else ():
            if resource := self._statement.resources.get(name):
                charged = ticks(amount, resource.resolution)
                self._statement.add(decision.time, name, Amounts(charged))
                if resource.hold_seconds:
                    self._open.append(_Item(decision.time, name, charged))
                    self._given_back = []

    def _end(self, outcome: Outcome, released: Counter[str]) -> None:
        record = outcome.ended.record
        event = outcome.ended.event
        time = self._latest.time if self._latest else outcome.time
        if record["outcome"] in (settlement.SETTLED, settlement.VOIDED, settlement.EXPIRED):
            self._close(released, self._ticks(record.get("overrun", ())))
            self._given_back = [] if record["outcome"] == settlement.SETTLED else self._open
            self._open = []
            for each in (*record.get("clipped", ()), *record.get("not_held", ())):
                self._unbilled(time, {each["resource"]: each["amount"]})
        elif event and event.settle is not None:
            self._unbilled(time, self._missed(event, record["outcome"]))

    def _close(self, released: Counter[str], overruns: Counter[str]) -> None:
        """A bill fills the earliest items first, and an overrun goes to the last."""
        for item in reversed(self._open):
            back = min(item.ticks, released[item.resource])
            released[item.resource] -= back
            overrun = overruns.pop(item.resource, 0)
            self._statement.add(item.time, item.resource, Amounts(-back, overruns=overrun))

    def _missed(self, event: Message, outcome: str) -> Mapping[str, float]:
        """What a settlement gave that had no open hold. Only the first such one counts."""
        resources = self._statement.resources
        given = {name: x for name, x in (event.use or {}).items() if name in resources}
        if outcome == settlement.NO_SUCH_HOLD:
            held = {name: x for name, x in given.items() if resources[name].hold_seconds and x}
            first = not self._counted_unknown
            self._counted_unknown |= bool(held)
            return held if first else {}
        missed = Counter[str]()
        for item in self._given_back:
            missed[item.resource] += item.ticks
        self._given_back = []
        amounts = {name: resources[name].amount(count) for name, count in missed.items()}
        return amounts | given if missed else {}

    def _unbilled(self, time: float, amounts: Mapping[str, float]) -> None:
        for name, amount in amounts.items():
            if name in self._statement.resources:
                self._statement.add(time, name, Amounts(unbilled=amount))

    def _ticks(self, amounts: Iterable[Mapping[str, Any]]) -> Counter[str]:
        counts = Counter[str]()
        for each in amounts:
            if resource := self._statement.resources.get(each["resource"]):
                counts[resource.name] += ticks(float(each["amount"]), resource.resolution)
        return counts
