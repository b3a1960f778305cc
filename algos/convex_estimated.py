"""The paper's Online CP with Z estimation: `convex`, begun afresh whenever the requests double.

    Z = (OPT(4γ) − OPT(γ)) / γ + 2L,    γ = √(log(d·n) / n)

OPT(δ) is the optimum of the n requests so far, for each request, when their mean may be δ from the
set in the max norm. If a program is infeasible or fails, the phase keeps the secant that it had.
"""

import math

import numpy as np

from shadowprice.algos import saddle
from shadowprice.algos.batch import Batch
from shadowprice.algos.convex import Convex, solve_sample
from shadowprice.algos.loop import Frame
from shadowprice.algos.policy import Arrays, Due
from shadowprice.algos.problem import Problem


class ConvexEstimated(Convex):
    OPTIONS = tuple(option for option in Convex.OPTIONS if option != "z")
    METHOD = saddle.ESTIMATED
    # This Z is several times the least one, so the best θ lies that much nearer to zero.
    REACH = 0.15

    def due(self, frame: Frame) -> Due:
        # Under shards an order comes late, and the phases must not drift with it.
        start = 2 ** int(self.state.head[0]["ordered_at"]).bit_length()
        return Due(requests=start) if start < self.state.settings.horizon else Due()

    def worth_sampling(self, frame: Frame) -> bool:
        return math.isfinite(self.due(frame).requests)

    def order(self, frame: Frame) -> Arrays | None:
        state = self.state
        for name in ("point", "score", "recent", "squares"):
            state.space.axes[name] = 0
        state.learners[:] = 0
        self._reprice()
        return super().order(frame)

    @staticmethod
    def solve(problem: Problem, order: Arrays, sample: Batch) -> Arrays:
        if not sample.size:
            return {}
        gamma = math.sqrt(math.log(max(order["dimension"] * sample.size, 2)) / sample.size)
        near = solve_sample(problem, order, sample, gamma)
        if not near.feasible:
            return {}
        far = solve_sample(problem, order, sample, 4 * gamma)
        return {"secant": np.maximum(far.value - near.value, 0) / (gamma * order["horizon"])}

    def apply(self, frame: Frame, answer: Arrays) -> None:
        self.state.head["secant"] = answer["secant"]
        self._reprice()
