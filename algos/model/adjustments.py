"""Spend that the user reports: refunds, opening spend, and spend made elsewhere.

It is kept with the resource, so that it reaches every shard and every store as an edit does.
"""

import dataclasses
import math
from decimal import Decimal

from shadowprice.algos.base import validation
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.model.periods import (
    LIFETIME,
    PERIODS,
    Memory,
    memory_at,
    period_of,
    remembered,
    windows_at,
)
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.model.resource import LARGEST_BUDGET, Reported, Resource, UserAdjustment

_KEPT_WITHOUT_CLOCK = 500


def adjusted(
    resource: Resource, ticks: int, at: float, now: float, problem: ProblemSpec
) -> Resource:
    """The resource with signed ticks added to its spend, in every window of a time."""
    sums = {each.window: each for each in resource.adjustments}
    for key in (LIFETIME, *windows_at(PERIODS, at, problem.zone)):
        old = sums.get(key, Reported(key))
        sums[key] = Reported(key, old.added + max(ticks, 0), old.refunded + max(-ticks, 0))
    if math.isinf(now) and len(sums) > _KEPT_WITHOUT_CLOCK:
        now = at
    _forget(sums, memory_at(now, problem.zone, problem.periods))
    return dataclasses.replace(resource, adjustments=tuple(sums.values()))


def user_adjusted(resource: Resource, user: int, ticks: int, at: float) -> Resource:
    """The resource with signed ticks for every stream to add to a user's count."""
    number = resource.user_adjusted + 1
    waiting = (*resource.user_adjustments, UserAdjustment(number, user, at, ticks))
    return dataclasses.replace(resource, user_adjustments=waiting, user_adjusted=number)


def adjustment_ticks(place: str, resource: Resource, amount: object) -> int:
    """An adjustment's amount in the ledger's integers."""
    number = validation.number(place, "adjust", amount)
    ticks = round(Decimal(repr(number)).scaleb(resource.decimals))
    if abs(ticks) + max(reported(resource, LIFETIME)) > LARGEST_BUDGET:
        raise InputError(f"{place}: {number:g} is too large an amount for {resource.name!r}")
    if abs(resource.amount(ticks) - number) > 0.01 * abs(number):
        raise InputError(
            f"{place}: {resource.name!r} is counted to {resource.decimals} decimals, "
            f"which would change {number:g} by over 1%; round it first"
        )
    return ticks


def _forget(sums: dict[int, Reported], memory: Memory) -> None:
    """Of forgotten windows, the audit needs only a bound on what each was refunded."""
    for key in [key for key in sums if not remembered(key, memory)]:
        forgotten = sums.pop(key)
        earliest = period_of(key).earliest
        bound = sums.get(earliest, Reported(earliest))
        if most := max(forgotten.refunded, bound.refunded):
            sums[earliest] = Reported(earliest, refunded=most)


def overdrawn(name: str, spend: float) -> list[str]:
    """A warning if refunds have taken a resource's spend below zero."""
    if spend >= 0:
        return []
    return [f"{name!r} has been refunded {-spend:g} more than it has spent"]


def reported(resource: Resource, key: int) -> tuple[int, int]:
    """The ticks that were added to a window's spend, and at least those that were refunded."""
    sums = {each.window: each for each in resource.adjustments}
    _, added, refunded = sums.get(key, Reported(key))
    if key != LIFETIME and (bound := sums.get(period_of(key).earliest)):
        refunded += bound.refunded
    return added, refunded
