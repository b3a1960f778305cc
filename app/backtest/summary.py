"""What a replay earned and spent, as data."""

import dataclasses
from collections.abc import Mapping, Sequence
from statistics import fmean, stdev
from typing import Any, NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.model.adjustments import reported
from shadowprice.algos.model.periods import LIFETIME, Period, label, period_of
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.objectives.terms import PENALTY
from shadowprice.algos.offline.out_of_core import Optimum
from shadowprice.backtest.caps import CapUse, cap_uses
from shadowprice.backtest.runner import Run
from shadowprice.backtest.served import compared
from shadowprice.backtest.tally import Tally
from shadowprice.backtest.what_if import Side, side_by_side
from shadowprice.formatting import counted


@dataclasses.dataclass
class Results:
    """All that a replay found. `runs` has each policy's, one for each order of the requests."""

    runs: dict[str, list[Run]]
    best: Optimum | None
    shards: int = 1
    tally: Tally | None = None  # of the first run's choices
    served: Tally | None = None
    skipped: dict[str, str] = dataclasses.field(default_factory=dict)  # policies, and why
    warnings: Sequence[str] = ()
    cap_prices: Mapping[Period, Floats] = dataclasses.field(default_factory=dict)  # of `best`
    what_if: "Results | None" = None  # of the same log under another problem

    @property
    def run(self) -> Run:
        """The first policy's first run."""
        return next(iter(self.runs.values()))[0]


class Reported(NamedTuple):
    """Spend that the user's events put on a resource, or failed to."""

    resource: str
    kind: str
    amount: float


def summarise(results: Results) -> dict[str, Any]:
    """The first run in full, and a comparison if there are more."""
    runs = results.runs
    run = results.run
    best = results.best
    problem = run.problem
    spend = run.standing.spend
    summary: dict[str, Any] = {
        "policy": next(iter(runs)),
        "shards": results.shards,
        "requests": run.requests,
        "reward": run.reward,
        "objective": run.objective,
        "counts": dict(run.counters),
        "spend": _named(problem, spend),
        "budget": _named(problem, problem.column("budget")),
        "prices": _named(problem, run.standing.prices),
        "distance": float(np.linalg.norm(problem.terms.violation(spend))),
        "shortfalls": shortfalls(problem, spend),
        "warnings": list(results.warnings),
    }
    if results.served and results.tally:
        summary = {"served": compared(run, results.tally, results.served)} | summary
    if results.skipped:
        summary["skipped"] = dict(results.skipped)
    if problem.has_holds:
        summary["held"] = _named(problem, run.standing.held)
    extras = {"adjusted": _adjusted(problem), "overrun": run.overrun, "unbilled": run.unbilled}
    summary |= {key: amounts for key, amounts in extras.items() if amounts}
    summary |= _by_period(run, results.cap_prices)
    if best:
        summary |= _against_optimum(run, best)
    if sum(map(len, runs.values())) > 1 or results.skipped:
        summary["comparison"] = [_compared(name, each, best) for name, each in runs.items()]
    if (other := results.what_if) and results.tally and other.tally:
        summary["what_if"] = side_by_side(
            Side(run, results.tally, summary), Side(other.run, other.tally, summarise(other))
        )
    return summary


def _by_period(run: Run, cap_prices: Mapping[Period, Floats]) -> dict[str, Any]:
    """The spend in each window of the periods that have caps, and how full each cap was."""
    problem = run.problem
    entries: dict[str, Any] = {}
    for period in problem.periods:
        entries[f"spend_by_{period.name}"] = {
            label(key, problem.zone): _named(problem, run.windows[key])
            for key in sorted(run.windows)
            if period_of(key) == period
        }
    if uses := sorted(cap_uses(problem, run.windows), key=lambda use: -use.full):
        entries["caps"] = [
            {
                "resource": problem.names[use.position],
                "period": use.period.name,
                "cap": use.cap,
                "most": use.most,
                "full": use.full,
                "active": use.active,
                **_worth(use, cap_prices),
            }
            for use in uses
        ]
    return entries


def _worth(use: CapUse, cap_prices: Mapping[Period, Floats]) -> dict[str, float]:
    return {"worth": float(cap_prices[use.period][use.position])} if cap_prices else {}


