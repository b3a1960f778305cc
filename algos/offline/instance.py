"""What a fractional program has besides its requests: budgets, terms, and the sizes of things.

Hard rows may be missed at `price_cap` a unit, and a request that must choose may be refused at
`refusal`. So every program has a solution, and every set of prices bounds what it can earn.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Flags, Floats, sums
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.objectives.oracles import best_response, slopes
from shadowprice.algos.objectives.terms import MINIMUM, RANGE, Terms

# A typical request's value of a miss, or a refusal, costs this many times the best option's value.
STRICTNESS = 100.0


class Prices(NamedTuple):
    """The prices of the budgets, and of the terms' rows. Both are costs."""

    budget: Floats
    row: Floats


class Primal(NamedTuple):
    """The totals of a fractional solution that keeps the budgets."""

    reward: float
    unserved: float
    use: Floats
    miss: Floats  # by row: z less a point of the set


@dataclasses.dataclass(frozen=True)
class Instance:
    """Limits on new use, terms of `spent` plus new use, and scales taken from the requests."""

    budgets: Floats
    terms: Terms
    spent: Floats
    supply: Floats  # no solution uses more than this
    refusal: float
    price_cap: Floats
    scale: Floats  # a typical amount of each resource
    row_scale: Floats
    weight_scale: float
    typical_value: float  # of an option
    top_value: float

    @property
    def live(self) -> Flags:
        """The rows whose block holds a resource that some request offers. The rest cannot move."""
        return self.terms.block_max(self.terms.unsigned().lift(self.supply)) > 0

    @property
    def first_temperature(self) -> float:
        """A temperature at which a few steps of smoothing take a price as far as it may go."""
        elastic = self.refusal or self.terms.row["hard"].any()
        return self.top_value * (STRICTNESS / 10 if elastic else 1.0)

    def on(self, rows: Flags) -> "Instance":
        """The instance with only these rows."""
        terms = self.terms.select(rows)
        cap = self.price_cap[rows]
        scale = self.row_scale[rows]
        return dataclasses.replace(self, terms=terms, price_cap=cap, row_scale=scale)

    def cost(self, prices: Prices) -> Floats:
        """What a unit of each resource costs an option."""
        return prices.budget + self.terms.costs(prices.row, len(self.budgets))

    def admissible(self, prices: Prices) -> Prices:
        """The nearest prices that give a finite bound."""
        cap = np.where(self.terms.row["hard"], self.price_cap, np.inf)
        budget = np.where(np.isfinite(self.budgets), np.maximum(prices.budget, 0.0), 0.0)
        return Prices(budget, np.clip(prices.row, -cap, cap))

    def box(self) -> tuple[Floats, Floats]:
        """Bounds on every z that can be reached, and on the nearest point of its range."""
        low, high = self.terms.box(self.spent, self.spent + np.minimum(self.budgets, self.supply))
        row = self.terms.row
        ranges = self.terms.row_kind == RANGE
        return (
            np.where(ranges, np.minimum(low, row["high"]), low),
            np.where(ranges, np.maximum(high, row["low"]), high),
        )

    def wanted(self, prices: Prices) -> Floats:
        """The z that the terms would choose at these prices."""
        (low, high) = self.box()
        result = np.empty(self.terms.size)
        best_response(self.terms, prices.row, low, high, result)
        return result

    def bound(self, prices: Prices, surplus: float) -> float:
        """The most that `charged_value` can be, given the sum of the requests' best surpluses."""
        wanted = self.wanted(prices)
        priced = prices.budget > 0
        rows = prices.row @ (wanted - self.terms.lift(self.spent))
        budgets = prices.budget[priced] @ self.budgets[priced]
        return float(surplus + budgets + rows + self.terms.lifted_value(wanted))

    def primal(self, reward: float, unserved: float, use: Floats) -> Primal:
        """A solution whose miss is measured to the nearest point of the set."""
        return Primal(reward, unserved, use, self.terms.violation(self.spent + use))

    def value(self, primal: Primal) -> float:
        """The objective."""
        return primal.reward + self.terms.value(self.spent + primal.use)

    def charge(self, primal: Primal) -> float:
        """What the solution pays for its misses and refusals."""
        hard = self.terms.row["hard"]
        return float(
            self.price_cap[hard] @ np.abs(primal.miss[hard]) + self.refusal * primal.unserved
        )

    def charged_value(self, primal: Primal) -> float:
        """What the programs maximise."""
        return self.value(primal) - self.charge(primal)

    def meets(self, primal: Primal) -> bool:
        """Whether the solution is in the set and serves all who must choose, but for rounding."""
        size = self.terms.unsigned().lift(self.spent + primal.use)
        near = np.abs(primal.miss) <= 1e-6 * self.row_scale * self.weight_scale + 1e-8 * size
        served = not self.refusal or primal.unserved <= 1e-5 * self.weight_scale
        return bool(near.all()) and served

    def magnitude(self, value: float) -> float:
        """What a gap is measured against: the value, unless that is all but zero."""
        return max(abs(value), 1e-4 * self.typical_value * self.weight_scale)


