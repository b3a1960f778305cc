"""The most that could have been earned on a log, with every request known beforehand."""

import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Unpack

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.model.periods import Period
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.offline.out_of_core import Optimum, solve_log
from shadowprice.algos.offline.windows import Windows
from shadowprice.problem import Problem, dialect_of, unwrap
from shadowprice.stream.files.log import open_log, timed_batches
from shadowprice.stream.messages.types import Reading

Read = Callable[[], Iterable[Batch]]


class Hindsight(NamedTuple):
    """The prices of `best` are those of the budgets alone."""

    best: Optimum
    cap_prices: dict[Period, Floats]  # by resource: what one more unit in every window earns


def optimum(
    log: Any, problem: Problem | str | os.PathLike[str], **reading: Unpack[Reading]
) -> dict[str, Any]:
    """Work out the most that a log could have earned. Flights and caps count, but not user caps.

    Args:
        log: As for `replay`.
        problem: A `Problem`, or the path of one.
        **reading: How to read the files, as for `replay`.

    Returns:
        The fractional optimum's `value`, a certified `bound` above it, the `gap` between them,
        whether it is `feasible`, and each resource's `spend` and `prices`.

    Raises:
        InputError: The log or the problem is wrong.

    >>> log = [{"id": n, "options": [{"id": "a", "reward": n, "use": {"x": 1}}]} for n in (1, 3)]
    >>> round(optimum(log, Problem({"x": 1.5}))["value"], 6)
    3.5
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
    return hindsight(problem, read).best


def hindsight(problem: ProblemSpec, read: Read) -> Hindsight:
    """That optimum, with the worth of its caps."""
    closed = problem.timed or any(resource.paused for resource in problem.resources)

    def batches() -> Iterator[Batch]:
        return (problem.in_flight(batch) if closed else batch for batch in read())

    windows = Windows(problem, batches())
    size = len(problem.names)
    best = solve_log(
        lambda: map(windows.charged, batches()), windows.budgets, problem.terms, problem.must_choose
    )
    of_budgets = best._replace(prices=best.prices[:size], spend=best.spend[:size])
    return Hindsight(of_budgets, windows.cap_prices(best.prices))
