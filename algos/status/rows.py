"""A status as plain data: the job's counts, and a row for each resource."""

import math
from datetime import UTC, datetime, tzinfo
from typing import Any

import numpy as np

from shadowprice.algos.base import validation
from shadowprice.algos.base.arrays import Floats, Ints
from shadowprice.algos.model.periods import iso_time, label
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.view import View
from shadowprice.algos.status.figures import Figures
from shadowprice.algos.status.limits import Limit

Row = dict[str, Any]


def status_in(view: View, resource: str | None = None) -> dict[str, Any]:
    """The keys that the status of every host has, or only one resource's row."""
    problem = view.problem
    figures = Figures(view)
    if resource is not None:
        return rows_at(figures, np.array([position_of(problem, resource)]))[0]
    names = [problem.names[at] for at in figures.live.tolist()]
    rows = dict(zip(names, rows_at(figures, figures.live), strict=True))
    now = view.standing.now
    return {
        "revision": view.revision,
        "timezone": str(problem.zone),
        "clock_source": view.clock_source,
        "policy": problem.policy,
        "clock": datetime.fromtimestamp(now, UTC).isoformat() if math.isfinite(now) else None,
        "requests": view.counters["requests"],
        "counts": {key: count for key, count in (+view.counters).items() if key != "requests"},
        "reward": view.reward,
        "objective": view.reward + problem.terms.value(view.standing.spend),
        "spend": {name: row["spend"] for name, row in rows.items()},
        "resources": rows,
        "unbilled": view.unbilled,
    }


def position_of(problem: ProblemSpec, name: object) -> int:
    """That of a resource which a caller has named. Raises InputError if there is none."""
    resource = problem.get(name) if isinstance(name, str) else None
    if resource is None or resource.removed:
        known = [each.name for each in problem.resources if not each.removed]
        raise validation.unknown("the status", "resource", name, known)
    return problem.index[resource.name]


def rows_at(figures: Figures, positions: Ints) -> list[Row]:
    """The rows of these resources."""
    columns = {key: _plain(values[positions]) for key, values in _numbers(figures).items()}
    words = {"state": figures.state, "attention": figures.concern, "cause": figures.cause}
    columns |= {key: [x or None for x in each[positions].tolist()] for key, each in words.items()}
    rows = [
        dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)
    ]
    for at, row in zip(positions.tolist(), rows, strict=True):
        binding = figures.limits[figures.binding[at]]
        limited = binding.left[at] < math.inf
        row["binds"] = binding.key if limited else None
        row["available"] = binding.left.item(at) if limited else None
        if row["state"] in ("paused", "ended", "waiting"):
            row["available"] = 0.0
        caps = (cap for cap in reversed(figures.caps) if cap.most[at] < math.inf)
        row["caps"] = {cap.name: _cap(cap, at, figures.problem.zone) for cap in caps}
        row["today"] = row["caps"].get("day", {}).get("spend")
    return rows


def _numbers(figures: Figures) -> dict[str, Floats]:
    return {
        "budget": figures.budget.most,
        "spend": figures.spend,
        "left": figures.budget.left,
        "held": figures.view.standing.held,
        "floor": np.where(figures.floor > 0, figures.floor, math.nan),
        "daily_cap": figures.problem.column("daily_cap"),
        "user_cap": figures.problem.column("user_cap"),
        "plan": figures.plan,
        "pace": figures.pace,
        "price": figures.view.standing.prices,
        "projected": figures.projection.expected,
    }


def _cap(cap: Limit, at: int, zone: tzinfo) -> Row:
    return {
        "cap": cap.most.item(at),
        "window": cap.window and label(cap.window, zone),
        "spend": cap.spend.item(at),
        "left": cap.left.item(at),
        "resets_at": iso_time(cap.resets_at.item(at), zone),
    }


def _plain(values: Floats) -> list[Any]:
    return [value if math.isfinite(value) else None for value in values.tolist()]
