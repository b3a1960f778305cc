"""Prices and aims from the part of a history that is still to come, corrected by the real stream.

The history is scaled to the real volume, resource by resource as the evidence allows, and its
prices to the real rewards. It is trusted as far as the stream so far has looked like it.
"""

import math

import numpy as np

from shadowprice.algos.arrays import Floats
from shadowprice.algos.batch import UNKNOWN, Batch
from shadowprice.algos.history import History
from shadowprice.algos.pacing import MOST_AIM
from shadowprice.algos.policy import Arrays
from shadowprice.algos.problem import Problem
from shadowprice.algos.program import solve
from shadowprice.algos.terms import sums

_SOLVES = 100
_PRIOR_SHARE = 0.05  # of the history, counted as having come true
_PRIOR_OFFERS = 200.0
_PLAN_SHARE = 0.05
# The stream may differ from the history by this factor with full trust, and by this with none.
_ALIKE, _UNLIKE = 1.5, 2.5


def forecast(problem: Problem, history: History, order: Arrays) -> Arrays:
    """Solve the rest of the history on what is left."""
    size, batch = len(order["left"]), problem.in_flight(history.batch)
    start = order["start"] if math.isfinite(order["start"]) else batch.time[0]
    at = history.positions(start, problem.end)
    first, now, end = np.searchsorted(at, [0.0, order["progress"], 1.0])
    following = min(now + max((end - first) // _SOLVES, 1), len(at) - 1)
    answer: Arrays = {"trust": 0.0, "next_progress": at[following] if following < end else 1.0}
    if now >= end:
        return answer
    past, future = batch.slice(first, now).compact(), batch.slice(now, end).compact()
    offered, earned, squares = _totals(batch.slice(first, end).compact(), size)
    typical = np.where(offered > 0, squares / np.maximum(offered, 1e-300), 1.0)
    expected, expected_reward, _ = _totals(past, size) * history.weight

    prior = _PRIOR_SHARE * (end - first) * history.weight
    volume = (order["requests"] + prior) / (past.size * history.weight + prior)
    weight = _PRIOR_OFFERS * typical * history.weight
    demand = (order["offered"] + weight) / (volume * expected + weight)
    both = (order["worth"] > 0) & (expected_reward > 0)
    real = order["worth"][both] @ expected[both]
    level = (real + _PRIOR_SHARE * earned.sum() * history.weight + 1e-300) / (
        expected_reward[both].sum() + _PRIOR_SHARE * earned.sum() * history.weight + 1e-300
    )
    counts = order["offered"] / typical
    spread = np.abs(np.log(demand)) @ counts / max(counts.sum(), 1.0)
    unlike = max(abs(math.log(volume)), abs(math.log(level)), 2 * spread)
    trust = float(np.interp(unlike, np.log([_ALIKE, _UNLIKE]), [1.0, 0.0]))
    if not trust:
        return answer

    known = future.resource != UNKNOWN
    scaled = future._replace(reward=future.reward * level)
    left = np.minimum(order["left"], _daily_room(problem, order))
    weights = np.full(future.size, volume * history.weight)
    solution = solve(
        scaled,
        weights,
        left / demand,
        problem.terms,
        order["spent"],
        problem.must_choose,
        price_cap=order["row_cap"],
        start_prices=order["price"] if order["requests"] else None,
        start_row_prices=order["row_price"],
        gap=1e-4,
    )
    coming = sums(future.resource[known], future.amount[known], size) * weights[0]
    cost = solution.prices + problem.terms.costs(solution.row_prices, size)
    soon = max(int(_PLAN_SHARE * (end - first)), 1)
    lean = _lean(scaled, cost, typical, min(soon, future.size))
    even = np.minimum(left / (demand * coming + typical), MOST_AIM)
    return answer | {
        "trust": trust,
        "planned_price": np.where(coming > 0, solution.prices, order["price"]),
        "planned_row_price": solution.row_prices,
        "plan": np.minimum(even * lean, MOST_AIM),
        "planned_offers": demand * coming,
    }


def _daily_room(problem: Problem, order: Arrays) -> Floats:
    """The most that daily caps allow from now on, at an even pace."""
    if not problem.capped or not math.isfinite(problem.end - order["now"]):
        return np.full(len(problem.resources), np.inf)
    return problem.column("daily_cap") * max(problem.end - order["now"], 1.0) / 86_400


def _totals(batch: Batch, size: int) -> Floats:
    """For each resource: the amount offered, its share of the rewards, and Σ amount²."""
    counts = np.diff(batch.use_start)
    shares = np.repeat(batch.reward / np.maximum(counts, 1), counts)
    # An outlier would otherwise pass for the level of all rewards.
    shares = np.clip(shares, 0, 10 * np.quantile(np.abs(shares), 0.99) if len(shares) else 0)
    known = batch.resource != UNKNOWN
    columns = (batch.amount, shares, batch.amount**2)
    return np.stack([sums(batch.resource[known], column[known], size) for column in columns])


def _lean(future: Batch, cost: Floats, typical: Floats, soon: int) -> Floats:
    """How much more of each resource's offers the prices take in the next requests than overall."""
    size, counts = len(cost), np.diff(future.use_start)
    option = np.repeat(np.arange(len(counts)), counts)
    request = np.repeat(np.arange(future.size), np.diff(future.option_start))
    known = future.resource != UNKNOWN
    priced = np.where(known, future.amount * cost[future.resource], np.inf)
    # Prices are shaded so that the ties which a program leaves count as taken.
    surplus = future.reward - 0.99 * sums(option, priced, len(counts))
    best = np.zeros(future.size)
    np.maximum.at(best, request, surplus)
    taken = ((surplus > 0) & (surplus == best[request]))[option]
    near = request[option] < soon

    def amount(chosen: np.ndarray) -> Floats:
        return sums(future.resource[chosen & known], future.amount[chosen & known], size)

    overall = (amount(taken) + 1e-3 * typical) / (amount(known) + 1e-3 * typical)
    lean: Floats = (amount(taken & near) / overall + 10 * typical / overall) / (
        amount(near) + 10 * typical / overall
    )
    return lean
