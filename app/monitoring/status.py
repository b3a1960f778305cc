"""How anything that decides stands: its counts, and each resource's spend against its plan."""

import math
from collections import Counter
from datetime import UTC, datetime
from typing import Any

from shadowprice.algos.base.arrays import Record
from shadowprice.algos.core.clock import elapsed_share
from shadowprice.algos.model.periods import DAY, Period, label, period_of, windows_at
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.model.resource import Resource
from shadowprice.algos.runtime.engine import Standing
from shadowprice.algos.runtime.local_processor import View


def status_in(view: View) -> dict[str, Any]:
    """The keys that the status of a server and that of a job share."""
    return {
        "revision": view.revision,
        "timezone": str(view.problem.zone),
        **summary(view.problem, view.standing, view.clock, view.counters, view.reward),
        "clock_source": view.clock_source,
        "unbilled": view.unbilled,
    }


def summary(
    problem: ProblemSpec, standing: Standing, clock: Record, counters: Counter[str], reward: float
) -> dict[str, Any]:
    """The keys of a status that need no Kafka."""
    now = float(clock["now"])
    rows = _resource_rows(problem, standing, clock)
    return {
        "policy": problem.policy,
        "clock": datetime.fromtimestamp(now, UTC).isoformat() if math.isfinite(now) else None,
        "requests": counters["requests"],
        "counts": {key: count for key, count in (+counters).items() if key != "requests"},
        "reward": reward,
        "objective": reward + problem.terms.value(standing.spend),
        "spend": {name: row["spend"] for name, row in rows.items()},
        "resources": rows,
    }


def _resource_rows(problem: ProblemSpec, standing: Standing, clock: Record) -> dict[str, Any]:
    """How each resource stands. Its `caps` are in the windows of the job's clock."""
    windows = open_windows(problem, standing, float(clock["now"]))
    rows = {}
    for at, resource in enumerate(problem.resources):
        caps = {}
        for period in (x for x in problem.periods if getattr(resource, x.key) < math.inf):
            key = windows.get(period)
            caps[period.name] = {
                "cap": getattr(resource, period.key),
                "window": key and label(key, problem.zone),
                "spend": float(standing.windows[key][at]) if key in standing.windows else 0.0,
            }
        figures = (float(x[at]) for x in (standing.spend, standing.held, standing.prices))
        today = caps[DAY.name]["spend"] if DAY.name in caps else math.inf
        if not resource.removed:
            rows[resource.name] = _row(problem, clock, resource, *figures, today) | {"caps": caps}
    return rows


def open_windows(problem: ProblemSpec, standing: Standing, now: float) -> dict[Period, int]:
    """The window of each period with caps that holds this time, or without one its latest."""
    timed = math.isfinite(now)
    keys = windows_at(problem.periods, now, problem.zone) if timed else sorted(standing.windows)
    return {period_of(key): key for key in keys}


def _row(
    problem: ProblemSpec, clock: Record, resource: Resource, *numbers: float
) -> dict[str, Any]:
    """The plan is an even one, and pace is spend over that. The projection is at the mean rate."""
    spend, held, price, today = numbers
    over = _share_over(problem, clock, resource)
    budget = resource.budget
    now = clock["now"]
    if resource.paused or now >= resource.end:
        state = "paused" if resource.paused else "ended"
        projected = spend
    else:
        state = "waiting" if now < resource.start else "spent" if spend >= budget else "active"
        projected = max(min(spend / over, budget), spend) if over else math.inf
    figures = {
        "budget": budget,
        "spend": spend,
        "held": held,
        "daily_cap": resource.daily_cap,
        "today": today if math.isfinite(resource.daily_cap) else math.inf,
        "plan": over * budget if over else math.inf,
        "pace": spend / (over * budget) if over and 0 < budget < math.inf else math.inf,
        "user_cap": resource.user_cap,
        "price": price,
        "projected": projected,
    }
    return {"state": state} | {key: x if math.isfinite(x) else None for key, x in figures.items()}


def _share_over(problem: ProblemSpec, clock: Record, resource: Resource) -> float:
    start = max(resource.start, problem.start)
    end = min(resource.end, problem.end)
    if math.isinf(end):
        return elapsed_share(float(clock["requests"]), 0, max(problem.horizon, 1))
    start = start if math.isfinite(start) else clock["first"]
    return float(elapsed_share(clock["now"], start, end))
