"""Four of the paper's algorithms for convex programs. They differ in what they weigh against θ.

    feasibility   take the option with the least  θ·v
    linear        the most  r − 2Z·θ·v
    convex        the most  r − φ·v − 2(Z + L)·θ·v
    smooth        the most  r − φ·v − 2Z·θ·v,  with the 1/t step

Z bounds what the optimum gains for each unit of distance from the set. The least such Z is the
norm of the optimal prices, so unless it is given it comes from one program on the first prefix.
"""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import ClassVar

import numpy as np

from shadowprice.algos.base import validation
from shadowprice.algos.base.arrays import Floats, Ints
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.core.loop import Frame
from shadowprice.algos.core.policy import Arrays, Due, Policy, Statistics, numeric_option, records
from shadowprice.algos.core.sample import Sample
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.objectives.terms import MINIMUM, PENALTY
from shadowprice.algos.offline.solve import Solution
from shadowprice.algos.offline.solve import solve as solve_program
from shadowprice.algos.policies.paper import learners, primal_dual, scaling
from shadowprice.algos.policies.paper.preconditions import horizon_of, refuse_rows

_LEARNING = ("learner", "epsilon", "smoothness")
_SAMPLE_SHARE = 0.02
_LEAST_SAMPLE = 10
_MOST_SAMPLE = 5000
# A constraint that the sample cannot meet is priced at this many times the worth of a request.
_PRICE_CAP = 10.0


class Convex(Policy):
    """Online convex programming, of which the other algorithms are variants."""

    LOOP = staticmethod(primal_dual.decide)
    NEEDS_HORIZON = True
    OPTIONS: ClassVar[tuple[str, ...]] = (*_LEARNING, "z", "lipschitz")
    TABLES = ("cells", "rows", "head", "learners")
    FORMER_FIELDS = MappingProxyType({"cells.unit": "cells.largest", "rows.unit": "rows.largest"})
    STATISTICS = scaling.STATISTICS
    BROADCAST = ("price",)
    SAMPLE_ENTRIES = 30_000
    METHOD: ClassVar[int] = primal_dual.CONVEX
    LEARNER: ClassVar[str] = "gradient"
    REACH: ClassVar[float] = learners.REACH

    def __init__(self, problem: ProblemSpec, options: Mapping[str, str]) -> None:
        name = problem.policy.partition(":")[0]
        terms = problem.terms
        horizon = horizon_of(problem, name)
        learner = options.get("learner", self.LEARNER)
        if learner not in learners.NAMES:
            raise validation.unknown(f"policy {name}", "learner", learner, learners.NAMES)
        for key, user in (("epsilon", "weights"), ("smoothness", "strong")):
            if key in options and learner != user:
                raise InputError(f"policy {name}: {key} is a setting of learner={user} only")
        if self.METHOD in (primal_dual.FEASIBILITY, primal_dual.LINEAR):
            refuse_rows(problem, name, ~terms.row["hard"], "has no concave objective")
        if learner == "strong":
            kind = terms.row_kind
            kinked = (kind == MINIMUM) | ((kind == PENALTY) & (terms.row["weight"] > 0))
            refuse_rows(problem, name, kinked, "with learner=strong needs a smooth objective")
        size = len(problem.resources)
        space = scaling.space_of(problem.column("budget"), terms)
        settings = primal_dual.Settings(
            self.METHOD,
            learners.NAMES.index(learner),
            horizon,
            self.REACH,
            numeric_option(options, "z", 0.0),
            numeric_option(options, "lipschitz", 0.0),
            numeric_option(options, "epsilon", math.sqrt(math.log1p(len(space.axes)) / horizon)),
            numeric_option(options, "smoothness", math.sqrt(horizon)),
        )
        head = records(1, *primal_dual.HEAD_FIELDS)
        learning = records(2, *learners.FIELDS)
        cells = space.axes[:size]
        rows = space.axes[size:]
        self.state = primal_dual.State(cells, rows, head, learning, space, settings)

    def absorb(self, frame: Frame, statistics: Statistics) -> None:
        for column, name in enumerate(self.STATISTICS):
            self.state.cells[name][statistics.resources] = statistics.cells[:, column]
        primal_dual.step(
            self.state, statistics.reward, float(statistics.requests), frame.loop[0]["lag"]
        )

    def prices(self, frame: Frame) -> Floats:
        return np.array(self.state.cells["price"])

    def edited(self, frame: Frame, resources: Ints) -> None:
        """Begin a run on what is left, at the prices learned so far."""
        if len(resources) and not frame.loop[0]["is_shard"]:
            self.state.cells["base"] = frame.spend()
            self.state.head["begun"] = frame.clock["requests"]
            self._reprice()

    def due(self, frame: Frame) -> Due:
        if not self.worth_sampling(frame):
            return Due()
        wanted = math.ceil(_SAMPLE_SHARE * self.state.settings.horizon)
        return Due(requests=min(max(wanted, _LEAST_SAMPLE), _MOST_SAMPLE))

    def worth_sampling(self, frame: Frame) -> bool:
        state = self.state
        wanted = "z" in self.OPTIONS and not state.settings.z and len(state.space.bounds) > 0
        return wanted and not state.head[0]["ordered_at"]

    def solve_request(self, frame: Frame) -> Arrays | None:
        state = self.state
        state.head["ordered_at"] = frame.clock["requests"]
        return {
            "horizon": state.settings.horizon,
            "dimension": len(state.space.bounds) + len(state.space.aims),
            "largest": state.space.axes["largest"].copy(),
            "worth": state.head[0]["worth"],
        }

    @staticmethod
    def solve(problem: ProblemSpec, solve_request: Arrays, sample: Sample) -> Arrays:
        """The sample's prices. Those of requests that must choose and cannot would say nothing."""
        if not sample.size:
            return {}
        solution = solve_sample(problem, solve_request, sample, 0.0)
        prices = np.concatenate([solution.prices, solution.row_prices])
        return {} if solution.unserved > 1e-5 * solve_request["horizon"] else {"prices": prices}

    def apply(self, frame: Frame, solved: Arrays) -> None:
        self.state.space.axes["sampled"] = solved["prices"]
        self._reprice()

    def _reprice(self) -> None:
        primal_dual.rescale(self.state)
        primal_dual.set_prices(self.state)


class Feasibility(Convex):
    """Rewards only decide between options that cost nothing."""

    OPTIONS = _LEARNING
    SAMPLE_ENTRIES = 0
    METHOD = primal_dual.FEASIBILITY


class Linear(Convex):
    """Linear objectives."""

    OPTIONS = (*_LEARNING, "z")
    METHOD = primal_dual.LINEAR


class Smooth(Convex):
    """Online Smooth CP."""

    OPTIONS = (*_LEARNING, "z")
    METHOD = primal_dual.SMOOTH
    LEARNER = "strong"


def solve_sample(
    problem: ProblemSpec, solve_request: Arrays, sample: Sample, distance: float
) -> Solution:
    """The whole job's program if all requests were like these, and every axis could stray a bit."""
    size = len(problem.resources)
    largest = solve_request["largest"]
    slack = distance * solve_request["horizon"] * largest
    row_largest = np.where(largest[size:] > 0, largest[size:], np.nan)
    return solve_program(
        problem.in_flight(sample.unpacked(len(problem.resources))),
        np.full(sample.size, solve_request["horizon"] / sample.size),
        problem.column("budget") + slack[:size],
        problem.terms,
        np.zeros(size),
        problem.must_choose,
        slack=slack[size:],
        price_cap=None if distance else _PRICE_CAP * solve_request["worth"] / row_largest,
        gap=1e-5,
    )
