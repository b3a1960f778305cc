"""The compiled table of what each user has used of each resource that has a `user_cap`.

An open-addressed table holds an account for each pair of a user and a resource. An account is the
sum and the list of its uses, in the order of their times. Uses that no request can see any more are
dropped from the front of a list as it grows, and from everywhere when the table is full.
What a user was refunded beyond their uses is kept in the same way, in an account of credits.
"""

import math
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints, Record, Records, mix
from shadowprice.algos.base.batch import ANONYMOUS
from shadowprice.algos.base.jit import either, inline, kernel
from shadowprice.algos.core.prefetch import prefetch_line
from shadowprice.algos.core.voting import is_set_back
from shadowprice.algos.model.resource import LARGEST_BUDGET, UNLIMITED

FIELDS = [("user", "i8"), ("time", "f8"), ("ticks", "i8"), ("resource", "i4")]
USE = np.dtype([*FIELDS, ("next", "i4")])  # use 0 is never filled, and ends a list
ACCOUNT = np.dtype([("key", "u8"), ("ticks", "i8"), ("first", "i4"), ("last", "i4")])
LIMIT = np.dtype(
    [
        ("cap", "i8"),
        ("span", "f8"),  # seconds. If infinite, an account has one use, at time 0
        ("late", "f8"),  # a request further behind the clock gets nothing
    ]
)
HEAD = np.dtype(
    [
        ("user", "i8"),  # of the request being decided
        ("now", "f8"),  # the stream's clock
        ("forgotten", "f8"),  # a request before this time might have seen a use that was dropped
        ("room", "i8"),  # how many more calls of `add` are sure to fit
        ("accounts", "i8"),
        ("uses", "i8"),
        ("journaled", "i8"),
    ]
)
DROPS = 2  # for each use that is added, so that dropping catches up after a burst
_AHEAD = 16
_CREDITS = 0x5DEECE66D


class UserTable(NamedTuple):
    head: Records  # one record
    limits: Records  # by resource
    accounts: Records
    uses: Records
    journal: Records  # every change since `Users.reserve`, as a use with signed ticks


@inline
def arrive(head: Record, user: int, now: float) -> None:
    """Begin a request."""
    head.user = user
    if now > head.now or is_set_back(head.now, now):
        head.now = now


@either
def credits_of(user: int) -> int:
    """The name of a user's account of credits."""
    return user ^ _CREDITS


@kernel
def allows(table: UserTable, resource: int, charge: int, time: float) -> bool:
    """Whether the request's user may use so much more. Uses on either side of its time count."""
    head = table.head[0]
    limit = table.limits[resource]
    if head.user == ANONYMOUS or charge == 0:
        return True
    if limit.span < math.inf and time < max(head.now - limit.late, head.forgotten):
        return False
    account = _account(table, head.user, resource)
    excess = account.ticks + charge - limit.cap
    at = account.first if limit.span < math.inf else 0
    while excess > 0 and at:
        use = table.uses[at]
        if use.time <= time - limit.span or use.time >= time + limit.span:
            excess -= use.ticks
        elif table.uses[account.last].time < time + limit.span:
            break
        at = use.next
    return bool(excess <= 0 or excess <= _credit(table, head.user, resource, time))


@kernel
def room_at(table: UserTable, resource: int, charge: int, time: float) -> float:
    """When enough of the uses of the request's user will have passed for so much more, if ever."""
    limit = table.limits[resource]
    if limit.span == math.inf:
        return math.inf
    account = _account(table, table.head[0].user, resource)
    excess = account.ticks + charge - limit.cap
    at = account.first
    while at and excess > 0:
        use = table.uses[at]
        excess -= use.ticks
        time = max(time, use.time + limit.span)
        at = use.next
    earliest = max(table.head[0].now - limit.late, table.head[0].forgotten)
    return max(time, earliest) if excess <= 0 else math.inf


@kernel
def used_by(table: UserTable, user: int, time: float, ticks: Ints, resets_at: Floats) -> None:
    """By resource: what counts against a user's cap at a time, and when the oldest of it passes."""
    for resource in range(len(table.limits)):
        span = table.limits[resource].span
        at = _account(table, user, resource).first
        while at:
            use = table.uses[at]
            if use.ticks and (span == math.inf or abs(use.time - time) < span):
                ticks[resource] += use.ticks
                resets_at[resource] = min(resets_at[resource], use.time + span)
            at = use.next
        ticks[resource] -= _credit(table, user, resource, time)


@kernel
def _credit(table: UserTable, user: int, resource: int, time: float) -> int:
    """What a user was credited in the span up to a time."""
    span = table.limits[resource].span
    account = _account(table, credits_of(user), resource)
    if span == math.inf:
        return int(account.ticks)
    total = 0
    at = account.first
    while at:
        use = table.uses[at]
        if time - span < use.time <= time:
            total += use.ticks
        at = use.next
    return total


@kernel
def nearest_use(table: UserTable, user: int, resource: int, time: float) -> tuple[float, int]:
    """The time and the ticks of a user's use that is nearest to a time, within the span."""
    distance = table.limits[resource].span
    found = time, 0
    at = _account(table, user, resource).first
    while at:
        use = table.uses[at]
        if use.ticks and abs(use.time - time) < distance:
            distance = abs(use.time - time)
            found = use.time, use.ticks
        at = use.next
    return found


