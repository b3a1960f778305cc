"""What a fractional program has besides its requests: limits, terms, and the sizes of things.

Hard rows may be missed at `price_cap` a unit, and a request that must choose may be refused at
`refusal`. So every program has a solution, and every set of prices bounds what it can earn.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from shadowprice.algos.arrays import Flags, Floats
from shadowprice.algos.batch import Batch
from shadowprice.algos.oracles import best_response, slopes
from shadowprice.algos.terms import MINIMUM, RANGE, Terms, sums

# A typical request's worth of a miss, or a refusal, costs this many times the best option's worth.
STRICTNESS = 100.0


class Prices(NamedTuple):
    """The prices of the limits, and of the terms' rows. Both are costs."""

    limit: Floats
    row: Floats


class Plan(NamedTuple):
    """The totals of a fractional solution that keeps the limits."""

    reward: float
    unserved: float
    use: Floats
    miss: Floats  # by row: z less a point of the set


@dataclasses.dataclass(frozen=True)
class Market:
    """Limits on new use, terms of `spent` plus new use, and scales taken from the requests."""

    limits: Floats
    terms: Terms
    spent: Floats
    supply: Floats  # no solution uses more than this
    refusal: float
    price_cap: Floats
    unit: Floats  # a typical amount of each resource
    row_unit: Floats
    weight_unit: float
    typical_worth: float  # of an option
    top_worth: float

    @property
    def live(self) -> Flags:
        """The rows whose block holds a resource that some request offers. The rest cannot move."""
        return self.terms.block_max(self.terms.unsigned().lift(self.supply)) > 0

    @property
    def first_temperature(self) -> float:
        """A temperature at which a few steps of smoothing take a price as far as it may go."""
        elastic = self.refusal or self.terms.row["hard"].any()
        return self.top_worth * (STRICTNESS / 10 if elastic else 1.0)

    def on(self, rows: Flags) -> "Market":
        """The market with only these rows."""
        terms, cap, unit = self.terms.select(rows), self.price_cap[rows], self.row_unit[rows]
        return dataclasses.replace(self, terms=terms, price_cap=cap, row_unit=unit)

    def cost(self, prices: Prices) -> Floats:
        """What a unit of each resource costs an option."""
        return prices.limit + self.terms.costs(prices.row, len(self.limits))

    def admissible(self, prices: Prices) -> Prices:
        """The nearest prices that give a finite bound."""
        cap = np.where(self.terms.row["hard"], self.price_cap, np.inf)
        limit = np.where(np.isfinite(self.limits), np.maximum(prices.limit, 0.0), 0.0)
        return Prices(limit, np.clip(prices.row, -cap, cap))

    def box(self) -> tuple[Floats, Floats]:
        """Bounds on every z that can be reached, and on the nearest point of its range."""
        low, high = self.terms.box(self.spent, self.spent + np.minimum(self.limits, self.supply))
        row, ranges = self.terms.row, self.terms.row_kind == RANGE
        return (
            np.where(ranges, np.minimum(low, row["high"]), low),
            np.where(ranges, np.maximum(high, row["low"]), high),
        )

    def wanted(self, prices: Prices) -> Floats:
        """The z that the terms would choose at these prices."""
        (low, high), result = self.box(), np.empty(self.terms.size)
        best_response(self.terms, prices.row, low, high, result)
        return result

    def bound(self, prices: Prices, surplus: float) -> float:
        """The most that `charged_value` can be, given the sum of the requests' best surpluses."""
        wanted, priced = self.wanted(prices), prices.limit > 0
        rows = prices.row @ (wanted - self.terms.lift(self.spent))
        limits = prices.limit[priced] @ self.limits[priced]
        return float(surplus + limits + rows + self.terms.lifted_value(wanted))

    def plan(self, reward: float, unserved: float, use: Floats) -> Plan:
        """A plan whose miss is measured to the nearest point of the set."""
        return Plan(reward, unserved, use, self.terms.violation(self.spent + use))

    def value(self, plan: Plan) -> float:
        """The objective."""
        return plan.reward + self.terms.value(self.spent + plan.use)

    def charge(self, plan: Plan) -> float:
        """What the plan pays for its misses and refusals."""
        hard = self.terms.row["hard"]
        return float(self.price_cap[hard] @ np.abs(plan.miss[hard]) + self.refusal * plan.unserved)

    def charged_value(self, plan: Plan) -> float:
        """What the programs maximise."""
        return self.value(plan) - self.charge(plan)

    def meets(self, plan: Plan) -> bool:
        """Whether the plan is in the set and serves all who must choose, but for rounding."""
        size = self.terms.unsigned().lift(self.spent + plan.use)
        near = np.abs(plan.miss) <= 1e-6 * self.row_unit * self.weight_unit + 1e-8 * size
        served = not self.refusal or plan.unserved <= 1e-5 * self.weight_unit
        return bool(near.all()) and served

    def magnitude(self, value: float) -> float:
        """What a gap is measured against: the value, unless that is all but zero."""
        return max(abs(value), 1e-4 * self.typical_worth * self.weight_unit)


