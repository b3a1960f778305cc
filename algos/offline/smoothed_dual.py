"""Prices that are nearly optimal, for a few passes over the requests and no linear program.

Sharing each request among its options by softmax makes the dual smooth. It is minimised by
accelerated proximal gradient steps, each price scaled by its own curvature, while the temperature
falls. Softmax also spreads tied requests evenly, where picking the best would pile them up.
"""

from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.objectives.oracles import prox
from shadowprice.algos.offline.instance import Instance, Prices
from shadowprice.algos.offline.pricing import earnings, rank, soften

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
        # A resource with few near ties in the sample must not seem deaf to its price.
        unseen = np.maximum(0.9 * self.whole.curvature - self.sample.curvature, 0.0)
        change = response.use - self.sample.use - unseen * (cost - self.cost)
        return self.whole.use + change, response.curvature + unseen


class Smoother:
    """After `respond`, the work arrays `best`, `reduced_cost` and `share` describe the batch."""

    def __init__(self, batch: Batch, weights: Floats, instance: Instance) -> None:
        self.batch = batch
        self.weights = weights
        self.instance = instance
        self.best = np.empty(batch.size)
        self.reduced_cost = np.empty(len(batch.reward))
        self.share = np.empty(len(batch.reward))

    def respond(self, cost: Floats, temperature: float) -> Response:
        """One pass over the requests."""
        use = np.zeros(len(cost))
        curvature = np.zeros(len(cost))
        rank(self.batch, cost, self.instance.refusal, self.best, self.reduced_cost)
        totals = soften(
            self.batch, self.weights, self.reduced_cost, temperature, self.share, use, curvature
        )
        return Response(float((self.weights * self.best).sum()), use, curvature, *totals)

    def cool(
        self, prices: Prices, temperature: float, loss: float, rivals: int
    ) -> tuple[Prices, float]:
        """Cool until sharing loses at most this part of the value, or leaves so few rivals."""
        instance = self.instance
        accuracy = _LOOSEST
        for _ in range(_STAGES):
            prices, response = self.converge(prices, temperature, accuracy, 80)
            reward, _ = earnings(self.batch, self.weights, self.share)
            value = reward + instance.terms.value(instance.spent + response.use)
            if response.rivals <= rivals or response.lost <= loss * instance.magnitude(value):
                break
            temperature /= COOLING
            # Requests out of place must cost less than sharing does, or be few beside the rivals.
            few = rivals * instance.weight_scale / (50 * response.doubt)
            accuracy = min(max(temperature / instance.typical_value, few, 1e-4), _LOOSEST)
        return prices, temperature

    def converge(
        self,
        prices: Prices,
        temperature: float,
        accuracy: float,
        steps: int,
        correction: Correction | None = None,
    ) -> tuple[Prices, Response]:
        """Step until the requests out of place are at most `accuracy` times those in doubt."""
        instance = self.instance
        descent = _Descent(instance, temperature)
        momentum = _Momentum(prices)
        for step in range(steps + 1):
            cost = instance.cost(prices)
            response = self.respond(cost, temperature)
            use = response.use
            curvature = response.curvature
            if correction:
                use, curvature = correction.apply(cost, response)
            moved, gradient = descent.step(prices, use, curvature)
            residual = np.abs(gradient.budget / instance.scale).sum()
            residual += np.abs(gradient.row / instance.row_scale).sum()
            if (
                step == steps
                or residual <= accuracy * response.doubt + 1e-3 * instance.weight_scale
            ):
                break
            prices = instance.admissible(momentum.carry(moved, gradient))
            if correction:
                prices = Prices(*map(np.clip, prices, correction.low, correction.high))
        return prices, response


class _Momentum:
    """Nesterov's momentum, which starts again when it runs uphill.

    A price that keeps its direction gathers speed by itself, because one that is far from every
    near tie must cross a flat stretch while the others swing.
    """

    def __init__(self, start: Prices) -> None:
        self.previous = np.concatenate(start)
        self.run = 0
        self.runs = np.zeros(len(self.previous))

    def carry(self, moved: Prices, gradient: Prices) -> Prices:
        point = np.concatenate(moved)
        travel = point - self.previous
        self.previous = point
        climb = np.concatenate(gradient) * travel
        self.run = 0 if climb.sum() > 0 else self.run + 1
        self.runs = np.where(climb > 0, 0.0, self.runs + 1)
        point = point + np.maximum(self.run / (self.run + 3), self.runs / (self.runs + 1)) * travel
        return Prices(point[: len(moved.budget)], point[len(moved.budget) :])


class _Descent:
    """A proximal gradient step on the dual, with a step size for each price."""

    def __init__(self, instance: Instance, temperature: float) -> None:
        self.instance = instance
        self.temperature = temperature
        self.limited = np.isfinite(instance.budgets)
        self.sizes = instance.terms.unsigned()
        # Prices that act on the same resource share its step between them.
        self.crowd = self.limited + instance.scale * self.sizes.costs(
            1 / instance.row_scale, len(instance.scale)
        )

    def step(self, prices: Prices, use: Floats, curvature: Floats) -> tuple[Prices, Prices]:
        """The next prices, and the gradient that leads there."""
        instance = self.instance
        terms = self.instance.terms
        bend = 1.5 * curvature * self.crowd
        spare = np.where(self.limited, instance.budgets - use, 0.0)
        stiffness = bend + self._damping(spare, instance.scale)
        budget = np.maximum(prices.budget - spare / stiffness, 0.0)
        if not terms.size:
            return Prices(budget, prices.row), Prices(
                stiffness * (prices.budget - budget), prices.row
            )

        z = terms.lift(instance.spent + use)
        wanted = np.empty(terms.size)
        row_bend = instance.row_scale * self.sizes.lift(bend / instance.scale)
        row_stiffness = terms.block_max(row_bend + self._damping(0.0, instance.row_scale))
        # The first round only finds how far each row is from what its term wants.
        for _ in range(2):
            step = row_stiffness
            prox(terms, z + step * prices.row, step, wanted)
            row_stiffness = terms.block_max(
                row_bend + self._damping(z - wanted, instance.row_scale)
            )
        moved = instance.admissible(Prices(budget, prices.row + (z - wanted) / step))
        return moved, Prices(stiffness * (prices.budget - budget), step * (prices.row - moved.row))

    def _damping(self, gradient: Floats | float, scale: Floats) -> Floats:
        """Curvature holds for about a temperature, so no step moves a surplus by more than two."""
        least = 1e-3 * self.instance.weight_scale * scale
        result: Floats = (np.abs(gradient) + least) * scale / (2 * self.temperature)
        return result
