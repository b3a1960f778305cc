"""The console: one read-only page for a server, a front and a Kafka job. It runs no script."""

import math
from collections.abc import Mapping
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from shadowprice.algos.runtime.trace import Point, Series
from shadowprice.algos.runtime.view import View
from shadowprice.algos.status.figures import Figures
from shadowprice.algos.status.rows import position_of
from shadowprice.backtest.page import Cell, Table, render
from shadowprice.formatting import counts_text, rough
from shadowprice.monitoring import listing
from shadowprice.monitoring.listing import Query, limit_text, percent, used_bar
from shadowprice.monitoring.plot import Line, Plot, plot
from shadowprice.monitoring.wording import HEADINGS, limit_words, moment, why

HEADERS = {
    "cache-control": "no-store",
    "x-content-type-options": "nosniff",
    "x-frame-options": "DENY",
}


class Host(NamedTuple):
    """What only the host knows."""

    job: str
    trouble: str | None = None  # why it is not serving well
    lag: int | None = None


def console_page(view: View, host: Host, asked: Mapping[str, str]) -> str:
    """All resources, or the one that the address names. Raises InputError for a wrong address."""
    figures = Figures(view)
    now = view.standing.now
    zone = view.problem.zone
    clock = (
        f"{datetime.fromtimestamp(now, zone):%Y-%m-%d %H:%M:%S} {zone}" if now > -math.inf else ""
    )
    if "resource" in asked:
        template = "resource.html.jinja"
        values = _one(figures, position_of(view.problem, asked["resource"]))
    else:
        template = "console.html.jinja"
        values = _all(figures, Query.parse(asked))
    shared = {"title": host.job, "host": host, "view": view, "clock": clock, "headings": HEADINGS}
    return render("shadowprice.monitoring", template, **shared, **values)


def _all(figures: Figures, query: Query) -> dict[str, Any]:
    counters = figures.view.counters
    return {
        "requests": counters["requests"],
        "counts": counts_text({key: x for key, x in counters.items() if key != "requests"}),
        "resources": len(figures.live),
        "concerns": listing.concern_counts(figures),
        "urgent": listing.most_urgent(figures),
        "query": query,
        "listing": listing.listing(figures, query),
    }


def _one(figures: Figures, at: int) -> dict[str, Any]:
    resource = figures.problem.resources[at]
    zone = figures.problem.zone
    series = _series(figures, resource.name)
    concern = figures.concern[at]
    ends = {"from": moment(resource.start, zone), "to": moment(resource.end, zone)}
    return {
        "resource": resource,
        "state": figures.state[at],
        "flight": " ".join(f"{word} {when}" for word, when in ends.items() if when),
        "concern": concern,
        "why": concern and why(figures, at),
        "spend": figures.spend[at],
        "held": figures.view.standing.held[at],
        "pace": percent(figures.pace[at]),
        "plan": figures.plan[at],
        "projected": figures.projection.expected[at],
        "price": figures.view.standing.prices[at],
        "limits": _limits(figures, at),
        "spend_plot": _spend_plot(figures, at, series),
        "price_plot": plot([Line("price", "main", series.time, series.price)], zone),
    }


def _series(figures: Figures, name: str) -> Series:
    """The trace, which a job that has a time continues to the present."""
    trace = figures.view.trace
    if figures.now > -math.inf:
        present = Point.of(figures.now, figures.view.standing)
        trace = trace.with_names(figures.problem.names).with_point(present)
    return trace.series(name)


def _limits(figures: Figures, at: int) -> Table:
    limits = [limit for limit in figures.limits if limit.most[at] < math.inf]
    binding = figures.limits[figures.binding[at]]
    zone = figures.problem.zone
    return Table(
        {
            "Limit": [Cell(limit_words(x), note="binds" if x is binding else "") for x in limits],
            "Spent": [rough(x.spend[at]) for x in limits],
            "Of": [rough(x.most[at]) for x in limits],
            "Used": [percent(x.used[at]) for x in limits],
            "": [used_bar(x.used[at]) for x in limits],
            "Left": [limit_text(x.left[at]) for x in limits],
            "Resets": [moment(x.resets_at[at], zone) or "never" for x in limits],
        }
    )


def _spend_plot(figures: Figures, at: int, series: Series) -> Plot | None:
    """Where there is an end in time, the plan and the projection run on to it."""
    problem = figures.problem
    resource = problem.resources[at]
    end = min(resource.end, problem.end)
    times = series.time
    if moment(end, problem.zone) and len(times):
        times = np.unique([times[0], max(resource.start, times[0]), end, max(end, times[-1])])
    shares = figures.elapsed_at(times, series.requests if times is series.time else 0, at)
    planned = shares * resource.budget if shares.any() and resource.budget < math.inf else math.nan
    lines = [
        Line("spent", "main", series.time, series.spend),
        Line("even plan", "plan", times, np.full(len(times), planned)),
        Line("floor", "floor", times, np.full(len(times), resource.floor or math.nan)),
    ]
    if figures.now < end and moment(end, problem.zone):
        course = np.array([figures.spend[at], figures.projection.expected[at]])
        lines.append(Line("projected", "projected", np.array([figures.now, end]), course))
    return plot(lines, problem.zone)
