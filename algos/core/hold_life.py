"""The life of a hold, compiled: it opens, it is settled, voided or expires, and it is forgotten.

An ended hold is remembered, so that a repeated or late event can be told from an unknown one: for
its `hold_seconds` past its deadline, and after that while it is among the latest overdue ones.

No book is touched here. What the books must do is listed in the table's `closes`. A function that
gives False has stopped for lack of room, and goes on from there when it is called again.
"""

import math

from shadowprice.algos.base.arrays import Ints, Record, Records
from shadowprice.algos.base.batch import ANONYMOUS, Batch
from shadowprice.algos.base.heap import has_due, pop, push
from shadowprice.algos.base.jit import kernel, step
from shadowprice.algos.core.hold_billing import bill, give_back, miss, miss_unknown, report
from shadowprice.algos.core.hold_table import (
    NO_EVENT,
    Agenda,
    HoldTable,
    Status,
    changing,
    has_room,
    schedule,
    take_turn,
)
from shadowprice.algos.core.ledger import ticks
from shadowprice.algos.core.voting import FAR_S

LONGEST_S = 2.0**50
_ROWS = 4  # that one step may add to a table, besides those for items and uses


@step
def before_request(table: HoldTable, agenda: Agenda, rules: Records) -> bool:
    """Do all that precedes the next request: its events, and what is due by its time."""
    head = table.head[0]
    mark = agenda.marks[head.request]
    if _has_event(head, agenda) and not apply_events(table, agenda, rules):
        return False
    if (mark.set_back or has_due(table.reviews, mark.agreements)) and not _redate(table, mark):
        return False
    return not has_due(table.deadlines, mark.due) or advance(table, rules, mark.due)


@step
def has_room_to_hold(table: HoldTable, agenda: Agenda, batch: Batch, request: int) -> bool:
    """Whether `after_request` will have room, whichever option is chosen."""
    first = batch.use_start[batch.option_start[request]]
    end = batch.use_start[batch.option_start[request + 1]]
    earlier = table.holds[agenda.slots[table.head[0].request]].items
    return has_room(table, earlier + end - first + _ROWS)


@step
def after_request(
    table: HoldTable, agenda: Agenda, rules: Records, batch: Batch, request: int, option: int
) -> None:
    """Hold what the option uses of resources that need it, for the longest of their times."""
    head = table.head[0]
    mark = agenda.marks[head.request]
    seconds = _hold_seconds(rules, batch, option)
    if seconds:
        hold = _open(table, agenda.slots[head.request], mark, seconds)
        user = batch.user[request] if len(batch.user) else ANONYMOUS
        windows = agenda.windows[head.request]
        for use in range(batch.use_start[option], batch.use_start[option + 1]):
            rule = rules[batch.resource[use]]
            if rule.seconds:
                item = table.items[head.items]
                item.resource = batch.resource[use]
                item.ticks = ticks(batch.amount[use], rule.resolution)
                _place(item, rule, user, batch.time[request], windows)
                _add_item(table, hold, item)
    head.credible = mark.credible
    head.request += 1


@step
def _hold_seconds(rules: Records, batch: Batch, option: int) -> float:
    seconds = 0.0
    if option >= 0:
        for use in range(batch.use_start[option], batch.use_start[option + 1]):
            seconds = max(seconds, rules[batch.resource[use]].seconds)
    return min(seconds, LONGEST_S)


@step
def _open(table: HoldTable, slot: int, mark: Record, seconds: float) -> Record:
    """A hold whose items are the table's last. A second request with an id adds to its hold."""
    head = table.head[0]
    hold = changing(table, slot)
    until = math.ceil(mark.since + seconds)
    if hold.status != Status.OPEN:
        hold.items = 0
    if hold.status != Status.OPEN or until > hold.until:
        take_turn(table, hold)
        schedule(table, hold, until)
    for at in range(hold.items):
        table.items[head.items + at] = table.items[hold.first_item + at]
    hold.first_item = head.items
    head.items += hold.items
    hold.status = Status.OPEN
    hold.seconds = math.ceil(seconds)
    hold.had_settlement = False
    if mark.review:
        hold.review = mark.review
        push(table.reviews, mark.review, 0, slot)
    return hold


@step
def _place(item: Record, rule: Record, user: int, time: float, windows: Ints) -> None:
    """Note where an item has been charged."""
    counted = rule.per_user and user != ANONYMOUS
    item.user = user if counted else ANONYMOUS
    item.time = time if counted else 0.0
    item.user_cap_epoch = rule.user_cap_epoch if counted else 0
    for code, key in enumerate(windows):
        item.windows[code] = key


@step
def _add_item(table: HoldTable, hold: Record, item: Record) -> None:
    """Like items become one, so that an id that keeps coming takes no more room."""
    for other in table.items[hold.first_item : hold.first_item + hold.items]:
        if other.resource == item.resource and _charged_alike(other, item):
            other.ticks += item.ticks
            return
    hold.items += 1
    table.head[0].items += 1


@step
def _charged_alike(one: Record, other: Record) -> bool:
    same = one.user == other.user and one.time == other.time
    for code in range(len(one.windows)):
        same &= one.windows[code] == other.windows[code]
    return bool(same and one.user_cap_epoch == other.user_cap_epoch)


