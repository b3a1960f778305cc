"""The paper's Online CP with Z estimation: `convex`, begun afresh whenever the requests double.

    Z = (OPT(4γ) − OPT(γ)) / γ + 2L,    γ = √(log(d·n) / n)

OPT(δ) is the optimum of the n requests so far, for each request, when their mean may be δ from the
set in the max norm. If a program is infeasible or fails, the phase keeps the secant that it had.
"""

import math

import numpy as np

from shadowprice.algos.core.loop import Frame
from shadowprice.algos.core.policy import Arrays, Due
from shadowprice.algos.core.sample import Sample
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.policies.paper import primal_dual
from shadowprice.algos.policies.paper.convex import Convex, solve_sample


class ConvexEstimated(Convex):
    OPTIONS = tuple(option for option in Convex.OPTIONS if option != "z")
    METHOD = primal_dual.ESTIMATED
    # This Z is several times the least one, so the best θ lies that much nearer to zero.
    REACH = 0.15

    def due(self, frame: Frame) -> Due:
        # Under shards a solve request comes late, and the phases must not drift with it.
        start = 2 ** int(self.state.head[0]["ordered_at"]).bit_length()
        return Due(requests=start) if start < self.state.settings.horizon else Due()

    def worth_sampling(self, frame: Frame) -> bool:
        return math.isfinite(self.due(frame).requests)

    def solve_request(self, frame: Frame) -> Arrays | None:
        state = self.state
        for name in ("point", "score", "recent", "squares"):
            state.space.axes[name] = 0
        state.learners[:] = 0
        self._reprice()
        return super().solve_request(frame)

    @staticmethod
    def solve(problem: ProblemSpec, solve_request: Arrays, sample: Sample) -> Arrays:
        if not sample.size:
            return {}
        gamma = math.sqrt(math.log(max(solve_request["dimension"] * sample.size, 2)) / sample.size)
        near = solve_sample(problem, solve_request, sample, gamma)
        if not near.feasible:
            return {}
        far = solve_sample(problem, solve_request, sample, 4 * gamma)
        return {
            "secant": np.maximum(far.value - near.value, 0) / (gamma * solve_request["horizon"])
        }

    def apply(self, frame: Frame, solved: Arrays) -> None:
        self.state.head["secant"] = solved["secant"]
        self._reprice()
