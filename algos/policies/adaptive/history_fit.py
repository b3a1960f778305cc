"""How far a history is to be trusted: how well it has foretold the stream so far."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.base.jit import kernel
from shadowprice.algos.base.packed import Packed, reward_of
from shadowprice.algos.model.history import Excerpt, History
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.policies.adaptive.moments import OUTLIER
from shadowprice.algos.policies.adaptive.outlook import Outlook
from shadowprice.algos.policies.adaptive.traffic import burstiness

_PRIOR_SHARE = 0.2  # of the span counts as having matched the history, as early gaps are timing
_PRIOR_REQUESTS = 20.0  # and so many requests besides
_MISFIT = 0.7  # the logarithm of the factor between stream and history at which trust is gone
_CHANCE = (
    6.0  # standard deviations by which a resource's offers may differ: requests come in bunches
)
_MOST_ENTRIES = 100_000  # of the history are compared with the stream


class Fit(NamedTuple):
    """How the stream so far compares with the history."""

    trust: float = 0.0
    volume: float = 1.0  # its requests for each of the history's
    level: float = 1.0  # and the same of rewards
    ceiling: float = math.inf  # on the history's rewards


class _Totals(NamedTuple):
    """By resource, as the fields of a `Cell` with these names."""

    offered: Floats
    squares: Floats
    earned: Floats


def fit_of(problem: ProblemSpec, history: History, outlook: Outlook, end: float) -> Fit:
    """Scale the history to the stream, and trust it as far as the two have been alike."""
    ceiling = reward_ceiling([history.requests], outlook, problem.must_choose)
    past = _past(problem, history, outlook)
    entries = len(past.requests) * history.requests.entries / history.requests.size
    every = max(math.ceil(entries / _MOST_ENTRIES), 1)
    past = Excerpt(
        requests=past.requests[::every].copy(),
        times=past.times[::every].copy(),
        weights=past.weights[::every] * every,
    )
    totals = _Totals(*np.zeros((3, len(outlook.cells))))
    flights = problem.openings(), problem.column("end")
    _add_up(history.requests, past, *flights, problem.must_choose, ceiling, totals)
    expected = past.weights.sum()
    level = _reward_level(outlook, totals)
    prior = _PRIOR_SHARE * outlook.timeline.until(end) + _PRIOR_REQUESTS
    bursts = _PRIOR_REQUESTS * (burstiness(problem, outlook.rules) - 1)
    volume = float((outlook.requests + prior + bursts) / (expected + prior + bursts))
    level = float((level * expected + prior) / (expected + prior))
    mix = _other_offers(outlook, totals, expected, history.weight * every)
    misfit = max(abs(np.log(volume)), abs(np.log(level)), mix)
    trust = trust_at(misfit) if outlook.rules.history_weight else 1.0
    return Fit(trust, volume, level, ceiling)


def trust_at(misfit: float) -> float:
    """Whole up to a factor of 1.4, and gone at a factor of 2."""
    return min(max(2 - 2 * misfit / _MISFIT, 0.0), 1.0)


def reward_ceiling(parts: Sequence[Packed], outlook: Outlook, must_choose: bool) -> float:
    """The second largest reward, if the largest is a lone outlier. That is not expected again."""
    best = np.concatenate([x.best - x.worst if must_choose else x.best for x in parts])
    if len(best) < 2 or not outlook.rules.outliers:
        return math.inf
    first = best.argmax()
    largest = best[first]
    best[first] = -math.inf
    second = float(best.max())
    return second if largest > OUTLIER * second > 0 else math.inf


def _past(problem: ProblemSpec, history: History, outlook: Outlook) -> Excerpt:
    """The part of the history that stands for the stream so far."""
    if problem.history_by_time:
        return history.during(outlook.first, outlook.timeline.now)
    past = history.portion(0.0, outlook.requests / problem.horizon)
    weights = past.weights * outlook.requests / (past.weights.sum() or 1.0)
    return Excerpt(past.requests, np.full(len(weights), np.nan), weights)


def _reward_level(outlook: Outlook, totals: _Totals) -> float:
    """What the history's offers would have earned at the stream's worth, over what they did."""
    worth = outlook.cells["worth"]
    both = (worth > 0) & (totals.earned > 0)
    if not both.any():
        return 1.0
    return float(worth[both] @ totals.offered[both] / totals.earned[both].sum())


def _other_offers(outlook: Outlook, totals: _Totals, expected: float, weight: float) -> float:
    """The share of offers that went to other resources than in the history, beyond chance."""
    size = outlook.cells["size"].copy()
    np.divide(totals.squares, totals.offered, size, where=totals.offered > 0)
    size[size == 0] = 1.0
    real = outlook.cells["total"] / size
    due = totals.offered / size * (outlook.requests + 1) / (expected + 1)
    beyond_chance = np.abs(real - due) - _CHANCE * np.sqrt(real + max(weight, 1.0) * due)
    return float(beyond_chance.clip(0).sum() / (due.sum() + 1))


@kernel
def _add_up(
    packed: Packed,
    excerpt: Excerpt,
    opens: Floats,
    closes: Floats,
    must_choose: bool,
    ceiling: float,
    totals: _Totals,
) -> None:
    for at, request in enumerate(excerpt.requests):
        time = excerpt.times[at]
        weight = excerpt.weights[at]
        base = packed.worst[request] if must_choose else 0.0
        for option in range(packed.option_start[request], packed.option_start[request + 1]):
            first = packed.use_start[option]
            end = packed.use_start[option + 1]
            reward = min(abs(reward_of(packed, request, option) - base), ceiling)
            for use in range(np.uint32(first), np.uint32(end)):
                resource = np.uint32(packed.resource[use])
                if resource >= len(opens) or time < opens[resource] or time >= closes[resource]:
                    continue
                amount = np.float64(packed.amount[use])
                totals.offered[resource] += weight * amount
                totals.squares[resource] += weight * amount**2
                totals.earned[resource] += weight * reward / (end - first)
