"""The problem that goes with generated traffic."""

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.backtest import synthetic


def problem_of(budgets: Floats, horizon: int) -> ProblemSpec:
    """The default policy on these budgets."""
    names = synthetic.campaigns(len(budgets))
    entries = [("benchmark", *pair) for pair in zip(names, budgets.tolist(), strict=True)]
    return ProblemSpec("benchmark", {"horizon": horizon}, entries)
