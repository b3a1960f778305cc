"""Requests as the fractional programs see them, and the loops that price them.

A menu is a compact batch in which each request's first option is to take nothing, so a fractional
solution gives each option a share, and a request's shares add up to one. Taking nothing costs
`refusal` if the request had anything else to take.
"""

import math
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from shadowprice.algos.arrays import Floats
from shadowprice.algos.batch import UNKNOWN, Batch
from shadowprice.algos.jit import inline, jit, kernel
from shadowprice.algos.terms import sums

T = TypeVar("T", bound=np.generic)
Bits = NDArray[np.uint64]

# An option this many temperatures behind the best one gets no share.
BAND = 8.0
_EDGE = math.exp(-BAND)


@jit
def menu_of(batch: Batch) -> Batch:
    """The menu of a batch, without the options that name an unknown resource."""
    requests, first, last = len(batch.time), batch.option_start[0], batch.option_start[-1]
    option_start = np.zeros(requests + 1, np.int64)
    reward = np.zeros(requests + last - first)
    use_start = np.zeros(len(reward) + 1, np.int64)
    resource = np.empty(batch.use_start[last] - batch.use_start[first], np.int32)
    amount = np.empty(len(resource))
    options = uses = 0
    for i in range(requests):
        options += 1
        use_start[options] = uses
        for k in range(batch.option_start[i], batch.option_start[i + 1]):
            known = True
            for u in range(batch.use_start[k], batch.use_start[k + 1]):
                known &= batch.resource[u] != UNKNOWN
                resource[uses], amount[uses] = batch.resource[u], batch.amount[u]
                uses += batch.amount[u] > 0
            if known:
                reward[options] = batch.reward[k]
                options += 1
                use_start[options] = uses
            uses = use_start[options]
        option_start[i + 1] = options
    return Batch(
        option_start,
        reward[:options],
        use_start[: options + 1],
        resource[:uses],
        amount[:uses],
        batch.time,
    )


@kernel
def rank(menu: Batch, cost: Floats, refusal: float, best: Floats, behind: Floats) -> None:
    """Each request's best surplus at these costs, and how far each option is behind it."""
    for i in range(len(best)):
        first, end = menu.option_start[i], menu.option_start[i + 1]
        top = behind[first] = -refusal if end > first + 1 else 0.0
        for k in range(first + 1, end):
            surplus = menu.reward[k]
            for u in range(menu.use_start[k], menu.use_start[k + 1]):
                surplus -= menu.amount[u] * cost[menu.resource[u]]
            behind[k] = surplus
            top = max(top, surplus)
        best[i] = top
        for k in range(first, end):
            behind[k] = top - behind[k]


@jit
def margins(menu: Batch, behind: Floats) -> Floats:
    """How far each request's second best option is behind its best."""
    out = np.empty(len(menu.time))
    for i in range(len(out)):
        best = second = math.inf
        for k in range(menu.option_start[i], menu.option_start[i + 1]):
            best, second = min(best, behind[k]), min(second, max(best, behind[k]))
        out[i] = second
    return out


@kernel
def soften(
    menu: Batch,
    weights: Floats,
    behind: Floats,
    temperature: float,
    share: Floats,
    use: Floats,
    curvature: Floats,
) -> tuple[float, float, int]:
    """Share each request among its options in proportion to exp(-behind / temperature).

    Adds to each resource's use, and to its curvature: how fast that use falls as costs rise.
    Returns the surplus lost by sharing, the weight of requests that are in doubt, and the number
    of options that have a share besides one for each request.
    """
    lost, doubt, rivals = 0.0, 0.0, 0
    for i in range(len(weights)):
        first, end = menu.option_start[i], menu.option_start[i + 1]
        total = 0.0
        for k in range(first, end):
            if behind[k] >= BAND * temperature:
                share[k] = 0.0
            else:
                share[k] = (math.exp(-behind[k] / temperature) if behind[k] else 1.0) - _EDGE
                total += share[k]
        rivals -= 1
        for k in range(first, end):
            if share[k] == 0:
                continue
            share[k] /= total
            taken = weights[i] * share[k]
            variance = taken * (1 - share[k])
            lost += taken * behind[k]
            doubt += variance
            rivals += 1
            # All of an option's resources may move together, so each answers for all of them.
            bend = variance * (menu.use_start[k + 1] - menu.use_start[k]) / temperature
            for u in range(menu.use_start[k], menu.use_start[k + 1]):
                use[menu.resource[u]] += taken * menu.amount[u]
                curvature[menu.resource[u]] += bend * menu.amount[u] ** 2
    return lost, doubt, rivals