@kernel
def advance(table: HoldTable, rules: Records, now: float) -> bool:
    """Expire the holds that are due by this time, and forget those that have long ended."""
    while has_due(table.deadlines, now):
        entry = table.deadlines[1]
        hold = table.holds[entry.value]
        waits = hold.status != Status.NONE and not hold.overdue
        matches = waits and hold.turn == entry.turn and hold.until == entry.key
        if not has_room(table, hold.items + _ROWS):
            return False
        pop(table.deadlines)
        if matches and hold.status == Status.OPEN:
            _end(table, rules, hold, Status.EXPIRED.value, NO_EVENT)
        elif matches:
            _retire(table, changing(table, hold.slot))
    return True


@step
def _end(table: HoldTable, rules: Records, hold: Record, status: int, event: int) -> None:
    """End an open hold, and begin its outcome. Unless it is settled, all of it is given back."""
    changing(table, hold.slot)
    hold.status = status
    take_turn(table, hold)
    schedule(table, hold, hold.until + hold.seconds)
    report(table, hold.slot, event, status)
    if status != Status.SETTLED:
        give_back(table, rules, hold)


@step
def _retire(table: HoldTable, hold: Record) -> None:
    """Make a hold overdue, and forget the earliest of those if they are too many."""
    head = table.head[0]
    hold.overdue = True
    take_turn(table, hold)
    push(table.overdue, 0, hold.turn, hold.slot)
    head.overdue += 1
    while head.overdue > head.kept_overdue:
        earliest = table.holds[table.overdue[1].value]
        matches = earliest.overdue and earliest.turn == table.overdue[1].turn
        pop(table.overdue)
        if matches:
            _forget(table, changing(table, earliest.slot))
            return


@step
def _forget(table: HoldTable, hold: Record) -> None:
    table.head[0].overdue -= 1
    hold.status = Status.NONE
    hold.overdue = False
    hold.items = 0
    hold.review = 0


@step
def _redate(table: HoldTable, mark: Record) -> bool:
    """Date holds again, if the clock has been set back or a vote on their times has ended."""
    if mark.set_back:
        if not has_room(table, len(table.holds)):
            return False
        for hold in table.holds:
            _bring_forward(table, hold, mark.due)
    while has_due(table.reviews, mark.agreements):
        if not has_room(table, _ROWS):
            return False
        hold = table.holds[table.reviews[1].value]
        if hold.review == table.reviews[1].key:
            changing(table, hold.slot).review = 0
            _bring_forward(table, hold, mark.due)
        pop(table.reviews)
    return True


@step
def _bring_forward(table: HoldTable, hold: Record, now: float) -> None:
    """A hold that was dated by a time far ahead runs from now."""
    if hold.status != Status.NONE and hold.until > now + hold.seconds + FAR_S:
        schedule(table, changing(table, hold.slot), math.ceil(now + hold.seconds))


@step
def _has_event(head: Record, agenda: Agenda) -> bool:
    events = agenda.events
    return bool(head.event < len(events) and events[head.event].position <= head.request)


@kernel
def apply_events(table: HoldTable, agenda: Agenda, rules: Records) -> bool:
    """Apply the events that precede the next request, or that follow the last."""
    head = table.head[0]
    while _has_event(head, agenda):
        event = agenda.events[head.event]
        hold = table.holds[event.slot]
        uses = agenda.uses[event.first_use : event.end_use]
        if not has_room(table, 2 * hold.items + len(uses) + _ROWS):
            return False
        if hold.status == Status.OPEN and hold.until <= event.time <= head.credible:
            _end(table, rules, hold, Status.EXPIRED.value, NO_EVENT)
        if hold.status == Status.OPEN:
            _meet_open(table, rules, hold, event, uses)
        elif hold.status == Status.NONE:
            _meet_nothing(table, rules, event, uses)
        else:
            _meet_ended(table, rules, hold, event, uses)
        head.event += 1
    return True


@step
def _meet_open(
    table: HoldTable, rules: Records, hold: Record, event: Record, uses: Records
) -> None:
    status = Status.VOIDED.value if event.void else Status.SETTLED.value
    _end(table, rules, hold, status, table.head[0].event)
    if not event.void:
        bill(table, rules, hold, uses)
        hold.had_settlement = True
        hold.items = 0


@step
def _meet_ended(
    table: HoldTable, rules: Records, hold: Record, event: Record, uses: Records
) -> None:
    """The first settlement of a hold that was given back is counted as unbilled."""
    status = Status.REPEATED.value
    if hold.status == Status.EXPIRED:
        status = Status.LATE.value
    elif hold.status == Status.UNKNOWN:
        status = Status.UNKNOWN.value
    report(table, event.slot, table.head[0].event, status)
    if not (event.void or hold.had_settlement or hold.status == Status.SETTLED):
        miss(table, rules, changing(table, event.slot), uses)
        hold.had_settlement = True
        hold.items = 0


@step
def _meet_nothing(table: HoldTable, rules: Records, event: Record, uses: Records) -> None:
    """A settlement that gives an amount is remembered, so that it is counted only once."""
    report(table, event.slot, table.head[0].event, Status.UNKNOWN.value)
    if not (event.void or event.excused) and miss_unknown(table, rules, uses):
        hold = changing(table, event.slot)
        hold.status = Status.UNKNOWN
        hold.had_settlement = True
        hold.until = 0
        hold.seconds = 0
        _retire(table, hold)
