"""Spend that the user reports: refunds, opening spend, and spend made elsewhere.

It is kept with the resource, so that it reaches every shard and every store as an edit does.
"""

import dataclasses
import math
from datetime import tzinfo
from decimal import Decimal

from shadowprice.algos.base import validation
from shadowprice.algos.base.batch import EARLIEST, LATEST
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.model.periods import LIFETIME, PERIODS, memory_at, period_of, remembered
from shadowprice.algos.model.resource import LARGEST_BUDGET, Resource

_KEPT_WITHOUT_CLOCK = 500


def adjusted(
    place: str, resource: Resource, amount: object, time: object, now: float, zone: tzinfo
) -> Resource:
    """The resource with a signed amount added to its spend, in every window of a time."""
    number = validation.number(place, "adjust", amount)
    at = validation.instant(place, "time", time, zone)
    if not EARLIEST <= at <= LATEST:
        raise InputError(f"{place}: time {at:.0f} is not in seconds since 1970")
    ticks = round(Decimal(repr(number)).scaleb(resource.decimals))
    if abs(ticks) + max(reported(resource, LIFETIME)) > LARGEST_BUDGET:
        raise InputError(f"{place}: {number:g} is too large an amount for {resource.name!r}")
    if abs(ticks / 10.0**resource.decimals - number) > 0.01 * abs(number):
        raise InputError(
            f"{place}: {resource.name!r} is counted to {resource.decimals} decimals, "
            f"which would change {number:g} by over 1%; round it first"
        )
    sums = {key: (added, refunded) for key, added, refunded in resource.adjustments}
    for key in (LIFETIME, *(period.window(at, zone) for period in PERIODS)):
        added, refunded = sums.get(key, (0, 0))
        sums[key] = added + max(ticks, 0), refunded + max(-ticks, 0)
    memory = memory_at(at if math.isinf(now) and len(sums) > _KEPT_WITHOUT_CLOCK else now, zone)
    # Of forgotten windows, the audit needs only a bound on what each was refunded.
    for key in [key for key in sums if not remembered(key, memory)]:
        refunded = sums.pop(key)[1]
        earliest = period_of(key).earliest
        if most := max(refunded, sums.get(earliest, (0, 0))[1]):
            sums[earliest] = 0, most
    return dataclasses.replace(resource, adjustments=tuple((key, *x) for key, x in sums.items()))


def overdrawn(resource: Resource, spend: int) -> list[str]:
    """A warning if refunds have taken a resource's spend, in ticks, below zero."""
    if spend >= 0:
        return []
    amount = -spend / 10.0**resource.decimals
    return [f"{resource.name!r} has been refunded {amount:g} more than it has spent"]


def reported(resource: Resource, key: int) -> tuple[int, int]:
    """The ticks that were added to a window's spend, and at least those that were refunded."""
    sums = {each: (added, refunded) for each, added, refunded in resource.adjustments}
    added, refunded = sums.get(key, (0, 0))
    return added, refunded + (key != LIFETIME and sums.get(period_of(key).earliest, (0, 0))[1])
