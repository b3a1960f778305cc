"""The prices of a program with a few budgets and no terms, by Newton's method on its smoothed dual.

    minimise  budgets·prices + Σ weight · temperature · log Σ exp(surplus / temperature)

over prices >= 0, while the temperature falls. It gives no solution and no certificate, and takes a
fraction of the time of `solve`, whose set-up dominates on a small program.
"""

import math

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.base.jit import jit
from shadowprice.algos.offline.pricing import rank, typical_reward

MOST_BUDGETS = 99  # a step takes the cube of their number
_BAND = 14.0  # an option this many temperatures behind the best one gets no share
_COOLING = 4.0
_STAGES = 16
_STEPS = 40


def newton_prices(
    batch: Batch, weights: Floats, budgets: Floats, start: Floats, refusal: float, gap: float
) -> Floats:
    """Prices whose bound is within about this relative gap of the optimum. Budgets are finite
    only where they can bind, and no more than MOST_BUDGETS are."""
    at = np.flatnonzero(budgets < np.inf)
    place = np.full(len(budgets), -1)
    prices = np.zeros(len(budgets))
    place[at] = np.arange(len(at))
    limit = budgets[at]
    if not len(at):
        return prices
    counts = np.bincount(batch.resource, minlength=len(budgets))
    size = np.bincount(batch.resource, batch.amount, len(budgets))[at] / counts[at]
    typical = typical_reward(batch)
    price = start[at]
    damping = 1.0
    temperature = max(typical, float((price * size).max())) / 10

    def respond(price: Floats) -> tuple[float, float, Floats, Floats]:
        prices[at] = price
        value, lost, use, hessian = _respond(batch, weights, prices, place, refusal, temperature)
        return value + float(price @ limit), lost, limit - use, hessian

    for _ in range(_STAGES):
        value, lost, spare, hessian = respond(price)
        for _ in range(_STEPS):
            step, progress = _step(price, spare, hessian, size, temperature / damping)
            if progress * max(damping, 1.0) < 0.02 * (temperature + lost / 10):
                break
            trial = respond(moved := np.maximum(price + step, 0.0))
            if trial[0] < value:
                price = moved
                damping = damping / 3
                (value, lost, spare, hessian) = trial
            else:
                damping *= 8
        if lost <= gap / 2 * abs(value) and temperature < typical / 30:
            break
        temperature = temperature / _COOLING
        damping = 1.0
    prices[at] = price
    return prices


def _step(
    price: Floats, spare: Floats, hessian: Floats, size: Floats, reach: float
) -> tuple[Floats, float]:
    """A step, and the fall that its slope promises. No surplus moves by much more than `reach`."""
    free = (price > 0) | (spare < 0)
    system = hessian * np.outer(free / size, free / size)
    slope = spare * free / size
    system.flat[:: len(price) + 1] += (np.abs(slope) + 1e-3) / (2 * reach)
    step = np.linalg.solve(system, -slope)
    return step / size, float(-slope @ step)


@jit
def _respond(
    batch: Batch, weights: Floats, prices: Floats, place: Ints, refusal: float, temperature: float
) -> tuple[float, float, Floats, Floats]:
    """The smoothed surplus, what sharing loses of it, each budget's use, and the dual's Hessian."""
    best = np.empty(len(weights))
    behind = np.empty(len(batch.reward))
    rank(batch, prices, refusal, best, behind)
    size = place.max() + 1
    use = np.zeros(size + 1)
    hessian = np.zeros((size + 1, size + 1))
    mean = np.zeros(size + 1)
    share = np.empty(len(behind))
    touched = np.empty(size + 1, np.int64)
    marked = np.full(size + 1, -1)
    value = lost = 0.0
    for i, weight in enumerate(weights):
        first = batch.option_start[i]
        end = batch.option_start[i + 1]
        total = 0.0
        count = 0
        for k in range(first, end):
            near = 0 < behind[k] < _BAND * temperature
            share[k] = math.exp(-behind[k] / temperature) if near else behind[k] == 0
            total += share[k]
        value += weight * (best[i] + (temperature * math.log(total) if total > 1 else 0.0))
        # The Hessian is the covariance of the request's use. Place -1 takes what has no budget.
        bend = weight / temperature * (total > 1)
        for k in range(first, end):
            if not share[k]:
                continue
            part = share[k] / total
            lost += weight * part * behind[k]
            for u in range(batch.use_start[k], batch.use_start[k + 1]):
                j = place[batch.resource[u]]
                amount = part * batch.amount[u]
                if marked[j] != i:
                    marked[j] = i
                    touched[count] = j
                    mean[j] = 0.0
                    count += 1
                mean[j] += amount
                for v in range(batch.use_start[k], batch.use_start[k + 1] if bend else 0):
                    hessian[j, place[batch.resource[v]]] += bend * amount * batch.amount[v]
        for j in touched[:count]:
            use[j] += weight * mean[j]
            for other in range(count if bend else 0):
                hessian[j, touched[other]] -= bend * mean[j] * mean[touched[other]]
    return value, lost, use[:size], hessian[:size, :size]
