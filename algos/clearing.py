"""Prices for more resources than a sample can speak for, from a few passes over the whole log.

A pass notes how far each use's price could rise before its option lost its request, or would have
to fall before it won. That gives each resource's use as a function of its own price, and the price
moves to where that use meets the limit.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from shadowprice.algos.arrays import Floats
from shadowprice.algos.batch import Batch
from shadowprice.algos.jit import kernel
from shadowprice.algos.market import Market, Prices
from shadowprice.algos.menus import margins, ranked
from shadowprice.algos.terms import sums

_MOST_PASSES = 3
_MOST_LIMITS = 1.1  # for each option that has any
_ALIKE = 0.02  # offers whose worth deviates by less from that of their resource
# As parts of a typical option's worth:
_ROUGH = 0.01  # a sample that was cooled further than this has priced well enough
_STILL = 0.05  # the mean move of an option's cost at which the passes end
_GRAIN = 1e-3
# Rises are counted in bins of asinh(rise / grain), which reach 80,000 grains either way.
_BINS, _BIN_WIDTH = 48, 0.5


def worth_clearing(sample: Batch, market: Market, temperature: float) -> bool:
    """Whether the sample's prices are rough, and can be mended one by one.

    Rows and bundles tie prices together. And where a resource's offers are all worth the same, its
    use has a cliff at one price, which only smoothing can divide.
    """
    if market.terms.size or temperature <= _ROUGH * market.typical_worth:
        return False
    limited = np.isfinite(market.limits)[sample.resource]
    option = np.repeat(np.arange(len(sample.reward)), np.diff(sample.use_start))[limited]
    if len(option) >= _MOST_LIMITS * np.count_nonzero(np.bincount(option)):
        return False
    resource, amount, size = sample.resource[limited], sample.amount[limited], len(market.limits)
    reward = sample.reward[option]
    even = amount * sums(resource, reward, size)[resource] / sums(resource, amount, size)[resource]
    return bool(np.abs(reward - even).sum() > _ALIKE * np.abs(reward).sum())


def clear(
    menus: Callable[[], Iterable[Batch]], market: Market, prices: Prices, temperature: float
) -> tuple[Prices, float, int]:
    """Better prices, a temperature that suits what is left of their error, and the passes taken."""
    usable = np.where(np.isfinite(market.limits), np.minimum(market.limits, market.supply), 0.0)
    options = max(float((usable / market.unit).sum()), 1.0)
    passes, move = 0, math.inf
    while passes < _MOST_PASSES and move > _STILL * market.typical_worth:
        limit = _next_prices(menus(), market, prices.limit)
        move = float(usable @ np.abs(limit - prices.limit)) / options
        prices, passes = prices._replace(limit=limit), passes + 1
    # Tied options hold a price still though it is wrong, so a small move proves little.
    return prices, float(np.clip(0.3 * move, temperature / 30, temperature)), passes


def _next_prices(menus: Iterable[Batch], market: Market, price: Floats) -> Floats:
    grain = _GRAIN * np.maximum(market.typical_worth / market.unit, price)
    uses, rise = np.zeros((len(price), _BINS)), np.empty(len(price))
    for menu in menus:
        _, behind = ranked(menu, price, market.refusal)
        _count(menu, behind, margins(menu, behind), grain, uses)
    _crossings(uses, market.limits, rise)
    return np.maximum(price + grain * rise, 0.0)


@kernel
def _count(menu: Batch, behind: Floats, margin: Floats, grain: Floats, uses: Floats) -> None:
    for i in range(len(margin)):
        for k in range(menu.option_start[i] + 1, menu.option_start[i + 1]):
            lead = margin[i] if behind[k] == 0 else -behind[k]
            for u in range(menu.use_start[k], menu.use_start[k + 1]):
                j, amount = menu.resource[u], menu.amount[u]
                at = math.asinh(lead / (amount * grain[j])) / _BIN_WIDTH + _BINS / 2
                if at > 0:
                    uses[j, int(min(at, _BINS - 1))] += amount


@kernel
def _crossings(uses: Floats, limits: Floats, rise: Floats) -> None:
    """The rise, in grains, above which each resource's uses just fill its limit."""
    for j in range(len(limits)):
        left, rise[j] = limits[j], -math.inf
        for at in range(_BINS - 1, -1, -1):
            if uses[j, at] > left:
                rise[j] = math.sinh((at + 1 - left / uses[j, at] - _BINS / 2) * _BIN_WIDTH)
                break
            left -= uses[j, at]