def _against_optimum(run: Run, best: Optimum) -> dict[str, Any]:
    entries: dict[str, Any] = {
        "optimum": best.value,
        "optimum_gap": best.gap,
        "optimum_feasible": best.feasible,
        "ratio": ratio(run.objective, best),
        "regret": best.value - run.objective,
    }
    if run.problem.has_user_caps:
        entries["optimum_leaves_out"] = ["user_cap"]
    if cause := _why_above_optimum(run, best):
        entries["above_optimum"] = cause
    return entries


def ratio(objective: float, best: Optimum | None) -> float | None:
    """An objective as a share of the optimum, which means nothing unless that is positive."""
    if best is None or best.value <= 0:
        return 1.0 if best and objective == best.value else None
    return objective / best.value


def missing(names: Sequence[str]) -> str:
    """A few words on these missed constraints, or none if there are none."""
    if len(names) > 1:
        return f"missed {names[0]} and {len(names) - 1:,} more"
    return f"missed {names[0]}" if names else ""


def _why_above_optimum(run: Run, best: Optimum) -> str:
    """How a run came to earn more than the optimum, or nothing if it did not."""
    names = [each["name"] for each in shortfalls(run.problem, run.standing.spend)]
    most = max(run.objective, run.reward) if names else run.objective
    if most <= best.value + 1e-9 * abs(best.value):
        return ""
    if names:
        return f"only because it {missing(names)}"
    if run.problem.must_choose and run.counters["no_budget"]:
        return f"only because it left {run.counters['no_budget']:,} requests unserved"
    return f"within the optimum's own gap of {best.gap:.4%}"


def shortfalls(problem: ProblemSpec, spend: Floats) -> list[dict[str, Any]]:
    """Each constraint and penalised target that is missed: `by` is negative if it fell short."""
    terms = problem.terms
    totals = terms.lift(spend)
    row = terms.row
    outside = totals - np.clip(totals, row["low"], row["high"])
    missed = np.where(terms.row_kind == PENALTY, outside, terms.violation(spend))
    rows = np.flatnonzero(np.abs(missed) > 1e-9 * terms.unsigned().lift(spend))
    return [
        {"name": problem.labels[at], "by": float(missed[at]), "hard": bool(row["hard"][at])}
        for at in rows[np.argsort(-np.abs(missed[rows]), kind="stable")]
    ]


def at_cap(cap: Mapping[str, Any]) -> str:
    """In how many of its windows with any spend a cap was reached."""
    return f"{cap['full']:,} of {counted(cap['active'], cap['period'])}"


def reported_rows(summary: Mapping[str, Any]) -> list[Reported]:
    """What the events changed about spend, beyond ending holds."""
    kinds = {
        "adjusted": "adjustments, in the spend",
        "overrun": "billed above holds, in the spend",
        "unbilled": "settled but not billed, so not in the spend",
    }
    return [
        Reported(resource, words, amount)
        for key, words in kinds.items()
        for resource, amount in summary.get(key, {}).items()
    ]


def _adjusted(problem: ProblemSpec) -> dict[str, float]:
    net = {}
    for resource in problem.resources:
        if resource.adjustments:
            added, refunded = reported(resource, LIFETIME)
            net[resource.name] = (added - refunded) / 10.0**resource.decimals
    return net


def _named(problem: ProblemSpec, values: Floats) -> dict[str, float | None]:
    pairs = zip(problem.names, values.tolist(), strict=False)
    return {name: value if np.isfinite(value) else None for name, value in pairs}


def _compared(policy: str, runs: Sequence[Run], best: Optimum | None) -> dict[str, Any]:
    objectives = [run.objective for run in runs]
    distances = (np.linalg.norm(run.problem.terms.violation(run.standing.spend)) for run in runs)
    listed = (x for run in runs for x in shortfalls(run.problem, run.standing.spend))
    missed = [each["name"] for each in listed if each["hard"]]
    return {
        "policy": policy,
        "runs": len(runs),
        "objective": fmean(objectives),
        "deviation": stdev(objectives) if len(runs) > 1 else 0.0,
        "distance": fmean(distances),
        "ratio": ratio(fmean(objectives), best),
        "missed": list(dict.fromkeys(missed)),
    }
