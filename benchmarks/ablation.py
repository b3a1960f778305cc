"""What each rule of the default policy earns: points of the optimum lost when it is left out.

    python -m benchmarks.ablation [RULE ...]

A rule is cut from a copy of the source, and measured on the kind of problem that it is there for.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import drawn, scenarios
from benchmarks.measuring import ROOT, changed_copy
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.model.history import joined, thin
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.backtest import synthetic
from shadowprice.hindsight import hindsight_optimum
from tests.problems import problem_of

MODULES = [
    "offline/bid_prices",
    *(f"policies/adaptive/{path.stem}" for path in (ROOT / "algos/policies/adaptive").glob("*.py")),
]
BASE = drawn.Shape(0, 8000, 0.2, 5, 3, 1, "gains", 0.6, False, "counted", 1)
SHAPES = {
    "short and tight": BASE._replace(length=800, tightness=0.05, resources=10, uses=3, spread=1),
    "a week of caps": BASE._replace(length=21_000, traffic="cycle, caps", days=7),
    "many tight budgets": BASE._replace(
        length=20_000, tightness=0.02, resources=100, options=7, uses=2, spread=1
    ),
}
# For each rule: the text that holds it, what takes its place, and the problem that shows it.
RULES = {
    "plans": ("    return bool(uses @", "    return False and bool(uses @", "short and tight"),
    "bid prices": ("duals._replace(budget=means)", "duals", "a few seats"),
    "initial price": ("if clock.requests > 1:", "if False:", "small budgets"),
    "pooled correction": ("job.lift + step * excess", "0.0", "many tight budgets"),
    "pooled worth": ("doubt = min(", "doubt = 0 * min(", "many tight budgets"),
    "gain": ("MOST_GAIN = ", "MOST_GAIN = 0 * ", "rewards double midway"),
    "first day": ("[0, 0.3, 0.6, 0.8, 0.9, 0.95]", "[0]", "day and night"),
    "sample by hour": ("if not outlook.cyclic:", "if True:", "a week of caps"),
    "recent volume": ("(today - 1) * lasting", "0", "a week of caps"),
    "later windows by hour": ("if period.seconds < DAY", "if False", "hours within a week"),
    "new resources": ("new = outlook.age <", "new = -outlook.age >", "a late flight"),
    "front-loading": ("LEAD = ", "LEAD = 0 * ", "halves in the last two hours, flat"),
    "early finish": ("EARLY = ", "EARLY = 0 * ", "horizon 30% too long, flat"),
    "history's weight": ("MISFIT = ", "MISFIT = 1e9 * ", "day and night, wrong history"),
    "outliers": ("OUTLIER = ", "OUTLIER = 1e9 * ", "one reward a million times the rest"),
}


def _seats(periods: int = 100, seats: int = 12) -> float:
    """Cheap fares come first and a few dear ones late, as 20 past runs show."""
    random, starts = np.random.default_rng(0), np.arange(periods + 1)
    problem, earned, best = problem_of(np.array([seats]), periods), 0.0, 0.0

    def run() -> Batch:
        fares = np.where(random.random(periods) < 0.2 * (starts[1:] > periods / 2), 6.0, 1.0)
        ones, resource = np.ones(periods), np.zeros(periods, np.int32)
        return Batch(starts, fares, starts, resource, ones, ones * math.nan)

    for _ in range(100):
        problem.history = joined([thin([run()]) for _ in range(20)], [0] * 20)
        earned += scenarios.earned(problem, batch := run(), "adaptive", 1, False)
        best += np.sort(batch.reward)[-seats:].sum()
    return earned / best


def _week(late: bool) -> tuple[ProblemSpec, Batch]:
    """Days and nights, under hourly caps and budgets, or with a flight from the third day."""
    batch = drawn.stream(SHAPES["a week of caps"]._replace(resources=2, options=1), 0)
    start, end = (synthetic.MIDNIGHT + days * synthetic.DAY for days in (2, 7))
    supply = np.bincount(batch.resource, batch.amount)
    keys = [{"budget": x / 3, "hourly_cap": x / 420} for x in supply]
    if late:
        keys = [{"budget": supply[0] / 5}, {"budget": supply[1] / 7, "start": start}]
        batch = batch.take(np.flatnonzero((batch.resource == 0) | (batch.time >= start)))
    return ProblemSpec(
        "week", {"end": end}, [("week", *x) for x in zip("ab", keys, strict=True)]
    ), batch


def share(name: str) -> float:
    """The default policy's share of the optimum on the problem of this name."""
    if name in SHAPES:
        scorer = drawn.Scorer(SHAPES[name])
        return scorer.earned(drawn.named("adaptive")) / scorer.optimum()
    if name == "a few seats":
        return _seats()
    outlier = False
    if name == "small budgets":
        batch = synthetic.generate(20_000, 1000, 8).batch._replace(time=np.full(20_000, math.nan))
        problem = problem_of(synthetic.budgets_for(batch, 1000), batch.size)
    elif name in ("hours within a week", "a late flight"):
        problem, batch = _week(late=name == "a late flight")
    else:
        scenario = scenarios.SCENARIOS[name.removesuffix(", flat")]
        problem, batch = scenarios.instance(scenario, 0.0 if "flat" in name else 0.6, 0)
        outlier = scenario.outlier
    best = hindsight_optimum(problem, lambda: [batch]).value
    return scenarios.earned(problem, batch, "adaptive", 1, outlier) / best


def without(rule: str) -> float:
    """The same, in a process whose policy lacks this rule."""
    old, new, name = RULES[rule]
    with tempfile.TemporaryDirectory() as folder:
        changed_copy(Path(folder), MODULES, {old: new})
        command = [sys.executable, "-c", f"import {__spec__.name} as x; print(x.share({name!r}))"]
        settings = {"PYTHONPATH": folder, "SHADOWPRICE_CACHE_DIR": f"{folder}/cache"}
        return float(subprocess.check_output(command, cwd=ROOT, env=os.environ | settings))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rules", nargs="*", help=f"of {', '.join(RULES)}")
    print("| Rule | Problem | With it | Without | Points |\n|---|---|--:|--:|--:|")
    for rule in parser.parse_args().rules or RULES:
        name = RULES[rule][2]
        whole, cut = share(name), without(rule)
        cells = f"{whole:.3f} | {cut:.3f} | {100 * (whole - cut):.1f}"
        print(f"| {rule.capitalize()} | {name.capitalize()} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
