"""What the end of a hold bills and releases, compiled. Amounts go to the latest outcome."""

from shadowprice.algos.base.arrays import Record, Records
from shadowprice.algos.base.batch import ANONYMOUS, UNKNOWN
from shadowprice.algos.base.jit import step
from shadowprice.algos.core.hold_table import Fate, HoldTable, Status
from shadowprice.algos.core.ledger import ticks
from shadowprice.algos.model.resource import LARGEST_BUDGET

_NOWHERE = -1


@step
def report(table: HoldTable, slot: int, event: int, status: int) -> None:
    """Begin an outcome."""
    head = table.head[0]
    outcome = table.outcomes[head.outcomes]
    outcome.slot = slot
    outcome.event = event
    outcome.status = status
    outcome.missed = Status.NONE
    outcome.first_amount = head.amounts
    outcome.end_amount = head.amounts
    head.outcomes += 1
    head.statuses[status] += 1


@step
def give_back(table: HoldTable, rules: Records, hold: Record) -> None:
    """Release all that a hold has."""
    for item in table.items[hold.first_item : hold.first_item + hold.items]:
        _close(table, rules, item, item.ticks, item.ticks)
        _note_item(table, rules, item, item.ticks, Fate.RELEASED.value)


@step
def bill(table: HoldTable, rules: Records, hold: Record, uses: Records) -> None:
    """End a hold's items at a settlement's amounts. One that it leaves out is billed as held."""
    items = table.items[hold.first_item : hold.first_item + hold.items]
    for at, use in enumerate(uses):
        use.unbilled = 0
        if _last_of(items, use.resource) == _NOWHERE:
            _note(table, use.resource, use.amount, Fate.NOT_HELD.value).use = at
        else:
            use.unbilled = ticks(use.amount, rules[use.resource].resolution)
    for item in items:
        billed = item.ticks
        at = _last_of(uses, item.resource)
        if at != _NOWHERE:
            billed = min(uses[at].unbilled, item.ticks)
            uses[at].unbilled -= billed
        _close(table, rules, item, item.ticks, item.ticks - billed)
        if billed < item.ticks:
            _note_item(table, rules, item, item.ticks - billed, Fate.RELEASED.value)
    for use in uses:
        if use.unbilled:
            _exceed(table, rules, items[_last_of(items, use.resource)], use.unbilled)


@step
def _exceed(table: HoldTable, rules: Records, item: Record, excess: int) -> None:
    """What is above a hold is billed only if its resource asks for that."""
    if rules[item.resource].bills_overrun and excess <= LARGEST_BUDGET:
        _close(table, rules, item, 0, -excess)
        _note_item(table, rules, item, excess, Fate.OVERRUN.value)
    else:
        _note_item(table, rules, item, excess, Fate.CLIPPED.value)


@step
def miss(table: HoldTable, rules: Records, hold: Record, uses: Records) -> None:
    """Note what a settlement would have billed, had its hold not been given back."""
    _latest(table).missed = hold.status
    for use in uses:
        if use.resource != UNKNOWN:
            _note(table, use.resource, use.amount, Fate.MISSED.value)
    for item in table.items[hold.first_item : hold.first_item + hold.items]:
        if _last_of(uses, item.resource) == _NOWHERE:
            _note_item(table, rules, item, item.ticks, Fate.MISSED.value)


@step
def miss_unknown(table: HoldTable, rules: Records, uses: Records) -> bool:
    """Note what a settlement with no known hold would have billed. Say whether that is anything."""
    outcome = _latest(table)
    outcome.missed = Status.UNKNOWN
    for use in uses:
        if use.resource != UNKNOWN and rules[use.resource].seconds and use.amount:
            _note(table, use.resource, use.amount, Fate.MISSED.value)
    return bool(outcome.end_amount > outcome.first_amount)


@step
def _latest(table: HoldTable) -> Record:
    return table.outcomes[table.head[0].outcomes - 1]


@step
def _last_of(rows: Records, resource: int) -> int:
    """The last of some items or uses that is of this resource."""
    at = len(rows) - 1
    while at > _NOWHERE and rows[at].resource != resource:
        at -= 1
    return at


@step
def _close(table: HoldTable, rules: Records, item: Record, held: int, released: int) -> None:
    close = table.closes[table.head[0].closes]
    table.head[0].closes += 1
    close.resource = item.resource
    close.held = held
    close.released = released
    # Users' counts end when their cap is lifted.
    counted = item.user_cap_epoch == rules[item.resource].user_cap_epoch
    close.user = item.user if counted else ANONYMOUS
    close.time = item.time
    _copy_windows(item, close)


@step
def _note_item(table: HoldTable, rules: Records, item: Record, count: int, fate: int) -> None:
    amount = count / rules[item.resource].resolution
    _copy_windows(item, _note(table, item.resource, amount, fate))


@step
def _note(table: HoldTable, resource: int, amount: float, fate: int) -> Record:
    """Add an amount to the latest outcome. Those of one fate are counted as one."""
    head = table.head[0]
    outcome = _latest(table)
    at = outcome.end_amount - 1
    while at >= outcome.first_amount and table.amounts[at].fate != fate:
        at -= 1
    if at < outcome.first_amount:
        head.fates[fate] += 1
    row = table.amounts[head.amounts]
    row.resource = resource
    row.amount = amount
    row.fate = fate
    head.amounts += 1
    outcome.end_amount = head.amounts
    return row


@step
def _copy_windows(source: Record, target: Record) -> None:
    for code in range(len(source.windows)):
        target.windows[code] = source.windows[code]