@kernel
def fit(menu: Batch, weights: Floats, limits: Floats, share: Floats, use: Floats) -> None:
    """Add the shares' use to `use` in order, and give up whatever would pass a limit."""
    for i in range(len(weights)):
        first, end = menu.option_start[i], menu.option_start[i + 1]
        for k in range(first + 1, end):
            wanted = taken = weights[i] * share[k]
            if wanted == 0:
                continue
            for u in range(menu.use_start[k], menu.use_start[k + 1]):
                j = menu.resource[u]
                taken = min(taken, max(limits[j] - use[j], 0.0) / menu.amount[u])
            for u in range(menu.use_start[k], menu.use_start[k + 1]):
                j = menu.resource[u]
                use[j] = min(use[j] + taken * menu.amount[u], limits[j])
            if taken < wanted:
                share[first] += share[k] - taken / weights[i]
                share[k] = taken / weights[i]


@kernel
def earnings(menu: Batch, weights: Floats, share: Floats) -> tuple[float, float]:
    """The shares' reward, and the weight of requests that take nothing though they could."""
    reward = unserved = 0.0
    for i in range(len(weights)):
        first, end = menu.option_start[i], menu.option_start[i + 1]
        if end > first + 1:
            unserved += weights[i] * share[first]
        for k in range(first + 1, end):
            reward += weights[i] * share[k] * menu.reward[k]
    return reward, unserved


def merged(menu: Batch, weights: Floats) -> tuple[Batch, Floats]:
    """The same program with identical requests as one, if that makes it much smaller."""
    marks = np.empty(menu.size, np.uint64)
    _fingerprint(menu, menu.reward.view(np.uint64), menu.amount.view(np.uint64), marks)
    ordered = np.sort(marks)
    if np.count_nonzero(ordered[1:] == ordered[:-1]) <= menu.size // 4:
        return menu, weights
    _, first, group = np.unique(marks, return_index=True, return_inverse=True)
    return menu.take(first), sums(group, weights, len(first))


@kernel
def _fingerprint(menu: Batch, reward: Bits, amount: Bits, out: Bits) -> None:
    for i in range(len(out)):
        mark = np.uint64(0)
        for k in range(menu.option_start[i], menu.option_start[i + 1]):
            mark = _mix(mark, reward[k])
            for u in range(menu.use_start[k], menu.use_start[k + 1]):
                mark = _mix(_mix(mark + np.uint64(1), np.uint64(menu.resource[u])), amount[u])
        out[i] = mark


@inline
def _mix(mark: np.uint64, bits: np.uint64) -> np.uint64:
    """A step of SplitMix64."""
    mark = (mark ^ bits) + np.uint64(0x9E3779B97F4A7C15)
    mark = (mark ^ (mark >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mark = (mark ^ (mark >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mark ^ (mark >> np.uint64(31))


def ranked(menu: Batch, cost: Floats, refusal: float) -> tuple[Floats, Floats]:
    """The two results of `rank`, in new arrays."""
    best, behind = np.empty(menu.size), np.empty(len(menu.reward))
    rank(menu, cost, refusal, best, behind)
    return best, behind


def by_option(menu: Batch, values: NDArray[T]) -> NDArray[T]:
    """A value for each request, repeated for each of its options."""
    return np.repeat(values, np.diff(menu.option_start))
