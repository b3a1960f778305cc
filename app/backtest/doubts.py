"""Warnings that only the results of a replay can give."""

from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean

import numpy as np

from shadowprice.algos.base.arrays import Flags
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.backtest.runner import Run
from shadowprice.backtest.summary import shortfalls
from shadowprice.formatting import evenly

_NAMED = 5
_NOTICEABLE = 1e-6  # of the objective


def never_offered(problem: ProblemSpec, offered: Flags, log: str) -> Iterator[str]:
    """A misspelt name, or the wrong log, would otherwise look like a lack of demand."""
    names = [problem.names[at] for at in np.flatnonzero(~offered)]
    if names:
        more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
        yield f"{log}: never offers {', '.join(map(repr, names[:_NAMED]))}{more}"


def beaten_by_greedy(runs: Mapping[str, Sequence[Run]]) -> Iterator[str]:
    """Earning more by missing a constraint that the first policy keeps is not doing better."""
    policy, ours = next(iter(runs.items()))
    greedy = runs.get("greedy")
    if not greedy or not _missed(greedy) <= _missed(ours):
        return
    earned = fmean(run.objective for run in ours)
    rival = fmean(run.objective for run in greedy)
    if rival - earned > _NOTICEABLE * abs(rival):
        shown = evenly([earned, rival])
        yield f"greedy did better than {policy} on this log: {shown(rival)} for {shown(earned)}"


def _missed(runs: Sequence[Run]) -> set[str]:
    listed = (each for run in runs for each in shortfalls(run.problem, run.standing.spend))
    return {each["name"] for each in listed if each["hard"]}