def supply_of(menu: Batch, weights: Floats, resources: int) -> Floats:
    """The use of taking every option of every request."""
    use_weights = np.repeat(weights, np.diff(menu.use_start[menu.option_start]))
    return sums(menu.resource, use_weights * menu.amount, resources)


def survey(
    menu: Batch, weights: Floats, limits: Floats, terms: Terms, spent: Floats, must_choose: bool
) -> Market:
    """The market for these requests. Every scale follows the units of rewards and resources."""
    resources = len(limits)
    weight_unit = float(weights.mean()) if len(weights) else 1.0
    supply = supply_of(menu, weights, resources)
    count = np.bincount(menu.resource, minlength=resources)
    mean = sums(menu.resource, menu.amount, resources) / np.maximum(count, 1)
    # A resource that nobody offers has no amounts to go by.
    unit = np.where(count > 0, mean, np.where(np.isfinite(limits) & (limits > 0), limits, 1.0))

    row_unit = np.zeros(terms.size)
    np.maximum.at(row_unit, terms.entry_row, np.abs(terms.row_weight) * mean[terms.row_resource])
    row_unit = terms.block_max(row_unit)
    idle = terms.block_max(terms.unsigned().lift(unit))
    row_unit = np.where(row_unit > 0, row_unit, np.where(idle > 0, idle, 1.0))

    steepness = _steepness(terms, spent, np.minimum(limits, supply), row_unit * weight_unit)
    term_worth = terms.unsigned().costs(steepness, resources) * mean
    rewards = np.abs(menu.reward[menu.reward != 0])
    top = float(rewards.max(initial=0.0) + term_worth.max(initial=0.0)) or 1.0
    worths = rewards if len(rewards) else term_worth[term_worth > 0]
    typical = max(float(np.median(worths)), 1e-7 * top) if len(worths) else top
    refusal = STRICTNESS * top if must_choose else 0.0
    price_cap = STRICTNESS * top / row_unit
    return Market(
        limits, terms, spent, supply, refusal, price_cap, unit, row_unit, weight_unit, typical, top
    )


def _steepness(terms: Terms, spent: Floats, most: Floats, margin: Floats) -> Floats:
    """The steepest slope of each soft row, from one request's use up to all that can be used."""
    low, high = terms.box(spent, spent + most)
    at_low, at_high = np.empty(terms.size), np.empty(terms.size)
    slopes(terms, np.minimum(low + margin, (low + high) / 2), at_low)
    slopes(terms, high, at_high)
    steepest = np.maximum(np.abs(at_low), np.abs(at_high))
    return np.where(terms.row_kind == MINIMUM, terms.row["weight"], steepest)
