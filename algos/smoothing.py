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
from shadowprice.algos.menus import rank, soften
from shadowprice.algos.oracles import prox

COOLING = 3.0
_STAGES = 40


class Response(NamedTuple):
    """What the requests do at some prices and temperature."""

    surplus: float  # the sum of the best surpluses
    use: Floats
    curvature: Floats
    lost: float
    doubt: float
    rivals: int


class Background(NamedTuple):
    """Use by requests that are not at hand: `use` at `cost`, falling by `curvature` a unit."""

    use: Floats
    cost: Floats
    curvature: Floats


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
        for _ in range(_STAGES):
            prices, response = self.settle(prices, temperature, 0.05, 40)
            value = self.market.bound(prices, response.surplus)
            if response.rivals <= rivals or response.lost <= loss * self.market.magnitude(value):
                break
            temperature /= COOLING
        return prices, temperature

    def settle(
        self,
        prices: Prices,
        temperature: float,
        accuracy: float,
        steps: int,
        background: Background | None = None,
    ) -> tuple[Prices, Response]:
        """Step until the requests out of place are at most `accuracy` times those in doubt."""
        market = self.market
        descent = _Descent(market, temperature)
        previous, run = prices, 0
        for step in range(steps + 1):
            cost = market.cost(prices)
            response = self.respond(cost, temperature)
            use, curvature = response.use, response.curvature
            if background:
                use = use + background.use - background.curvature * (cost - background.cost)
                curvature = curvature + background.curvature
            moved, gradient = descent.step(prices, use, curvature)
            astray = np.abs(gradient.limit / market.unit).sum()
            astray += np.abs(gradient.row / market.row_unit).sum()
            if step == steps or astray <= accuracy * response.doubt + 1e-3 * market.weight_unit:
                break
            travel = Prices(moved.limit - previous.limit, moved.row - previous.row)
            uphill = (gradient.limit * travel.limit).sum() + (gradient.row * travel.row).sum() > 0
            run = 0 if uphill else run + 1
            momentum = run / (run + 3)
            previous = moved
            prices = market.admissible(
                Prices(moved.limit + momentum * travel.limit, moved.row + momentum * travel.row)
            )
        return prices, response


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
