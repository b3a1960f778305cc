"""The typed tables of a stream's holds. `hold_life.py` works on them, and `holds.py` owns them.

Each request id has a slot, which is its row of `holds`. Three heaps of slots say what is due next.
An entry stays in its heap when its hold changes, and is passed over once it no longer matches.
Every change is journaled first, which serves both to undo a trial and to store what has changed.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Ints, Record, Records
from shadowprice.algos.base.heap import heap_size, push
from shadowprice.algos.base.jit import kernel, step
from shadowprice.algos.model.periods import PERIODS
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.model.resource import Resource


class Status(IntEnum):
    """How a hold stands, or what came of an event. The numbers are stored."""

    NONE = 0  # the id has had no hold, or is forgotten
    OPEN = 1
    SETTLED = 2
    VOIDED = 3
    EXPIRED = 4
    UNKNOWN = 5  # a settlement came for it, and found no hold
    # Only of events, which then change nothing.
    REPEATED = 6
    LATE = 7


class Fate(IntEnum):
    """What became of an amount."""

    RELEASED = 0
    OVERRUN = 1  # billed above the hold
    # The rest were not billed.
    CLIPPED = 2  # above the hold
    NOT_HELD = 3  # of a resource that the hold lacked
    MISSED = 4  # its hold had been given back, or was not known


_WINDOWS = ("windows", "i8", (len(PERIODS),))  # `by_code`
HOLD = np.dtype(
    [
        ("until", "i8"),  # the second at which it expires, or is overdue if it has ended
        ("seconds", "i8"),
        ("turn", "i8"),  # orders the holds of one second, and the overdue ones
        ("review", "i8"),  # if its time was in doubt: the agreements at which it is dated again
        ("slot", "i4"),
        ("first_item", "i4"),
        ("items", "i4"),  # what it holds, or held, until a settlement comes
        ("status", "i1"),
        ("had_settlement", "?"),
        ("overdue", "?"),
    ],
    align=True,
)
# One resource of a hold, and where it was charged.
ITEM = np.dtype(
    [
        ("ticks", "i8"),
        ("user", "i8"),  # if the resource has a user cap, with the request's time
        ("time", "f8"),
        ("resource", "i4"),
        ("user_cap_epoch", "i4"),
        _WINDOWS,
    ]
)
# The end of an item's hold, for the books. An overrun held nothing, and releases less than that.
CLOSE = np.dtype(
    [
        ("held", "i8"),
        ("released", "i8"),
        ("user", "i8"),
        ("time", "f8"),
        ("resource", "i8"),
        _WINDOWS,
    ]
)
HOLD_RULE = np.dtype(
    [
        ("resolution", "f8"),
        ("seconds", "f8"),
        ("user_cap_epoch", "i4"),
        ("per_user", "?"),
        ("bills_overrun", "?"),
    ],
    align=True,
)
EVENT = np.dtype(
    [
        ("position", "i8"),  # it precedes this request of its batch
        ("time", "f8"),
        ("slot", "i8"),
        ("first_use", "i8"),
        ("end_use", "i8"),
        ("void", "?"),
        ("excused", "?"),  # nothing is lost if it finds no hold
    ],
    align=True,
)
EVENT_USE = np.dtype([("resource", "i8"), ("amount", "f8"), ("unbilled", "i8")])  # the last: ticks
NO_EVENT = -1
OUTCOME = np.dtype(
    [
        ("slot", "i8"),
        ("event", "i8"),  # NO_EVENT for an expiry
        ("first_amount", "i8"),
        ("end_amount", "i8"),
        ("status", "i1"),
        ("missed", "i1"),  # if a settlement went unbilled: the status that it found
    ],
    align=True,
)
AMOUNT = np.dtype(
    [
        ("amount", "f8"),  # in the user's units
        ("resource", "i8"),
        ("use", "i4"),  # of the event, for a name that may be no resource's
        ("fate", "i4"),
        _WINDOWS,
    ]
)
HEAD = np.dtype(
    [
        # Of the batch in play.
        ("request", "i8"),  # the next one
        ("event", "i8"),
        ("credible", "f8"),  # the latest time of an event's own that is believed
        ("outcomes", "i8"),
        ("amounts", "i8"),
        ("closes", "i8"),
        ("booked", "i8"),  # of those
        ("statuses", "i8", (len(Status),)),  # outcomes with each
        ("fates", "i8", (len(Fate),)),  # outcomes that have an amount with each
        # Of the stream.
        ("items", "i8"),
        ("journaled", "i8"),
        ("turns", "i8"),
        ("overdue", "i8"),
        ("kept_overdue", "i8"),
        ("wanted", "i8"),  # rows, if the work has stopped for lack of room
    ]
)


class HoldTable(NamedTuple):
    """The head counts the rows in use."""

    head: Records  # one record
    holds: Records
    items: Records
    deadlines: Records  # a heap by `until`, of the holds that are not overdue
    overdue: Records  # a heap by `turn`
    reviews: Records  # a heap by `review`
    journal: Records  # holds as they were before each change
    # What a batch has given rise to.
    outcomes: Records
    amounts: Records
    closes: Records


class Agenda(NamedTuple):
    """A batch, as its holds see it."""

    marks: Records  # for each request: the timekeeper's word,
    slots: Ints  # its id,
    windows: Ints  # and its windows, `by_code`
    events: Records
    uses: Records  # of those


def hold_rule(resource: Resource) -> tuple[float, ...]:
    """A resource's HOLD_RULE."""
    return (
        resource.resolution,
        resource.hold_seconds,
        resource.user_cap_epoch,
        resource.user_cap < np.inf,
        resource.overrun == "bill",
    )


