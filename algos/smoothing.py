"""Prices that are nearly optimal, for a few passes over the requests and no linear program.

Sharing each request among its options by softmax makes the dual smooth. It is minimised by
accelerated proximal gradient steps, each price scaled by its own curvature, while the temperature
falls. Softmax also spreads tied requests evenly, where picking the best would pile them up.
"""

from typing import NamedTuple

import numpy as np

from shadowprice.algos.arrays import Floats
from shadowprice.algos.batch import Batch
from shadowprice.algos.market import Market, Prices
from shadowprice.algos.menus import earnings, rank, soften
from shadowprice.algos.oracles import prox

COOLING = 3.0
_STAGES = 40
_LOOSEST = 0.05


class Response(NamedTuple):
    """What the requests do at some prices and temperature."""

    surplus: float  # the sum of the best surpluses
    use: Floats
    curvature: Floats
    lost: float
    doubt: float
    rivals: int


class Correction(NamedTuple):
    """Makes a sample respond as the whole log did at `cost`."""

    cost: Floats
    whole: Response
    sample: Response
    low: Prices  # the correction is trusted only between these prices
    high: Prices

    def apply(self, cost: Floats, response: Response) -> tuple[Floats, Floats]:
        """The whole log's use and curvature, as far as the sample's response can tell."""
        # A resource with few close calls in the sample must not seem deaf to its price.
        unseen = np.maximum(0.9 * self.whole.curvature - self.sample.curvature, 0.0)
        change = response.use - self.sample.use - unseen * (cost - self.cost)
        return self.whole.use + change, response.curvature + unseen


class Smoother:
    """Holds the work arrays. After `respond`, `best`, `behind` and `share` describe the menu."""

    def __init__(self, menu: Batch, weights: Floats, market: Market) -> None:
        self.menu, self.weights, self.market = menu, weights, market
        self.best = np.empty(menu.size)
        self.behind, self.share = np.empty(len(menu.reward)), np.empty(len(menu.reward))

    def respond(self, cost: Floats, temperature: float) -> Response:
        """One pass over the requests."""
        use, curvature = np.zeros(len(cost)), np.zeros(len(cost))
        rank(self.menu, cost, self.market.refusal, self.best, self.behind)
        totals = soften(
            self.menu, self.weights, self.behind, temperature, self.share, use, curvature
        )
        return Response(float((self.weights * self.best).sum()), use, curvature, *totals)

    def cool(
        self, prices: Prices, temperature: float, loss: float, rivals: int
    ) -> tuple[Prices, float]:
        """Cool until sharing loses at most this part of the value, or leaves so few rivals."""
        market, accuracy = self.market, _LOOSEST
        for _ in range(_STAGES):
            prices, response = self.settle(prices, temperature, accuracy, 80)
            reward, _ = earnings(self.menu, self.weights, self.share)
            value = reward + market.terms.value(market.spent + response.use)
            if response.rivals <= rivals or response.lost <= loss * market.magnitude(value):
                break
            temperature /= COOLING
            # Requests out of place must cost less than sharing does, or be few beside the rivals.
            few = rivals * market.weight_unit / (50 * response.doubt)
            accuracy = min(max(temperature / market.typical_worth, few, 1e-4), _LOOSEST)
        return prices, temperature

    def settle(
        self,
        prices: Prices,
        temperature: float,
        accuracy: float,
        steps: int,
        correction: Correction | None = None,
    ) -> tuple[Prices, Response]:
        """Step until the requests out of place are at most `accuracy` times those in doubt."""
        market = self.market
        descent = _Descent(market, temperature)
        momentum = _Momentum(prices)
        for step in range(steps + 1):
            cost = market.cost(prices)
            response = self.respond(cost, temperature)
            use, curvature = response.use, response.curvature
            if correction:
                use, curvature = correction.apply(cost, response)
            moved, gradient = descent.step(prices, use, curvature)
            astray = np.abs(gradient.limit / market.unit).sum()
            astray += np.abs(gradient.row / market.row_unit).sum()
            if step == steps or astray <= accuracy * response.doubt + 1e-3 * market.weight_unit:
                break
            prices = market.admissible(momentum.carry(moved, gradient))
            if correction:
                prices = Prices(*map(np.clip, prices, correction.low, correction.high))
        return prices, response


class _Momentum:
    """Nesterov's momentum, which starts again when it runs uphill.

    A price that keeps its direction gathers speed by itself, because one that is far from every
    close call must cross a flat stretch while the others swing.
    """

    def __init__(self, start: Prices) -> None:
        self.previous = np.concatenate(start)
        self.run, self.runs = 0, np.zeros(len(self.previous))

    def carry(self, moved: Prices, gradient: Prices) -> Prices:
        point = np.concatenate(moved)
        travel, self.previous = point - self.previous, point
        climb = np.concatenate(gradient) * travel
        self.run = 0 if climb.sum() > 0 else self.run + 1
        self.runs = np.where(climb > 0, 0.0, self.runs + 1)
        point = point + np.maximum(self.run / (self.run + 3), self.runs / (self.runs + 1)) * travel
        return Prices(point[: len(moved.limit)], point[len(moved.limit) :])


class _Descent:
    """A proximal gradient step on the dual, with a step size for each price."""

    def __init__(self, market: Market, temperature: float) -> None:
        self.market, self.temperature = market, temperature
        self.limited = np.isfinite(market.limits)
        self.sizes = market.terms.unsigned()
        # Prices that act on the same resource share its step between them.
        self.crowd = self.limited + market.unit * self.sizes.costs(
            1 / market.row_unit, len(market.unit)
        )

    def step(self, prices: Prices, use: Floats, curvature: Floats) -> tuple[Prices, Prices]:
        """The next prices, and the gradient that leads there."""
        market, terms = self.market, self.market.terms
        bend = 1.5 * curvature * self.crowd
        spare = np.where(self.limited, market.limits - use, 0.0)
        stiffness = bend + self._damping(spare, market.unit)
        limit = np.maximum(prices.limit - spare / stiffness, 0.0)
        if not terms.size:
            return Prices(limit, prices.row), Prices(stiffness * (prices.limit - limit), prices.row)

        z, wanted = terms.lift(market.spent + use), np.empty(terms.size)
        row_bend = market.row_unit * self.sizes.lift(bend / market.unit)
        row_stiffness = terms.block_max(row_bend + self._damping(0.0, market.row_unit))
        # The first round only finds how far each row is from what its term wants.
        for _ in range(2):
            step = row_stiffness
            prox(terms, z + step * prices.row, step, wanted)
            row_stiffness = terms.block_max(row_bend + self._damping(z - wanted, market.row_unit))
        moved = market.admissible(Prices(limit, prices.row + (z - wanted) / step))
        return moved, Prices(stiffness * (prices.limit - limit), step * (prices.row - moved.row))

    def _damping(self, gradient: Floats | float, unit: Floats) -> Floats:
        """Curvature holds for about a temperature, so no step moves a surplus by more than two."""
        least = 1e-3 * self.market.weight_unit * unit
        result: Floats = (np.abs(gradient) + least) * unit / (2 * self.temperature)
        return result
