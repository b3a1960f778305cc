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
from typing import ClassVar

import numpy as np

from shadowprice.algos import axes, fields, learners, saddle
from shadowprice.algos.arrays import Floats, Ints
from shadowprice.algos.batch import Batch
from shadowprice.algos.errors import InputError
from shadowprice.algos.loop import Frame
from shadowprice.algos.policy import Arrays, Due, Evidence, Policy, numeric_option, records
from shadowprice.algos.problem import Problem
from shadowprice.algos.program import Solution
from shadowprice.algos.program import solve as solve_program
from shadowprice.algos.requirements import horizon_of, refuse_rows
from shadowprice.algos.terms import MINIMUM, PENALTY

_LEARNING = ("learner", "epsilon", "smoothness")
_SAMPLE_SHARE = 0.02
_LEAST_SAMPLE, _MOST_SAMPLE = 10, 5000
# A constraint that the sample cannot meet is priced at this many times the worth of a request.
_PRICE_CAP = 10.0


class Convex(Policy):
    """Online convex programming, of which the other algorithms are variants."""

    NEEDS_HORIZON = True
    OPTIONS: ClassVar[tuple[str, ...]] = (*_LEARNING, "z", "lipschitz")
    TABLES = ("cells", "rows", "head", "learners")
    EVIDENCE = axes.EVIDENCE
    QUOTED = ("price",)
    SAMPLE_USES = 30_000
    METHOD: ClassVar[int] = saddle.CONVEX
    LEARNER: ClassVar[str] = "gradient"
    REACH: ClassVar[float] = learners.REACH

    def __init__(self, problem: Problem, options: Mapping[str, str]) -> None:
        name, terms = problem.policy.partition(":")[0], problem.terms
        horizon = horizon_of(problem, name)
        learner = options.get("learner", self.LEARNER)
        if learner not in learners.NAMES:
            raise fields.unknown(f"policy {name}", "learner", learner, learners.NAMES)
        for key, user in (("epsilon", "weights"), ("smoothness", "strong")):
            if key in options and learner != user:
                raise InputError(f"policy {name}: {key} is a setting of learner={user} only")
        if self.METHOD in (saddle.FEASIBILITY, saddle.LINEAR):
            refuse_rows(problem, name, ~terms.row["hard"], "has no concave objective")
        if learner == "strong":
            kind = terms.row_kind
            kinked = (kind == MINIMUM) | ((kind == PENALTY) & (terms.row["weight"] > 0))
            refuse_rows(problem, name, kinked, "with learner=strong needs a smooth objective")
        size = len(problem.resources)
        space = axes.space_of(problem.column("budget"), terms)
        settings = saddle.Settings(
            self.METHOD,
            learners.NAMES.index(learner),
            horizon,
            self.REACH,
            numeric_option(options, "z", 0.0),
            numeric_option(options, "lipschitz", 0.0),
            numeric_option(options, "epsilon", math.sqrt(math.log1p(len(space.axes)) / horizon)),
            numeric_option(options, "smoothness", math.sqrt(horizon)),
        )
        head, learning = records(1, *saddle.HEAD_FIELDS), records(2, *learners.FIELDS)
        cells, rows = space.axes[:size], space.axes[size:]
        self.state = saddle.State(cells, rows, head, learning, space, settings)

    def decide(self, frame: Frame, batch: Batch, choice: Ints) -> int:
        return saddle.decide(self.state, frame, batch, choice)

    def absorb(self, frame: Frame, evidence: Evidence) -> None:
        for column, name in enumerate(self.EVIDENCE):
            self.state.cells[name][evidence.resources] = evidence.cells[:, column]
        saddle.step(self.state, evidence.reward, float(evidence.requests), frame.head[0]["lag"])

    def prices(self, frame: Frame) -> Floats:
        return np.array(self.state.cells["price"])

    def edited(self, frame: Frame, resources: Ints) -> None:
        """Begin a run on what is left, at the prices learned so far."""
        if len(resources) and not frame.head[0]["follower"]:
            life = frame.life
            self.state.cells["base"] = (life["charged"] - life["released"]) / frame.rules["unit"]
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

    def order(self, frame: Frame) -> Arrays | None:
        state = self.state
        state.head["ordered_at"] = frame.clock["requests"]
        return {
            "horizon": state.settings.horizon,
            "dimension": len(state.space.bounds) + len(state.space.aims),
            "unit": state.space.axes["unit"].copy(),
            "worth": state.head[0]["worth"],
        }

    @staticmethod
    def solve(problem: Problem, order: Arrays, sample: Batch) -> Arrays:
        """The sample's prices. Those of requests that must choose and cannot would say nothing."""
        if not sample.size:
            return {}
        solution = solve_sample(problem, order, sample, 0.0)
        prices = np.concatenate([solution.prices, solution.row_prices])
        return {} if solution.unserved > 1e-5 * order["horizon"] else {"prices": prices}

    def apply(self, frame: Frame, answer: Arrays) -> None:
        self.state.space.axes["sampled"] = answer["prices"]
        self._reprice()

    def _reprice(self) -> None:
        saddle.rescale(self.state)
        saddle.set_prices(self.state)


class Feasibility(Convex):
    """Rewards only decide between options that cost nothing."""

    OPTIONS = _LEARNING
    SAMPLE_USES = 0
    METHOD = saddle.FEASIBILITY


class Linear(Convex):
    """Linear objectives."""

    OPTIONS = (*_LEARNING, "z")
    METHOD = saddle.LINEAR


class Smooth(Convex):
    """Online Smooth CP."""

    OPTIONS = (*_LEARNING, "z")
    METHOD = saddle.SMOOTH
    LEARNER = "strong"


def solve_sample(problem: Problem, order: Arrays, sample: Batch, distance: float) -> Solution:
    """The whole job's program if all requests were like these, and every axis could stray a bit."""
    size, unit = len(problem.resources), order["unit"]
    slack = distance * order["horizon"] * unit
    row_unit = np.where(unit[size:] > 0, unit[size:], np.nan)
    return solve_program(
        problem.in_flight(sample),
        np.full(sample.size, order["horizon"] / sample.size),
        problem.column("budget") + slack[:size],
        problem.terms,
        np.zeros(size),
        problem.must_choose,
        slack=slack[size:],
        price_cap=None if distance else _PRICE_CAP * order["worth"] / row_unit,
        gap=1e-5,
    )