@kernel
def charge_user(table: UserTable, resource: int, charge: int, time: float) -> None:
    """Count a use by the request's user."""
    head = table.head[0]
    limit = table.limits[resource]
    account = _add(table, head.user, resource, time, charge)
    _note(table, head.user, resource, time, charge)
    for _ in range(DROPS):
        use = table.uses[account.first]
        if account.first == account.last or _in_sight(head, limit, use):
            break
        _note(table, use.user, resource, use.time, -use.ticks)
        head.forgotten = max(head.forgotten, use.time + limit.span)
        account.ticks = account.ticks - use.ticks
        account.first = use.next
        use.ticks = 0
    head.room -= 1


@kernel
def amend(table: UserTable, user: int, resource: int, time: float, ticks: int) -> None:
    """Add to what a request was charged, or take from it."""
    if table.limits[resource].cap < UNLIMITED:
        before = _account(table, user, resource).ticks
        after = _add(table, user, resource, time, ticks).ticks
        _note(table, user, resource, time, after - before)
        table.head[0].room -= 1


@inline
def _in_sight(head: Record, limit: Record, use: Record) -> bool:
    return bool(limit.span == math.inf or use.time > head.now - limit.late - limit.span)


@inline
def _note(table: UserTable, user: int, resource: int, time: float, ticks: int) -> None:
    entry = table.journal[table.head[0].journaled]
    entry.user = user
    entry.resource = resource
    entry.time = time
    entry.ticks = ticks
    table.head[0].journaled += 1


@inline
def _key(user: int, resource: int) -> np.uint64:
    return max(mix(mix(np.uint64(user), np.uint64(0)), np.uint64(resource)), np.uint64(1))


@inline
def _home(table: UserTable, key: np.uint64) -> int:
    return int(np.int64((key >> np.uint64(32)) * np.uint64(len(table.accounts)) >> np.uint64(32)))


@inline
def _account(table: UserTable, user: int, resource: int) -> Record:
    """A pair's account, or the blank one that it would take."""
    key = _key(user, resource)
    size = len(table.accounts)
    at = _home(table, key)
    while table.accounts[at].key != 0 and table.accounts[at].key != key:
        at = at + 1 if at + 1 < size else 0
    return table.accounts[at]


@kernel
def _add(table: UserTable, user: int, resource: int, time: float, ticks: int) -> Record:
    """Add signed ticks to the use at a time. None goes below zero."""
    head = table.head[0]
    uses = table.uses
    account = _account(table, user, resource)
    time = time if table.limits[resource].span < math.inf else 0.0
    before, at = _place_of(uses, account, time)
    if not at or uses[at].time > time:
        if ticks <= 0:
            return account
        if not account.key:
            head.accounts += 1
            account.key = _key(user, resource)
        head.uses += 1
        use = uses[head.uses]
        use.user = user
        use.resource = resource
        use.time = time
        use.ticks = 0
        _link(uses, account, before, head.uses, at)
        at = head.uses
    ticks = min(max(ticks, -uses[at].ticks), 2 * LARGEST_BUDGET - account.ticks)
    uses[at].ticks += ticks
    account.ticks += ticks
    return account


@inline
def _place_of(uses: Records, account: Record, time: float) -> tuple[int, int]:
    """The account's first use that is not before a time, or 0, and the one in front of that."""
    if account.last and uses[account.last].time < time:
        return account.last, 0
    if account.last and uses[account.last].time == time:
        return 0, account.last  # nothing is put in front of it
    before = 0
    at = account.first
    while at and uses[at].time < time:
        before = at
        at = uses[at].next
    return before, at


@inline
def _link(uses: Records, account: Record, before: int, new: int, after: int) -> None:
    uses[new].next = after
    if before:
        uses[before].next = new
    else:
        account.first = new
    if not after:
        account.last = new


@kernel
def add_all(table: UserTable, changes: Records, sign: int) -> None:
    """Add these changes, or with a sign of -1 take them back."""
    for at, each in enumerate(changes):
        coming = changes[min(at + _AHEAD, len(changes) - 1)]
        prefetch_line(table.accounts, _home(table, _key(coming.user, coming.resource)))
        if each.resource < len(table.limits) and table.limits[each.resource].cap < UNLIMITED:
            _add(table, each.user, each.resource, each.time, sign * each.ticks)


@kernel
def sweep(table: UserTable) -> tuple[int, int]:
    """Move the uses that still matter to the front. Count them, and at least their accounts."""
    head = table.head[0]
    uses = table.uses
    kept = 0
    accounts = 0
    for at in range(1, head.uses + 1):
        limit = table.limits[uses[at].resource]
        if limit.cap < UNLIMITED and _in_sight(head, limit, uses[at]):
            if not uses[at].next:
                accounts += 1
            if uses[at].ticks:
                kept += 1
                uses[kept] = uses[at]
        elif limit.cap < UNLIMITED:
            head.forgotten = max(head.forgotten, uses[at].time + limit.span)
    return kept, accounts