def supply_of(batch: Batch, weights: Floats, resources: int) -> Floats:
    """The use of taking every option of every request."""
    use_weights = np.repeat(weights, np.diff(batch.use_start[batch.option_start]))
    return sums(batch.resource, use_weights * batch.amount, resources)


def instance_of(
    batch: Batch, weights: Floats, budgets: Floats, terms: Terms, spent: Floats, must_choose: bool
) -> Instance:
    """The instance for these requests. Every scale follows the units of rewards and resources."""
    resources = len(budgets)
    weight_scale = float(weights.mean()) if len(weights) else 1.0
    supply = supply_of(batch, weights, resources)
    count = np.bincount(batch.resource, minlength=resources)
    mean = sums(batch.resource, batch.amount, resources) / np.maximum(count, 1)
    # A resource that nobody offers has no amounts to go by.
    scale = np.where(count > 0, mean, np.where(np.isfinite(budgets) & (budgets > 0), budgets, 1.0))

    row_scale = np.zeros(terms.size)
    np.maximum.at(row_scale, terms.entry_row, np.abs(terms.row_weight) * mean[terms.row_resource])
    row_scale = terms.block_max(row_scale)
    idle = terms.block_max(terms.unsigned().lift(scale))
    row_scale = np.where(row_scale > 0, row_scale, np.where(idle > 0, idle, 1.0))

    steepness = _steepness(terms, spent, np.minimum(budgets, supply), row_scale * weight_scale)
    term_value = terms.unsigned().costs(steepness, resources) * mean
    rewards = np.abs(batch.reward[batch.reward != 0])
    top = float(rewards.max(initial=0.0) + term_value.max(initial=0.0)) or 1.0
    values = rewards if len(rewards) else term_value[term_value > 0]
    typical = max(float(np.median(values)), 1e-7 * top) if len(values) else top
    refusal = STRICTNESS * top if must_choose else 0.0
    price_cap = STRICTNESS * top / row_scale
    return Instance(
        budgets,
        terms,
        spent,
        supply,
        refusal,
        price_cap,
        scale,
        row_scale,
        weight_scale,
        typical,
        top,
    )


def _steepness(terms: Terms, spent: Floats, most: Floats, margin: Floats) -> Floats:
    """The steepest slope of each soft row, from one request's use up to all that can be used."""
    low, high = terms.box(spent, spent + most)
    at_low = np.empty(terms.size)
    at_high = np.empty(terms.size)
    slopes(terms, np.minimum(low + margin, (low + high) / 2), at_low)
    slopes(terms, high, at_high)
    steepest = np.maximum(np.abs(at_low), np.abs(at_high))
    return np.where(terms.row_kind == MINIMUM, terms.row["weight"], steepest)
