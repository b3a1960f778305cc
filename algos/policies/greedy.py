"""The baseline that learns nothing: every price is zero, so it takes the best reward that fits."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints, Records, grown
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.base.jit import inline, kernel
from shadowprice.algos.core.loop import Frame, run
from shadowprice.algos.core.policy import Policy, Statistics, records
from shadowprice.algos.core.prefetch import expect_nothing
from shadowprice.algos.model.problem import ProblemSpec


class State(NamedTuple):
    cells: Records


@inline
def _offer(state: State, frame: Frame, resource: int, amount: float, reward: float) -> float:
    return 0.0


@inline
def _take(state: State, frame: Frame, resource: int, amount: float) -> None:
    pass


@inline
def _learn(state: State, frame: Frame, reward: float) -> None:
    pass


@kernel
def _decide(state: State, frame: Frame, batch: Batch, choice: Ints) -> int:
    return run(state, frame, batch, choice, _offer, _take, _learn, expect_nothing)


class Greedy(Policy):
    LOOP = staticmethod(_decide)

    def __init__(self, problem: ProblemSpec, options: Mapping[str, str]) -> None:
        self.state = State(records(len(problem.resources), "price"))

    def extend(self, problem: ProblemSpec) -> bool:
        self.state = self.state._replace(cells=grown(self.state.cells, len(problem.names)))
        return True

    def absorb(self, frame: Frame, statistics: Statistics) -> None:
        pass

    def prices(self, frame: Frame) -> Floats:
        return np.zeros(len(self.state.cells))
