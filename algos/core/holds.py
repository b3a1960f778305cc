"""The holds of one stream: their tables' room, the batch in play, and what is stored."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from shadowprice.algos.base.arrays import Indices, Ints, Records, with_room
from shadowprice.algos.base.heap import empty_heap, heap_size
from shadowprice.algos.base.texts import MISSING, Interner, Texts
from shadowprice.algos.core.hold_table import (
    AMOUNT,
    CLOSE,
    HEAD,
    HOLD,
    ITEM,
    OUTCOME,
    Agenda,
    Fate,
    HoldTable,
    Status,
    restore,
)
from shadowprice.algos.core.settlement import (
    EXTRAS,
    NAMES,
    NO_OUTCOMES,
    NO_SETTLEMENTS,
    Outcomes,
    Settlements,
)
from shadowprice.algos.core.stored_holds import HoldRows
from shadowprice.algos.core.timekeeper import Timeline
from shadowprice.algos.core.unbilled import Unbilled
from shadowprice.algos.core.voting import MARK
from shadowprice.algos.model.periods import PERIODS, window_rows
from shadowprice.algos.model.problem import ProblemSpec

KEPT_ENDED = 4000
_LEAST_ROOM = 1024  # rows
# The tables are swept once their rows have grown by this factor, and by so many more.
_MOST_GROWTH = 1.5
_LEAST_WASTE = 20_000
_HEAPS = ("deadlines", "overdue", "reviews")
# Each table that grows by rows, and the head's count of those.
_COUNTED = {"items": "items", "journal": "journaled"} | {
    name: name for name in ("outcomes", "amounts", "closes")
}
_BATCH_BYTES = HEAD.fields["items"][1]  # type: ignore[index]
_STATUS_COUNTS = tuple(f"holds_{name}" for name in NAMES)
_FATE_COUNTS = {Fate[name.upper()].value: f"settlements_{name}" for name in EXTRAS}
_NO_AGENDA = Agenda(
    marks=np.zeros(0, MARK),
    slots=np.zeros(0, np.int64),
    windows=np.zeros((0, len(PERIODS)), np.int64),
    events=NO_SETTLEMENTS.rows,
    uses=NO_SETTLEMENTS.uses({}),
)


class Holds:
    """A batch is in play from `begin` to `finish`. Meanwhile kernels work on `table` and `agenda`.

    Those of a Kafka partition are `tracked`: they keep their journal until it is committed.
    """

    def __init__(self, tracked: bool = False) -> None:
        self.unbilled = Unbilled()
        self.agenda = _NO_AGENDA
        self._tracked = tracked
        self._events = NO_SETTLEMENTS
        self._taken = 0  # closes
        self._messages = 0  # since `committed`
        self._clear()

    def _clear(self) -> None:
        self._ids = Interner()
        self.table = HoldTable(
            head=np.zeros(1, HEAD),
            holds=np.zeros(0, HOLD),
            items=np.zeros(0, ITEM),
            deadlines=empty_heap(),
            overdue=empty_heap(),
            reviews=empty_heap(),
            journal=np.zeros(0, HOLD),
            outcomes=np.zeros(0, OUTCOME),
            amounts=np.zeros(0, AMOUNT),
            closes=np.zeros(0, CLOSE),
        )
        self.head = self.table.head[0]
        self.head["kept_overdue"] = KEPT_ENDED
        self._batch_counts = self.table.head.view(np.uint8)[:_BATCH_BYTES]
        self._swept_rows = 0

    @property
    def next_end(self) -> float:
        """No hold expires before this time."""
        deadlines = self.table.deadlines
        return float(deadlines[1]["key"]) if heap_size(deadlines) else math.inf

    def statuses(self, requests: Sequence[str]) -> list[Status]:
        """How the hold of each request stands."""
        slots = self._ids.find(Texts.of(requests))
        found = np.zeros(len(slots), np.int8)
        found[slots != MISSING] = self.table.holds["status"][slots[slots != MISSING]]
        return list(map(Status, found.tolist()))

    def begin(
        self,
        problem: ProblemSpec,
        credible: float = math.inf,
        events: Settlements = NO_SETTLEMENTS,
        timeline: Timeline | None = None,
        ids: Sequence[str] | Texts = (),
    ) -> None:
        """Put these events in play, and the requests that have these ids."""
        self._messages += len(ids) + events.size + 1
        if not self._tracked and self._messages > _LEAST_ROOM:
            self.committed()
        self._batch_counts.fill(0)
        self.head["credible"] = credible
        self._events = events
        self._taken = 0
        marks, slots, windows, rows, uses = _NO_AGENDA
        if timeline:
            marks = timeline.marks
            slots = self._slots(Texts.of(ids))
            periods = problem.periods + problem.tallied
            windows = window_rows(periods, timeline.batch.time, problem.zone)
        if events.size:
            rows = events.rows.copy()
            rows["slot"] = self._slots(events.requests)
            if not problem.has_holds:
                rows["excused"] = True
            uses = events.uses(problem.index)
        self.agenda = Agenda(marks, slots, windows, rows, uses)

    def _slots(self, ids: Texts) -> Ints:
        slots = self._ids.add(ids)
        if self._ids.size > len(self.table.holds):
            self.table = self.table._replace(holds=with_room(self.table.holds, self._ids.size))
        return slots

    @property
    def wants_room(self) -> bool:
        """Whether a kernel has stopped for lack of room."""
        return bool(self.head["wanted"])

    def make_room(self, rows: int = 0) -> None:
        """Give each table room for so many more rows, and for those that a kernel has wanted."""
        table = self.table
        rows = max(rows, self.head["wanted"], _LEAST_ROOM)
        used = {name: self.head[count] for name, count in _COUNTED.items()}
        used |= {name: 1 + heap_size(getattr(table, name)) for name in _HEAPS}
        longer = {name: with_room(getattr(table, name), x + rows) for name, x in used.items()}
        self.table = table._replace(**longer)
        self.head["wanted"] = 0

    def complete(self, step: Callable[[HoldTable], bool]) -> None:
        """Call a kernel until it has had all the room that it needs."""
        while not step(self.table):
            self.make_room()

    def take_booked(self) -> Records:
        """A copy of the closes that the loop has booked since the last call."""
        begin = self._taken
        self._taken = self.head["booked"]
        return self.table.closes[begin : self._taken].copy()

    def take_unbooked(self) -> Records:
        """A copy of the closes that no loop has booked. They are the caller's to see to."""
        self.head["booked"] = self.head["closes"]
        return self.take_booked()

    def undoer(self) -> Callable[[], None]:
        """A function that takes back all that kernels do from now on."""
        head = self.table.head.copy()

        def undo() -> None:
            changes = self.table.journal[head["journaled"][0] : self.head["journaled"]]
            self.make_room(len(changes))
            restore(self.table, changes[::-1].copy())
            self.table.head[:] = head

        return undo

    def finish(self, problem: ProblemSpec) -> Outcomes:
        """What became of holds and of events since `begin`."""
        head = self.head
        table = self.table
        self.agenda = _NO_AGENDA
        if not head["outcomes"]:
            return NO_OUTCOMES
        fates = head["fates"].tolist()
        counts = {x: n for x, n in zip(_STATUS_COUNTS, head["statuses"].tolist(), strict=True) if n}
        counts |= {name: fates[fate] for fate, name in _FATE_COUNTS.items() if fates[fate]}
        rows = table.outcomes[: head["outcomes"]].copy()
        amounts = table.amounts[: head["amounts"]].copy()
        outcomes = Outcomes(rows, amounts, self._ids.texts, problem.names, self._events, counts)
        self.unbilled.note(outcomes, problem)
        return outcomes

    def committed(self) -> None:
        """The changes so far are stored. Now and then, drop the rows that are of no more use."""
        self.head["journaled"] = 0
        self._messages = 0
        if self._rows_used() > _MOST_GROWTH * self._swept_rows + _LEAST_WASTE:
            self._start_from(self.rows())

    def _rows_used(self) -> int:
        table = self.table
        queued = heap_size(table.deadlines) + heap_size(table.overdue)
        return int(self._ids.size + self.head["items"] + queued)

    def _start_from(self, rows: HoldRows) -> None:
        self._clear()
        self.add(rows)
        self._swept_rows = self._rows_used()

    def rows(self, whole: bool = True) -> HoldRows:
        """A copy of all holds, or of those that have changed since `committed`."""
        table = self.table
        if whole:
            slots = np.flatnonzero(table.holds["status"][: self._ids.size])
        else:
            slots = np.unique(table.journal["slot"][: self.head["journaled"]]).astype(np.int64)
        return HoldRows(self._ids.texts, table.holds, table.items).take(slots)

    def add(self, rows: HoldRows) -> None:
        """Take up compact holds, in place of any that have their ids. This is no change."""
        holds = rows.holds.copy()
        holds["slot"] = self._slots(rows.ids)
        self.make_room(max(len(holds), len(rows.items)))
        first = self.head["items"]
        holds["first_item"] += first
        self.table.items[first : first + len(rows.items)] = rows.items
        self.head["items"] += len(rows.items)
        restore(self.table, holds)

    def renumber(self, positions: Indices) -> None:
        """Move each resource to its new position. One that has none holds nothing."""
        self._start_from(self.rows().renumbered(positions))

    def stored(self, whole: bool = True) -> dict[str, Any]:
        """All holds, or those that changed, and what is unbilled."""
        stored: dict[str, Any] = {"unbilled": dict(self.unbilled.amounts)}
        if self._ids.size if whole else self.head["journaled"]:
            stored["hold_columns"] = self.rows(whole).stored()
        return stored

    def load(self, stored: Mapping[str, Any]) -> None:
        """Apply what `stored` gave, in this release or an earlier one."""
        self.unbilled.amounts = Counter(stored.get("unbilled", {}))
        if "hold_columns" in stored:
            self.add(HoldRows.restored(stored["hold_columns"]))
        elif stored.get("holds"):
            self.add(HoldRows.migrated(stored, self.head["turns"]))
