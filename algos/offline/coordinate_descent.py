"""Prices for more resources than a sample can speak for, from a few passes over the whole log.

A pass notes how far each use's price could rise before its option lost its request, or would have
to fall before it won. That gives each resource's use as a function of its own price, and the price
moves to where that use meets the budget.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from shadowprice.algos.base.arrays import Floats, sums
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.base.jit import kernel
from shadowprice.algos.offline.instance import Instance, Prices
from shadowprice.algos.offline.pricing import leads, ranked

_MOST_PASSES = 3
_MOST_LIMITS = 1.1  # for each option that has any
_ALIKE = 0.02  # offers whose value deviates by less from that of their resource
# As parts of a typical option's value:
_ROUGH = 0.01  # a sample that was cooled further than this has priced well enough
_STILL = 0.05  # the mean move of an option's cost at which the passes end
_GRAIN = 1e-3
# Rises are counted in bins of asinh(rise / grain), which reach 80,000 grains either way.
_BINS = 48
_BIN_WIDTH = 0.5


def needs_descent(sample: Batch, instance: Instance, temperature: float) -> bool:
    """Whether the sample's prices are rough, and can be mended one by one.

    Rows and bundles tie prices together. And where a resource's offers are all worth the same, its
    use has a cliff at one price, which only smoothing can divide.
    """
    if instance.terms.size or temperature <= _ROUGH * instance.typical_value:
        return False
    limited = np.isfinite(instance.budgets)[sample.resource]
    option = np.repeat(np.arange(len(sample.reward)), np.diff(sample.use_start))[limited]
    if len(option) >= _MOST_LIMITS * np.count_nonzero(np.bincount(option)):
        return False
    resource = sample.resource[limited]
    amount = sample.amount[limited]
    size = len(instance.budgets)
    reward = sample.reward[option]
    even = amount * sums(resource, reward, size)[resource] / sums(resource, amount, size)[resource]
    return bool(np.abs(reward - even).sum() > _ALIKE * np.abs(reward).sum())


def descend(
    batches: Callable[[], Iterable[Batch]], instance: Instance, prices: Prices, temperature: float
) -> tuple[Prices, float, int]:
    """Better prices, a temperature that suits what is left of their error, and the passes taken."""
    usable = np.where(
        np.isfinite(instance.budgets), np.minimum(instance.budgets, instance.supply), 0.0
    )
    options = max(float((usable / instance.scale).sum()), 1.0)
    passes = 0
    move = math.inf
    while passes < _MOST_PASSES and move > _STILL * instance.typical_value:
        budget = _next_prices(batches(), instance, prices.budget)
        move = float(usable @ np.abs(budget - prices.budget)) / options
        prices = prices._replace(budget=budget)
        passes = passes + 1
    # Tied options hold a price still though it is wrong, so a small move proves little.
    return prices, float(np.clip(0.3 * move, temperature / 30, temperature)), passes


def _next_prices(batches: Iterable[Batch], instance: Instance, price: Floats) -> Floats:
    grain = _GRAIN * np.maximum(instance.typical_value / instance.scale, price)
    uses = np.zeros((len(price), _BINS))
    rise = np.empty(len(price))
    for batch in batches:
        _, reduced_cost = ranked(batch, price, instance.refusal)
        _count(batch, reduced_cost, leads(batch, reduced_cost), grain, uses)
    _crossings(uses, instance.budgets, rise)
    return np.maximum(price + grain * rise, 0.0)


@kernel
def _count(batch: Batch, reduced_cost: Floats, lead: Floats, grain: Floats, uses: Floats) -> None:
    for i in range(len(lead)):
        for k in range(batch.option_start[i] + 1, batch.option_start[i + 1]):
            gap = lead[i] if reduced_cost[k] == 0 else -reduced_cost[k]
            for u in range(batch.use_start[k], batch.use_start[k + 1]):
                j = batch.resource[u]
                amount = batch.amount[u]
                at = math.asinh(gap / (amount * grain[j])) / _BIN_WIDTH + _BINS / 2
                if at > 0:
                    uses[j, int(min(at, _BINS - 1))] += amount


@kernel
def _crossings(uses: Floats, budgets: Floats, rise: Floats) -> None:
    """The rise, in grains, above which each resource's uses just fill its budget."""
    for j in range(len(budgets)):
        left = budgets[j]
        rise[j] = -math.inf
        for at in range(_BINS - 1, -1, -1):
            if uses[j, at] > left:
                rise[j] = math.sinh((at + 1 - left / uses[j, at] - _BINS / 2) * _BIN_WIDTH)
                break
            left -= uses[j, at]
