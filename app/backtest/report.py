"""One self-contained HTML page about a run: its gain, its pace, its prices and its misses."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from shadowprice.algos.model.periods import DAY
from shadowprice.backtest import charts, page
from shadowprice.backtest.caps import spend_by_window
from shadowprice.backtest.page import ROWS
from shadowprice.backtest.report_tables import Budget, ReportTables
from shadowprice.backtest.summary import Results, summarise
from shadowprice.backtest.time_series import time_series_of
from shadowprice.formatting import counted, counts_text, evenly, signed

BASELINES = ("greedy", "mirror-descent")
_UNLIKE = 100


def write_report(path: Path, title: str, results: Results) -> None:
    """The first policy's first run is shown in full, and the others are compared with it."""
    summary = summarise(results)
    tables = ReportTables(results, summary)
    totals = [
        summary["objective"],
        summary.get("optimum"),
        summary.get("served", {}).get("objective"),
        summary.get("what_if", {}).get("objective"),
    ]
    text = page.render(
        "shadowprice.backtest",
        "report.html.jinja",
        title=title,
        summary=summary,
        problem=results.run.problem,
        best=results.best,
        tables=tables,
        charts=_charts(results, tables.budgets),
        total=evenly(totals),
        signed=signed,
        counted=counted,
        counts=counts_text(summary["counts"]),
        colours=page.COLOURS,
        others=page.OTHERS,
        script=page.table_script(),
    )
    # A file name that is not valid Unicode may be the title.
    path.write_text(text, "utf-8", errors="replace")


def _charts(results: Results, budgets: Sequence[Budget]) -> dict[str, Any]:
    """A chart with nothing to show is left out."""
    run = results.run
    drawn: dict[str, Any] = {}
    shown = [each.position for each in budgets[: len(page.COLOURS)]]
    used = np.array([each.used for each in budgets if each.used is not None])
    if run.requests and run.trace:
        series = time_series_of(run)
        zone = run.problem.zone
        if len(used):
            drawn["spend"] = charts.drawn(charts.spend, series, shown, zone)
        best_prices = results.best.prices if results.best else None
        drawn["prices"] = charts.drawn(charts.prices, series, shown, zone, best_prices)
    drawn |= _daily_charts(results, shown)
    if len(used) > ROWS:
        drawn["fullness"] = charts.drawn(charts.fullness, used)
    prices = np.array([each.price for each in budgets if each.binds and 0 < each.price < np.inf])
    if len(prices) > ROWS:
        drawn["worth"] = charts.drawn(charts.worth, prices)
    return drawn


def _daily_charts(results: Results, shown: list[int]) -> dict[str, Any]:
    """Spend by day, replayed and as served, if there is more than one day."""
    problem = results.run.problem
    # The ledger knows what became of holds, but keeps days only for a daily cap.
    windows = results.run.windows
    if results.tally and DAY not in problem.periods:
        windows = results.tally.windows
    replayed = spend_by_window(windows, DAY, len(problem.names))
    if len(replayed.keys) <= 1:
        return {}
    both = {"days": replayed}
    if results.served:
        both["served_days"] = spend_by_window(results.served.windows, DAY, len(problem.names))
    # Tokens and dollars cannot share an axis, and only their sizes tell them apart.
    totals = [total for total in replayed.spend.sum(axis=0)[shown] if total > 0] or [1]
    unlike = max(totals) > _UNLIKE * min(totals)
    draw = charts.shares_by_day if unlike else charts.by_day
    drawn = {name: charts.drawn(draw, own, shown, [*both.values()]) for name, own in both.items()}
    return {"unlike": unlike, **drawn}
