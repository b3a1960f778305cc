"""One ordered stream of requests, events and edits, and all that is kept about it.

The library, the server and replay each drive one. It reads no clock and no file, so the same calls
always leave the same books. `wall` is the machine's time at a call, if the host has one.
"""

import math
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

from shadowprice.algos.base.arrays import Ints
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.base.texts import Ids
from shadowprice.algos.core.counters import Counters
from shadowprice.algos.core.holds import Holds
from shadowprice.algos.core.interleave import Decider, expire, play, settle
from shadowprice.algos.core.settlement import NO_SETTLEMENTS, Outcomes, Settlements
from shadowprice.algos.core.timekeeper import Timekeeper, Timeline
from shadowprice.algos.model.adjustments import overdrawn
from shadowprice.algos.model.edit import Edit
from shadowprice.algos.model.edits import Change, Moment
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.engine import Standing


class EditableDecider(Decider, Protocol):
    """One allocator, or shards in lockstep."""

    def edit(self, change: Change) -> None:
        """Carry on under an edit."""

    def standing(self) -> Standing:
        """Spend and prices."""


D = TypeVar("D", bound=EditableDecider)


class IdReused(InputError):
    """An edit has the id of an earlier one, and other keys."""

    @classmethod
    def of(cls, edit: Edit) -> Self:
        """The error for this edit."""
        return cls(f"{edit.place}: id {edit.id!r} was that of a different edit; use another")


class Receipt(NamedTuple):
    """Of an edit that had an id."""

    id: str
    checksum: int
    revision: int


class Applied(NamedTuple):
    """The revision in which an edit took effect. A repeat changes nothing."""

    revision: int
    warnings: Sequence[str] = ()
    repeated: bool = False
    dated: float = math.nan  # the time of its adjustments that give none


class Processor(Generic[D]):
    """For one thread at a time. A method that raises InputError has changed nothing."""

    def __init__(self, decider: D) -> None:
        self.decider = decider
        self.timekeeper = Timekeeper()
        self.holds = Holds()
        self.counters = Counters()
        self.receipts: dict[str, Receipt] = {}  # for good
        self.revision = 0
        self.on_outcomes: Callable[[Outcomes], None] = lambda outcomes: None

    @property
    def problem(self) -> ProblemSpec:
        """The problem as the last edit left it."""
        return self.decider.problem

    @property
    def unbilled(self) -> dict[str, float]:
        """For each resource that has any, what settlements gave and could not be billed."""
        return dict(self.holds.unbilled.amounts)

    @property
    def clock_source(self) -> str:
        """What the clock goes by: `live` or `requests`."""
        return self.timekeeper.source(self.problem)

    def read_times(self, batch: Batch, names: Ids, wall: float = math.nan) -> Timeline:
        """Take in the times of the requests that are to be played next."""
        return self.timekeeper.read(self.problem, batch, names, self.counters, wall)

    def play(
        self, timeline: Timeline, names: Ids, events: Settlements = NO_SETTLEMENTS
    ) -> tuple[Ints, Outcomes]:
        """The choices, and what became of holds. An event precedes the request at its position."""
        choice, outcomes = play(self.decider, self.holds, timeline, names, events)
        self.counters.decided(choice)
        self._ended(outcomes)
        return choice, outcomes

    def settle(self, events: Settlements) -> Outcomes:
        """What comes of events. Each has an outcome, which an expiry of its hold may precede."""
        outcomes = settle(self.decider, self.holds, events, self.timekeeper.credible)
        self._ended(outcomes)
        return outcomes

    def is_overdue(self, wall: float) -> bool:
        """Whether it goes by the wall clock, and holds have run out by that."""
        return self.holds.next_end <= wall and self.clock_source == "live"

    def expire(self, wall: float) -> None:
        """End the holds that have run out, though no request has come to tell the time."""
        self._ended(expire(self.decider, self.holds, wall))

    def _ended(self, outcomes: Outcomes) -> None:
        if outcomes:
            self.counters.update(outcomes.counts)
            self.on_outcomes(outcomes)

    def edit(self, edit: Edit, wall: float) -> Applied:
        """Carry on under an edit, unless it repeats one that had the same id."""
        if edit.id is not None and (receipt := self._receipt(edit, edit.id)):
            return Applied(receipt.revision, repeated=True)
        moment = self._moment(wall)
        change = Change(self.problem, edit, moment)
        self._enact(edit.place, change)
        self.revision += 1
        if edit.id is not None:
            self.receipts[edit.id] = Receipt(edit.id, edit.checksum(), self.revision)
        warnings = change.warnings
        for name in change.adjusted:
            if name in self.problem.index:
                warnings += overdrawn(name, self._spend_of(self.problem.index[name]))
        return Applied(self.revision, warnings, dated=moment.dated)

    def _receipt(self, edit: Edit, identity: str) -> Receipt | None:
        receipt = self.receipts.get(identity)
        if receipt and receipt.checksum != edit.checksum():
            raise IdReused.of(edit)
        return receipt

    def _moment(self, wall: float) -> Moment:
        """In a replay, `wall` is the edit's own time in its file."""
        since = wall if self.counters.requests else -math.inf
        return Moment(since, dated=wall, past=min(since, self.timekeeper.past))

    def _enact(self, place: str, change: Change) -> None:
        self.decider.edit(change)

    def _spend_of(self, at: int) -> float:
        return float(self.decider.standing().spend[at])
