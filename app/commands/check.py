"""`shadowprice check`."""

import argparse
import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.policies.registry import make_policy
from shadowprice.backtest.inputs import problem_for
from shadowprice.backtest.log_stats import LogStats, log_stats
from shadowprice.backtest.served import served_tally
from shadowprice.commands import show
from shadowprice.file_options import from_arguments
from shadowprice.formatting import table
from shadowprice.stream.files.log import open_log, timed_batches
from shadowprice.stream.tables.dialect import Warnings

_NAMED = 5


def main(options: argparse.Namespace) -> None:
    dialect = dataclasses.replace(from_arguments(options), warnings=Warnings(logged=False))
    problem = problem_for(options.log, options.problem, dialect)
    with open_log(options.log, dialect, problem.zone, problem.index) as log:
        found = log_stats(timed_batches(log, problem.index, problem.timed), problem.index)
        if problem.has_user_caps and not log.source.has("user"):
            dialect.warnings.add(f"{log.name}: has no user column, so no user_cap will apply")
        if log.source.marks_served():
            served_tally(log, problem, dialect.warnings)
    make_policy(problem.changed(problem.place, {"horizon": found.requests}))
    warnings = [
        *dialect.warnings,
        *_span_warnings(problem, found),
        *_resource_warnings(problem, found),
    ]
    result = {"requests": found.requests, "resources": len(problem.names), "warnings": warnings}
    show(options, result, _as_text)


def _span_warnings(problem: ProblemSpec, found: LogStats) -> Iterator[str]:
    horizon = problem.horizon
    if math.isfinite(horizon) and abs(found.requests - horizon) > 0.1 * horizon:
        yield f"the horizon is {horizon:,}, and the log has {found.requests:,} requests"
    if found.first < problem.start or found.last >= problem.end:
        yield "some requests fall before the start or after the end"
    if found.last < problem.end - 0.1 * (problem.end - max(problem.start, found.first)):
        yield "the log stops well before the end, so budgets will be left over"
    if problem.unpaced():
        yield "there is no horizon or end: replay takes the log's count, but a live job won't pace"


def _resource_warnings(problem: ProblemSpec, found: LogStats) -> Iterator[str]:
    budget = problem.column("budget")
    offered = found.offered
    outside = (problem.column("start") > found.last) | (problem.column("end") <= found.first)
    doubts = {
        "never offered": offered == 0,
        "offered less than the budget": (offered > 0) & (offered < budget) & (budget < math.inf),
        "offered less than the floor": offered < problem.column("floor"),
        "out of flight for the whole log": outside & (found.requests > found.timeless),
    }
    for text, which in doubts.items():
        if names := [problem.names[at] for at in np.flatnonzero(which)]:
            more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
            yield f"{text}: {', '.join(names[:_NAMED])}{more}"


def _as_text(result: Mapping[str, Any]) -> str:
    head = f"ok: {result['requests']:,} requests, {result['resources']:,} resources"
    return table([[head], *([f"warning: {each}"] for each in result["warnings"])], "<")
