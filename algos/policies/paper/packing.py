"""The paper's Online Packing: multiplicative weights on the budgets, and Z from one sample LP.

    take the option with the most  r − Z·θ·v
    w_j ← w_j·(1 + ε)^(v_j − B/T),    θ_j = w_j / (1 + Σ w)

Every budget is rescaled to the same B, the least number of largest amounts that any of them holds,
so that v_j = amount·B / budget_j ≤ 1. With Z = 2·OPT / B, a unit then costs 2·OPT·θ_j / budget_j.
All weights decay by the same factor, so the 1 in the denominator grows instead, and a request
touches only its own resources. Weights are kept as logarithms, since they would overflow.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints, Record, Records
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.base.jit import inline, kernel
from shadowprice.algos.core.loop import Frame, run
from shadowprice.algos.core.policy import Arrays, Due, Policy, Statistics, numeric_option, records
from shadowprice.algos.core.prefetch import expect_nothing
from shadowprice.algos.core.sample import Sample
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.offline.solve import solve as solve_program
from shadowprice.algos.policies.paper.preconditions import horizon_of, refuse_rows

_HEAD_FIELDS = (
    "idle",  # the logarithm of what began as the 1 in the denominator
    "total",  # and of the whole denominator
    "bite",  # the largest share of a budget that one option has asked for: 1 / B
    "rate",  # B·log(1 + ε): what the use of a whole budget adds to a logarithm
    "optimum",  # OPT for the whole horizon
    "solved",  # whether that is the sample program's
    "earned",
    "requests",
    "prefix",  # the requests that the sample needs, as far as is known; infinite once asked for
)

_MOST_SAMPLE_SHARE = 0.1
_LEAST_SAMPLE = 10
_MOST_SLACK = 0.5  # the most that the paper's own sample share gives
_LAG_DAMPING = 2.0


class State(NamedTuple):
    cells: Records
    head: Records
    inverse: Floats  # 1 / budget, and 0 for a budget that is zero or infinite: those get no weight
    log_size: float  # log(d + 1)
    horizon: float
    epsilon: float  # 0 unless it was given


@inline
def _offer(state: State, frame: Frame, resource: int, amount: float, reward: float) -> float:
    cell = state.cells[resource]
    head = state.head[0]
    inverse = state.inverse[resource]
    if amount > cell.largest and amount * inverse <= 1:
        cell.largest = amount
        if amount * inverse > head.bite:
            head.bite = amount * inverse
            _set_rate(state, frame)
    return float(2 * head.optimum * inverse * math.exp(min(cell.weight - head.total, 0.0)))


@inline
def _take(state: State, frame: Frame, resource: int, amount: float) -> None:
    if frame.loop[0].is_shard:
        state.cells[resource].used += amount
    else:
        _grow(state, resource, amount)


@inline
def _learn(state: State, frame: Frame, reward: float) -> None:
    if not frame.loop[0].is_shard:
        _decay(state, reward, 1)


@inline
def _grow(state: State, resource: int, amount: float) -> None:
    cell = state.cells[resource]
    head = state.head[0]
    cell.weight = _raised(head, cell.weight, head.rate * amount * state.inverse[resource])


@inline
def _decay(state: State, reward: float, requests: int) -> None:
    head = state.head[0]
    head.idle = _raised(head, head.idle, head.rate * requests / state.horizon)
    head.earned += reward
    head.requests += requests
    if not head.solved:
        head.optimum = max(head.earned, 0.0) * state.horizon / head.requests


@inline
def _raised(head: Record, weight: float, step: float) -> float:
    """A logarithm after a step up, which the denominator follows."""
    if step > 0:
        added = weight + step + math.log(-math.expm1(-step))
        head.total = max(head.total, added) + math.log1p(math.exp(-abs(head.total - added)))
    return weight + step


@inline
def _budget_and_epsilon(state: State) -> tuple[float, float]:
    budget = 1 / max(state.head[0].bite, 1 / state.horizon)
    return budget, state.epsilon or min(2 * math.sqrt(state.log_size / budget), 1.0)


@kernel
def _set_rate(state: State, frame: Frame) -> None:
    budget, epsilon = _budget_and_epsilon(state)
    rate = budget * math.log1p(epsilon)
    # Shards answer late, so a weight must move little in the time that they take.
    state.head[0].rate = rate / math.hypot(
        1.0, _LAG_DAMPING * rate * frame.loop[0].lag / state.horizon
    )


@kernel
def _decide(state: State, frame: Frame, batch: Batch, choice: Ints) -> int:
    return run(state, frame, batch, choice, _offer, _take, _learn, expect_nothing)


@kernel
def _absorb(
    state: State, frame: Frame, resources: Ints, seen: Floats, reward: float, requests: int
) -> None:
    for row, resource in enumerate(resources):
        _offer(state, frame, resource, seen[row, 0], 0.0)
    _set_rate(state, frame)
    for row, resource in enumerate(resources):
        _grow(state, resource, seen[row, 1])
    _decay(state, reward, requests)


class Packing(Policy):
    """Until the sample is solved, OPT is what the job would earn if it went on as it has begun."""

    LOOP = staticmethod(_decide)
    NEEDS_HORIZON = True
    OPTIONS = ("epsilon",)
    TABLES = ("cells", "head")
    STATISTICS = ("largest", "used")
    BROADCAST = ("weight",)
    SHARED = ("head",)
    SAMPLE_ENTRIES = 200_000

    def __init__(self, problem: ProblemSpec, options: Mapping[str, str]) -> None:
        horizon = horizon_of(problem, "packing")
        refuse_rows(problem, "packing", np.ones(problem.terms.size, bool), "knows only budgets")
        epsilon = numeric_option(options, "epsilon", 0.0)
        if epsilon > 1:
            raise InputError(f"policy option epsilon must be 1 or less, got {epsilon:g}")
        budgets = problem.column("budget")
        inverse = 1 / np.where(budgets > 0, budgets, np.inf)
        head = records(1, *_HEAD_FIELDS)
        head["total"] = math.log1p(np.count_nonzero(inverse))
        head["prefix"] = _LEAST_SAMPLE
        cells = records(len(budgets), *self.BROADCAST, *self.STATISTICS)
        log_size = max(float(head["total"][0]), math.log(2))
        self.state = State(cells, head, inverse, log_size, horizon, epsilon)

    def absorb(self, frame: Frame, statistics: Statistics) -> None:
        _absorb(self.state, frame, *statistics[:4])

    def prices(self, frame: Frame) -> Floats:
        cells = self.state.cells
        head = self.state.head[0]
        shares = np.exp(np.minimum(cells["weight"] - head["total"], 0))
        return np.array(2 * head["optimum"] * self.state.inverse * shares)

    def edited(self, frame: Frame, resources: Ints) -> None:
        """Give these resources the weights that they would have, had they always been so."""
        if frame.loop[0]["is_shard"]:
            return
        state = self.state
        cells = state.cells
        head = state.head[0]
        cells["largest"][cells["largest"] * state.inverse > 1] = 0
        head["bite"] = (cells["largest"] * state.inverse).max()
        _set_rate(state, frame)
        spent = frame.spend() * state.inverse
        ahead = np.minimum(spent, 1) - frame.clock[0]["requests"] / state.horizon
        cells["weight"][resources] = head["idle"] + head["rate"] * ahead[resources]
        head["total"] = np.logaddexp.reduce([head["idle"], *cells["weight"][state.inverse > 0]])

    def due(self, frame: Frame) -> Due:
        return Due(requests=self.state.head[0]["prefix"])

    def worth_sampling(self, frame: Frame) -> bool:
        return math.isfinite(self.state.head[0]["prefix"])

    def solve_request(self, frame: Frame) -> Arrays | None:
        """The sample is a share 4η²ε² / log(d + 1) of the horizon, which grows as B is learned."""
        state = self.state
        head = self.state.head[0]
        budget, epsilon = _budget_and_epsilon(state)
        eta = math.sqrt(3 * (math.log(np.count_nonzero(state.inverse) + 2) - 2 * math.log(epsilon)))
        share = min(4 * eta**2 * epsilon**2 / state.log_size, _MOST_SAMPLE_SHARE)
        head["prefix"] = math.ceil(share * state.horizon)
        if frame.clock[0]["requests"] < head["prefix"]:
            return None
        head["prefix"] = math.inf
        return {"budget": budget, "eta": eta, "horizon": state.horizon}

    @staticmethod
    def solve(problem: ProblemSpec, solve_request: Arrays, sample: Sample) -> Arrays:
        """OPT from a share δ of the requests, with budgets of δB + η·√(δB)."""
        if not sample.size:
            return {}
        share = sample.size / solve_request["horizon"]
        slack = min(solve_request["eta"] / math.sqrt(share * solve_request["budget"]), _MOST_SLACK)
        limits = problem.column("budget") * (1 + slack)
        solution = solve_program(
            problem.in_flight(sample.unpacked(len(problem.resources))),
            np.full(sample.size, 1 / share),
            limits,
            problem.terms,
            np.zeros(len(limits)),
            must_choose=False,
            gap=1e-4,
        )
        return {"optimum": solution.value}

    def apply(self, frame: Frame, solved: Arrays) -> None:
        if solved["optimum"] > 0:
            head = self.state.head[0]
            head["optimum"] = solved["optimum"]
            head["solved"] = 1
