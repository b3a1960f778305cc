"""The most that could have been earned on a log, with every request known beforehand."""

import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from shadowprice.algos.base.batch import Batch
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.offline.out_of_core import Optimum, solve_log
from shadowprice.algos.offline.windows import Windows
from shadowprice.problem import Problem, dialect_of, open_log, unwrap
from shadowprice.stream.files.log import timed_batches

Read = Callable[[], Iterable[Batch]]


def optimum(log: Any, problem: Problem | str | os.PathLike[str], **reading: Any) -> dict[str, Any]:
    """The fractional optimum `value`, a certified `bound` above it, and the `spend` and `prices`.

    Flights and caps count, but not user caps. `log` and `reading` are as for `replay`.
    """
    dialect = dialect_of(reading)
    inner = unwrap(problem, dialect)
    with open_log(log, dialect, inner.zone) as opened:
        best = hindsight_optimum(
            inner,
            lambda: (named.batch for named in timed_batches(opened, inner.index, inner.timed)),
        )
    by_resource = {"spend": best.spend, "prices": best.prices}
    return {
        "value": best.value,
        "bound": best.bound,
        "gap": best.gap,
        "feasible": best.feasible,
        **{key: dict(zip(inner.names, x.tolist(), strict=True)) for key, x in by_resource.items()},
    }


def hindsight_optimum(problem: ProblemSpec, read: Read) -> Optimum:
    """The optimum under budgets, flights and the caps of every period, but not user caps."""
    closed = problem.timed or any(resource.paused for resource in problem.resources)

    def batches() -> Iterator[Batch]:
        return (problem.in_flight(batch) if closed else batch for batch in read())

    windows = Windows(problem, batches())
    size = len(problem.names)
    best = solve_log(
        lambda: map(windows.charged, batches()), windows.budgets, problem.terms, problem.must_choose
    )
    return best._replace(prices=best.prices[:size], spend=best.spend[:size])
