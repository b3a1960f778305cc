"""A replay beside what was really served: the gain, and the limits that the real run passed."""

from collections.abc import Iterator, Mapping
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.model.periods import DAY, PERIODS, label
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.backtest.caps import NOISE, cap_uses
from shadowprice.backtest.runner import Run
from shadowprice.backtest.tally import Tally
from shadowprice.formatting import counted
from shadowprice.stream.files.log import Log
from shadowprice.stream.tables.dialect import Warnings

ASSUMPTION = "This assumes that the options not taken would have earned their logged rewards."


class Gain(NamedTuple):
    """What one resource's options earned in the real run, and how much more in the replay."""

    resource: str | None  # None for the options that use none
    served: float
    gain: float

    @property
    def replayed(self) -> float:
        """The reward in the replay."""
        return self.served + self.gain


def served_tally(log: Log, problem: ProblemSpec, warnings: Warnings) -> Tally | None:
    """What the options that a log marks as served add up to. The log is otherwise known to be good.

    The replay holds without this column, so a fault in it is only warned of.
    """
    tally = Tally(problem, list({DAY, *problem.periods}))
    try:
        for named in log.read(problem.index, served=True):
            starts = named.batch.option_start
            tally.add(named.batch, np.where(np.diff(starts) > 0, starts[:-1], -1))
    except InputError as error:
        warnings.add(f"no comparison with what was served, because of {error}")
        return None
    if not tally.chosen:
        warnings.add(f"{log.name}: no option is marked as served")
    elif not any(total > tally.chosen for total in accumulate(_option_counts(log, problem))):
        warnings.add(
            f"{log.name}: every option is marked as served, so a replay can only leave some out; "
            "export the options that were not taken too"
        )
    return tally


def _option_counts(log: Log, problem: ProblemSpec) -> Iterator[int]:
    return (int(np.ptp(named.batch.option_start)) for named in log.read(problem.index))


def compared(run: Run, ours: Tally, served: Tally) -> dict[str, Any]:
    """The summary's entry. Rewards and spend in it are those of the real run."""
    objective = served.reward + run.problem.terms.value(served.spend)
    gains = (ours.earned - served.earned).tolist()
    rows = zip(
        run.problem.names, served.earned.tolist(), gains, served.spend.tolist(), strict=False
    )
    resources = {
        name: {"reward": reward, "gain": gain, "spend": spend} for name, reward, gain, spend in rows
    }
    return {
        "chosen": served.chosen,
        "reward": served.reward,
        "objective": objective,
        "gain": run.objective - objective,
        "gain_share": (run.objective - objective) / abs(objective) if objective else None,
        "resources": resources,
        "no_resource": {
            "reward": served.free_reward,
            "gain": ours.free_reward - served.free_reward,
        },
        "passed": list(_passed(run.problem, served)),
        "assumption": ASSUMPTION,
    }


def _passed(problem: ProblemSpec, served: Tally) -> Iterator[dict[str, Any]]:
    """The log cannot tell what a resource spent if that has holds or adjustments."""
    names = problem.names
    budgets = problem.column("budget")
    as_logged = np.array([not (x.hold_seconds or x.adjustments) for x in problem.resources])
    for at in np.flatnonzero(as_logged & (served.spend > NOISE * budgets)).tolist():
        yield {
            "resource": names[at],
            "limit": "budget",
            "by": float(served.spend[at] - budgets[at]),
        }
    for use in cap_uses(problem, served.windows):
        if use.passed and as_logged[use.position]:
            yield {
                "resource": names[use.position],
                "limit": use.period.key,
                "by": use.excess,
                "windows": use.passed,
                "worst": label(use.most_at, problem.zone),
            }
    for at in np.flatnonzero(served.out_of_flight).tolist():
        yield {"resource": names[at], "limit": "flight", "by": float(served.out_of_flight[at])}


def limit_words(passed: Mapping[str, Any]) -> str:
    """Which limit the real run passed, and when."""
    for period in PERIODS:
        if period.key == passed["limit"]:
            when = f"{counted(passed['windows'], period.name)}, worst {passed['worst']}"
            return f"{period.key.replace('_', ' ')} ({when})"
    return "flight (spend outside its dates)" if passed["limit"] == "flight" else "budget"


def gain_rows(served: Mapping[str, Any]) -> list[Gain]:
    """The resources that earned anything in either run, with the largest change first."""
    named = [*served["resources"].items(), (None, served["no_resource"])]
    rows = [Gain(name, entry["reward"], entry["gain"]) for name, entry in named]
    return sorted((row for row in rows if row.served or row.gain), key=lambda row: -abs(row.gain))
