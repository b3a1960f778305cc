"""The planned prices of the rows of objectives and constraints, by HiGHS on part of a forecast."""

import math
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats, sums
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.objectives.terms import PENALTY, Terms
from shadowprice.algos.offline.instance import Prices
from shadowprice.algos.offline.program import Limits, Program
from shadowprice.algos.offline.solve import solve
from shadowprice.algos.policies.adaptive.outlook import Outlook

_MOST_ENTRIES = 60_000  # keeps HiGHS to some tens of milliseconds
_GAP = 1e-3


class RowPlan(NamedTuple):
    """The rows' prices, and what is left to solve once they are fixed."""

    row_prices: Floats
    program: Program  # with the rows' costs taken from its rewards
    start: Floats  # its limits' prices


def price_rows(problem: ProblemSpec, outlook: Outlook, program: Program, start: Floats) -> RowPlan:
    """Solve the program with the problem's terms, from these prices of its limits."""
    if not len(outlook.rows):
        return RowPlan(np.zeros(0), program, start)
    floors = problem.floors
    floored = problem.terms.row_resource[:floors]
    spent = np.resize(outlook.spent, len(start))
    terms = _with_floors_of(problem, program.limits, spent)
    kept = np.arange(0, program.batch.size, math.ceil(program.entries / _MOST_ENTRIES))
    weights = program.weights[kept]
    cap = np.append(np.zeros(floors), outlook.rows["cap"])
    solution = solve(
        program.batch.take(kept),
        weights * program.weights.sum() / (weights.sum() or 1.0),
        program.limits.most,
        terms,
        spent,
        problem.must_choose,
        price_cap=np.where(cap, cap, np.inf),
        start=Prices(start.clip(0), np.append(start[floored].clip(max=0), outlook.rows["price"])),
        gap=_GAP,
    )
    prices = solution.prices.clip(max=program.limits.dearest)
    prices[floored] += solution.row_prices[:floors]
    row_prices = solution.row_prices[floors:]
    costs = terms.costs(np.append(np.zeros(floors), row_prices), len(start))
    return RowPlan(row_prices, _less_costs(program, costs), prices)


def _with_floors_of(problem: ProblemSpec, limits: Limits, spent: Floats) -> Terms:
    """The problem's terms, with each floor as the program's limits have it."""
    floors = problem.floors
    floored = problem.terms.row_resource[:floors]
    row = problem.terms.row.copy()
    kind = problem.terms.block_kind.copy()
    kind[:floors] = PENALTY
    row["hard"][:floors] = False
    row["low"][:floors] = spent[floored] + limits.least[floored]
    row["weight"][:floors] = limits.penalty[floored]
    row["quadratic"][:floors] = limits.quadratic[floored]
    return problem.terms._replace(row=row, block_kind=kind)


def _less_costs(program: Program, costs: Floats) -> Program:
    batch = program.batch
    option = np.repeat(np.arange(len(batch.reward)), np.diff(batch.use_start))
    reward = batch.reward - sums(option, batch.amount * costs[batch.resource], len(batch.reward))
    return program._replace(batch=batch._replace(reward=reward))
