"""The best that any policy could have done with a whole log, with a certificate.

A log that fits in memory is read once and solved as one program. A longer one is read a few times.
The first pass draws a sample, which gives prices. Each later pass shares every request among its
options by softmax at those prices, which gives a feasible solution and a bound, and draws a sample
of the near ties. That sample, corrected by the pass's exact use, gives the next prices. Among
many resources the first prices are rough, and some passes go to `coordinate_descent` instead.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.objectives.terms import Terms
from shadowprice.algos.offline.coordinate_descent import descend, needs_descent
from shadowprice.algos.offline.instance import Instance, Prices, Primal, instance_of, supply_of
from shadowprice.algos.offline.pricing import (
    BAND,
    by_option,
    earnings,
    fit,
    leads,
    merged,
    ranked,
    soften,
    with_null_option,
)
from shadowprice.algos.offline.reservoir import Distinct, Reservoir
from shadowprice.algos.offline.smoothed_dual import COOLING, Correction, Response, Smoother
from shadowprice.algos.offline.solve import PrimalDual, conclude, optimise, solve_instance

Read = Callable[[], Iterable[Batch]]

CAPACITY = 3_000_000
_PASSES = 8
_BATCH_ENTRIES = 250_000
# Cooling is of no use while the gap is this many times what sharing loses.
_UNCONVERGED = 20


class Optimum(NamedTuple):
    """The optimum lies between `value` and `bound`."""

    value: float  # of a fractional solution that keeps the budgets
    bound: float  # on the value of solutions that miss and refuse no more than that one
    gap: float  # their difference, as a part of their size
    prices: Floats
    row_prices: Floats
    spend: Floats
    feasible: bool  # that solution is in the set, and serves all who must choose


class _Sweep(NamedTuple):
    """What one pass finds."""

    primal: Primal
    bound: float  # on any charged value
    refusal: float  # the lowest charge for a refusal under which that bound holds
    response: Response  # this and the rest are from before the shares were cut to the budgets
    reward: float
    unserved: float


def solve_log(
    read: Read,
    budgets: Floats,
    terms: Terms,
    must_choose: bool,
    gap: float = 1e-4,
    capacity: int = CAPACITY,
) -> Optimum:
    """The fractional optimum, to within `gap` if nine passes are enough.

    `read` replays the log in batches. At most `capacity` options and uses are held in memory.
    """
    nothing = np.zeros(len(budgets))
    sample, weights, supply, complete = _first_pass(read, len(budgets), capacity)
    instance = instance_of(sample, weights, budgets, terms, nothing, must_choose)
    instance = dataclasses.replace(instance, supply=supply, weight_scale=1.0)
    if complete:
        best = solve_instance(sample, weights, instance, gap, None, np.zeros(terms.size, bool))
    else:
        # A sample's prices lose about resources / requests of the value, so it is cooled that far.
        loss = max(gap / 4, min(0.25 * np.count_nonzero(supply) / max(sample.size, 1), 0.1))
        live = instance.on(instance.live)
        start = Prices(nothing, np.zeros(live.terms.size))
        prices, temperature = Smoother(sample, weights, live).cool(
            start, live.first_temperature, loss, 0
        )
        rough = needs_descent(sample, live, temperature)
        taken = 0
        del sample, weights
        if rough:
            prices, temperature, taken = descend(lambda: _batches(read), live, prices, temperature)
        idle = terms.value(nothing) - live.terms.value(nothing)
        pair = _refine(read, live, prices, temperature, gap, capacity, idle, _PASSES - taken)
        best = conclude(instance, pair)
    reached = (best.bound - best.value) / instance.magnitude(max(abs(best.value), abs(best.bound)))
    return Optimum(
        best.value, best.bound, reached, best.prices, best.row_prices, best.use, best.feasible
    )


def _first_pass(read: Read, resources: int, capacity: int) -> tuple[Batch, Floats, Floats, bool]:
    """A weighted sample, the log's supply, and whether the sample is the whole log."""
    reservoir = Reservoir(capacity, seed=0)
    supply = np.zeros(resources)
    distinct = Distinct(capacity // 8)
    for batch in _batches(read):
        ones = np.ones(batch.size)
        supply += supply_of(batch, ones, resources)
        reservoir.add(batch, ones)
        distinct.add(batch)
    whole = distinct.drain()
    sample, weights = whole or reservoir.drain()
    return sample, weights, supply, whole is not None or reservoir.threshold >= 1


def _refine(
    read: Read,
    instance: Instance,
    prices: Prices,
    temperature: float,
    gap: float,
    capacity: int,
    idle: float,
    passes: int,
) -> PrimalDual:
    """Pass over the log until the gap closes. `idle` is the value of the rows that cannot move."""
    primals: list[Primal] = []
    bounds: list[tuple[Prices, float, float]] = []
    trust = _Trust(instance)
    for count in range(1, passes + 1):
        reservoir = Reservoir(capacity, seed=count)
        sweep = _sweep(read, instance, prices, temperature, reservoir)
        primals.append(sweep.primal)
        bounds.append((prices, sweep.bound, sweep.refusal))
        result = _certify(instance, primals, bounds)
        tolerance = gap * instance.magnitude(instance.value(result.primal) + idle)
        if result.gap <= tolerance and instance.meets(result.primal):
            break
        sample, weights = reservoir.drain()
        cold = sweep.response.lost <= tolerance / 2
        if cold or count == passes:
            primals.extend(_polish(sample, instance, sweep, prices, temperature, gap))
            result = _certify(instance, primals, bounds)
            if result.gap <= tolerance or count == passes:
                break
        smoother = Smoother(*merged(sample, weights), instance)
        cost = instance.cost(prices)
        del sample, weights
        seen = smoother.respond(cost, temperature)
        correction = Correction(cost, sweep.response, seen, *trust.around(prices, temperature))
        open_gap = sweep.bound - instance.charged_value(sweep.primal)
        if not cold and open_gap < _UNCONVERGED * sweep.response.lost:
            temperature /= COOLING
        steps = int(np.clip(1e8 / max(len(smoother.share), 1), 60, 300))
        prices, _ = smoother.converge(prices, temperature, 1e-3, steps, correction)
        del smoother
    return result


class _Trust:
    """How far each price may move between passes.

    A sample of near ties speaks for a few temperatures around the prices. A price that has
    just moved far is given room to go on, or to come half of the way back.
    """

    def __init__(self, instance: Instance) -> None:
        self.scale = np.concatenate([instance.scale, instance.row_scale])
        self.previous: Floats | None = None

    def around(self, prices: Prices, temperature: float) -> tuple[Prices, Prices]:
        point = np.concatenate(prices)
        split = [len(prices.budget)]
        move = point - (point if self.previous is None else self.previous)
        self.previous = point
        least = 3 * temperature / self.scale
        low = point - np.maximum(least, np.maximum(-3 * move, move / 2))
        high = point + np.maximum(least, np.maximum(3 * move, -move / 2))
        return Prices(*np.split(low, split)), Prices(*np.split(high, split))


def _batches(read: Read) -> Iterator[Batch]:
    """The log in batches of bounded size, whatever the size of those that `read` gives."""
    for batch in read():
        entries = batch.size + int(np.ptp(batch.use_start[batch.option_start[[0, -1]]]))
        step = max(batch.size * _BATCH_ENTRIES // max(entries, 1), 1)
        for begin in range(0, batch.size, step):
            yield with_null_option(batch.slice(begin, min(begin + step, batch.size)))


def _sweep(
    read: Read, instance: Instance, prices: Prices, temperature: float, reservoir: Reservoir
) -> _Sweep:
    cost = instance.cost(prices)
    use, kept, curvature = (np.zeros(len(cost)) for _ in range(3))
    shared = np.zeros(3)
    earned = np.zeros(2)
    kept_earned = np.zeros(2)
    surplus = refusal = 0.0
    for batch in _batches(read):
        ones = np.ones(batch.size)
        share = np.empty(len(batch.reward))
        best, reduced_cost = ranked(batch, cost, instance.refusal)
        surplus += float(best.sum())
        refusal = max(refusal, -float(best.min()))
        shared += soften(batch, ones, reduced_cost, temperature, share, use, curvature)
        earned += earnings(batch, ones, share)
        fit(batch, ones, instance.budgets, share, kept)
        kept_earned += earnings(batch, ones, share)

        lead = leads(batch, reduced_cost)
        wanted = reduced_cost <= by_option(batch, lead) + BAND * temperature
        wanted[batch.option_start[:-1]] = True
        reservoir.add(batch, 1 / (1 + np.minimum(lead / temperature, 1e6)), wanted)
    primal = instance.primal(float(kept_earned[0]), float(kept_earned[1]), kept)
    response = Response(surplus, use, curvature, shared[0], shared[1], int(shared[2]))
    return _Sweep(primal, instance.bound(prices, surplus), refusal, response, *earned.tolist())


def _polish(
    sample: Batch, instance: Instance, sweep: _Sweep, prices: Prices, temperature: float, gap: float
) -> list[Primal]:
    """The best solution that changes only the sampled requests, if the others leave it room."""
    ones = np.ones(sample.size)
    smoother = Smoother(sample, ones, instance)
    use = sweep.response.use
    others = np.maximum(use - smoother.respond(instance.cost(prices), temperature).use, 0.0)
    if (others > instance.budgets + 1e-12 * use).any():
        return []
    others = np.minimum(others, instance.budgets)
    reward, unserved = earnings(sample, ones, smoother.share)
    del smoother
    supply = supply_of(sample, ones, len(others))
    rest = dataclasses.replace(
        instance, budgets=instance.budgets - others, spent=others, supply=supply
    )
    primal = optimise(sample, ones, rest, gap / 4, prices).primal
    reward = sweep.reward - reward + primal.reward
    unserved = sweep.unserved - unserved + primal.unserved
    return [
        Primal(reward, unserved, np.minimum(others + primal.use, instance.budgets), primal.miss)
    ]


def _certify(
    instance: Instance, primals: list[Primal], bounds: list[tuple[Prices, float, float]]
) -> PrimalDual:
    """The best solution, and the lowest bound that allows for what it misses and refuses."""
    primal = max(
        primals, key=lambda primal: (instance.meets(primal), instance.charged_value(primal))
    )
    value = instance.value(primal)
    bound = math.inf
    prices = bounds[0][0]
    for these, charged, refusal in bounds:
        allowed = (
            charged + float(np.abs(these.row) @ np.abs(primal.miss)) + refusal * primal.unserved
        )
        if allowed < bound:
            bound = max(allowed, value)
            prices = these
    return PrimalDual(primal, prices, bound - value)
