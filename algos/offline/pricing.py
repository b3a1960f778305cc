"""Reduced costs, softmax shares and the merging of equal requests.

Throughout this package a batch is compact, and each request's first option is the null option, to
take nothing. So a fractional solution gives each option a share, and a request's shares add up to
one. The null option costs `refusal` if the request had anything else to take.
"""

import math
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from shadowprice.algos.base.arrays import Floats, mix, sums
from shadowprice.algos.base.batch import UNKNOWN, Batch
from shadowprice.algos.base.jit import jit, kernel

T = TypeVar("T", bound=np.generic)
Bits = NDArray[np.uint64]

# An option this many temperatures behind the best one gets no share.
BAND = 8.0
_EDGE = math.exp(-BAND)


@jit
def with_null_option(given: Batch) -> Batch:
    """A copy with the null option put first, and without options on unknown resources."""
    requests = len(given.time)
    first = given.option_start[0]
    last = given.option_start[-1]
    option_start = np.zeros(requests + 1, np.int64)
    reward = np.zeros(requests + last - first)
    use_start = np.zeros(len(reward) + 1, np.int64)
    resource = np.empty(given.use_start[last] - given.use_start[first], np.int32)
    amount = np.empty(len(resource))
    options = uses = 0
    for i in range(requests):
        options += 1
        use_start[options] = uses
        for k in range(given.option_start[i], given.option_start[i + 1]):
            known = True
            for u in range(given.use_start[k], given.use_start[k + 1]):
                known &= given.resource[u] != UNKNOWN
                resource[uses] = given.resource[u]
                amount[uses] = given.amount[u]
                uses += given.amount[u] > 0
            if known:
                reward[options] = given.reward[k]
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
        given.time,
    )


@kernel
def rank(batch: Batch, cost: Floats, refusal: float, best: Floats, reduced_cost: Floats) -> None:
    """Each request's best surplus at these costs, and each option's shortfall from it."""
    for i in range(len(best)):
        first = batch.option_start[i]
        end = batch.option_start[i + 1]
        top = reduced_cost[first] = -refusal if end > first + 1 else 0.0
        for k in range(first + 1, end):
            surplus = batch.reward[k]
            for u in range(batch.use_start[k], batch.use_start[k + 1]):
                surplus -= batch.amount[u] * cost[batch.resource[u]]
            reduced_cost[k] = surplus
            top = max(top, surplus)
        best[i] = top
        for k in range(first, end):
            reduced_cost[k] = top - reduced_cost[k]


@jit
def leads(batch: Batch, reduced_cost: Floats) -> Floats:
    """How far each request's second best option is behind its best."""
    out = np.empty(len(batch.time))
    for i in range(len(out)):
        best = second = math.inf
        for k in range(batch.option_start[i], batch.option_start[i + 1]):
            best, second = min(best, reduced_cost[k]), min(second, max(best, reduced_cost[k]))
        out[i] = second
    return out


@kernel
def soften(
    batch: Batch,
    weights: Floats,
    reduced_cost: Floats,
    temperature: float,
    share: Floats,
    use: Floats,
    curvature: Floats,
) -> tuple[float, float, int]:
    """Share each request among its options in proportion to exp(-reduced_cost / temperature).

    Adds to each resource's use, and to its curvature: how fast that use falls as costs rise.
    Returns the surplus lost by sharing, the weight of requests that are in doubt, and the number
    of options that have a share besides one for each request.
    """
    lost = 0.0
    doubt = 0.0
    rivals = 0
    for i in range(len(weights)):
        first = batch.option_start[i]
        end = batch.option_start[i + 1]
        total = 0.0
        for k in range(first, end):
            if reduced_cost[k] >= BAND * temperature:
                share[k] = 0.0
            else:
                share[k] = (
                    math.exp(-reduced_cost[k] / temperature) if reduced_cost[k] else 1.0
                ) - _EDGE
                total += share[k]
        rivals -= 1
        for k in range(first, end):
            if share[k] == 0:
                continue
            share[k] /= total
            taken = weights[i] * share[k]
            variance = taken * (1 - share[k])
            lost += taken * reduced_cost[k]
            doubt += variance
            rivals += 1
            # All of an option's resources may move together, so each answers for all of them.
            bend = variance * (batch.use_start[k + 1] - batch.use_start[k]) / temperature
            for u in range(batch.use_start[k], batch.use_start[k + 1]):
                use[batch.resource[u]] += taken * batch.amount[u]
                curvature[batch.resource[u]] += bend * batch.amount[u] ** 2
    return lost, doubt, rivals