def hold_rules(problem: ProblemSpec) -> Records:
    """The HOLD_RULE of every resource."""
    return np.array(list(map(hold_rule, problem.resources)), HOLD_RULE)


@step
def has_room(table: HoldTable, rows: int) -> bool:
    """Whether each table can take so many more rows. If not, the work must stop."""
    head = table.head[0]
    spare = min(
        len(table.items) - head.items,
        len(table.journal) - head.journaled,
        len(table.outcomes) - head.outcomes,
        len(table.amounts) - head.amounts,
        len(table.closes) - head.closes,
        len(table.deadlines) - 1 - heap_size(table.deadlines),
        len(table.overdue) - 1 - heap_size(table.overdue),
        len(table.reviews) - 1 - heap_size(table.reviews),
    )
    if spare < rows:
        head.wanted = rows
    return bool(spare >= rows)


@step
def changing(table: HoldTable, slot: int) -> Record:
    """A hold that is about to be changed."""
    head = table.head[0]
    table.holds[slot].slot = slot
    table.journal[head.journaled] = table.holds[slot]
    head.journaled += 1
    return table.holds[slot]


@step
def take_turn(table: HoldTable, hold: Record) -> None:
    """Put a hold after all the others of its second."""
    table.head[0].turns += 1
    hold.turn = table.head[0].turns


@step
def schedule(table: HoldTable, hold: Record, until: int) -> None:
    """Have a hold seen to at this second."""
    table.head[0].overdue -= hold.overdue
    hold.overdue = False
    hold.until = until
    push(table.deadlines, until, hold.turn, hold.slot)


@kernel
def restore(table: HoldTable, holds: Records) -> None:
    """Put these rows in their slots, and in the heaps."""
    head = table.head[0]
    for hold in holds:
        head.overdue += int(hold.overdue) - int(table.holds[hold.slot].overdue)
        head.turns = max(head.turns, hold.turn)
        table.holds[hold.slot] = hold
        if hold.overdue:
            push(table.overdue, 0, hold.turn, hold.slot)
        elif hold.status != Status.NONE:
            push(table.deadlines, hold.until, hold.turn, hold.slot)
        if hold.review:
            push(table.reviews, hold.review, 0, hold.slot)