@kernel
def fit(batch: Batch, weights: Floats, budgets: Floats, share: Floats, use: Floats) -> None:
    """Add the shares' use to `use` in order, and give up whatever would pass a budget."""
    for i in range(len(weights)):
        first = batch.option_start[i]
        end = batch.option_start[i + 1]
        for k in range(first + 1, end):
            wanted = taken = weights[i] * share[k]
            if wanted == 0:
                continue
            for u in range(batch.use_start[k], batch.use_start[k + 1]):
                j = batch.resource[u]
                taken = min(taken, max(budgets[j] - use[j], 0.0) / batch.amount[u])
            for u in range(batch.use_start[k], batch.use_start[k + 1]):
                j = batch.resource[u]
                use[j] = min(use[j] + taken * batch.amount[u], budgets[j])
            if taken < wanted:
                share[first] += share[k] - taken / weights[i]
                share[k] = taken / weights[i]


@kernel
def earnings(batch: Batch, weights: Floats, share: Floats) -> tuple[float, float]:
    """The shares' reward, and the weight of requests that take nothing though they could."""
    reward = unserved = 0.0
    for i in range(len(weights)):
        first = batch.option_start[i]
        end = batch.option_start[i + 1]
        if end > first + 1:
            unserved += weights[i] * share[first]
        for k in range(first + 1, end):
            reward += weights[i] * share[k] * batch.reward[k]
    return reward, unserved


def merged(batch: Batch, weights: Floats) -> tuple[Batch, Floats]:
    """The same program with identical requests as one, if that makes it much smaller."""
    marks = np.empty(batch.size, np.uint64)
    _fingerprint(batch, batch.reward.view(np.uint64), batch.amount.view(np.uint64), marks)
    ordered = np.sort(marks)
    if np.count_nonzero(ordered[1:] == ordered[:-1]) <= batch.size // 4:
        return batch, weights
    _, first, group = np.unique(marks, return_index=True, return_inverse=True)
    return batch.take(first), sums(group, weights, len(first))


@kernel
def _fingerprint(batch: Batch, reward: Bits, amount: Bits, out: Bits) -> None:
    for i in range(len(out)):
        mark = np.uint64(0)
        for k in range(batch.option_start[i], batch.option_start[i + 1]):
            mark = mix(mark, reward[k])
            for u in range(batch.use_start[k], batch.use_start[k + 1]):
                mark = mix(mix(mark + np.uint64(1), np.uint64(batch.resource[u])), amount[u])
        out[i] = mark


def ranked(batch: Batch, cost: Floats, refusal: float) -> tuple[Floats, Floats]:
    """The two results of `rank`, in new arrays."""
    best = np.empty(batch.size)
    reduced_cost = np.empty(len(batch.reward))
    rank(batch, cost, refusal, best, reduced_cost)
    return best, reduced_cost


def by_option(batch: Batch, values: NDArray[T]) -> NDArray[T]:
    """A value for each request, repeated for each of its options."""
    return np.repeat(values, np.diff(batch.option_start))


def typical_reward(batch: Batch) -> float:
    """The median size of the rewards that are not zero, or 1 if all are."""
    rewards = np.abs(batch.reward[batch.reward != 0])
    return (
        float(np.partition(rewards, len(rewards) // 2)[len(rewards) // 2]) if len(rewards) else 1.0
    )
