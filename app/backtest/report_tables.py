"""The report's tables, with their numbers and words as they are shown."""

import math
from collections.abc import Mapping
from datetime import datetime, timedelta
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from shadowprice.backtest.caps import FULL
from shadowprice.backtest.page import COLOURS, Bar, Cell, Table
from shadowprice.backtest.served import gain_rows, limit_words
from shadowprice.backtest.summary import Results, at_cap, ratio, reported_rows, shortfalls
from shadowprice.backtest.time_series import used_share
from shadowprice.formatting import evenly, share, signed

ROWS = 15
DELIVERED = 0.95  # of a budget
_COVERED = 0.9


class Budget(NamedTuple):
    """One resource at the end of the run. Its price is the optimum's, or else the run's last."""

    position: int
    name: str
    budget: float
    spend: float
    used: float | None
    binds: bool
    price: float


class ReportTables:
    """A method for each table. One with no rows is not shown."""

    def __init__(self, results: Results, summary: Mapping[str, Any]) -> None:
        self._results = results
        self._summary = summary
        self._run, self._best, self._problem = results.run, results.best, results.run.problem
        self.budgets = self._ranked()
        self._colours = dict(zip((each.name for each in self.budgets), COLOURS, strict=False))
        self._caps = summary.get("caps", [])
        short = (x for x in self.budgets if x.used is not None and x.used < DELIVERED)
        self.undelivered = sorted(short, key=lambda x: x.used or 0.0)

    def _ranked(self) -> list[Budget]:
        """Those that bind first, by price times budget, which does not depend on their units."""
        best = self._best
        names = self._problem.names
        budgets = self._problem.column("budget")
        spend = self._run.standing.spend
        prices = best.prices if best else self._run.standing.prices
        if best:
            binds = (prices > 0) & (best.spend >= FULL * budgets)
        else:
            binds = (spend >= FULL * budgets) & (budgets > 0)
        used = used_share(spend, budgets)
        size = np.where(np.isfinite(budgets), budgets, spend)
        stake = np.abs(np.where(np.isfinite(prices), prices, 0)) * size
        shares = [None if np.isnan(each) else each for each in used.tolist()]
        return [
            Budget(at, names[at], budgets[at], spend[at], shares[at], binds[at], prices[at])
            for at in np.lexsort((-used, -stake, ~binds)).tolist()
        ]

    def _name(self, name: str) -> Cell:
        return Cell(name, colour=self._colours.get(name, "transparent"))

    def earned(self) -> Table:
        """Each policy, between the optimum and the real run. Bars run from a common zero."""
        best = self._best
        served = self._summary.get("served")
        rows: list[tuple[Cell, float, str]] = []
        for name, runs in self._results.runs.items():
            notes = [f"mean of {len(runs)} runs"] * (len(runs) > 1)
            if any(x["hard"] for run in runs for x in shortfalls(run.problem, run.standing.spend)):
                notes.append("misses constraints")
            mean = fmean(run.objective for run in runs)
            rows.append((Cell(name, note=", ".join(notes)), mean, "" if rows else "main"))
        if served:
            note = "passed limits" * bool(served["passed"])
            rows.insert(1, (Cell("as served", note=note), served["objective"], ""))
        if best:
            note = "misses constraints" * (not best.feasible)
            rows.insert(0, (Cell("best in hindsight", note=note), best.value, "best"))
        values = [value for _, value, _ in rows]
        low = min(0, *values)
        span = max(0, *values) - low or 1.0
        columns: dict[str, Any] = {
            "Policy": [name for name, _, _ in rows],
            "": [Bar(abs(x) / span, (min(x, 0) - low) / span, style) for _, x, style in rows],
            "Earned": list(map(evenly(values), values)),
        }
        if best and best.value > 0:
            columns["Of the best"] = [share(ratio(value, best)) for value in values]
        return Table(columns)

    def gains(self) -> Table:
        """The real run and the replay, resource by resource."""
        served = self._summary["served"]
        spend = self._summary["spend"]
        every = gain_rows(served)
        rows = every[:ROWS]
        real = [served["resources"][name]["spend"] if name else None for name, _, _ in rows]
        ours = [spend[name] if name else None for name, _, _ in rows]
        shown = evenly(x for _, was, gain in rows for x in (was, was + gain))
        spent = evenly([*real, *ours])
        columns: dict[str, Any] = {
            "Resource": [self._name(name or "(no resource)") for name, _, _ in rows],
            "Spend as served": list(map(spent, real)),
            "Spend replayed": list(map(spent, ours)),
            "Reward as served": [shown(was) for _, was, _ in rows],
            "Reward replayed": [shown(was + gain) for _, was, gain in rows],
            "Gain": [Cell(signed(shown, x), "bad" if x < 0 else "good") for _, _, x in rows],
        }
        return Table(columns, len(every) - len(rows))

    def passed(self) -> Table:
        """The limits that the real run passed."""
        every = self._summary["served"]["passed"]
        rows = every[:ROWS]
        shown = evenly(x["by"] for x in rows)
        columns: dict[str, Any] = {
            "Resource": [self._name(x["resource"]) for x in rows],
            "Limit": [Cell(limit_words(x), "words") for x in rows],
            "Passed by, in all": [Cell(shown(x["by"]), "bad") for x in rows],
        }
        return Table(columns, len(every) - len(rows))

    def resources(self) -> Table:
        """Every budget, with its flight if any has one."""
        rows = self.budgets[:ROWS]
        best = self._best
        shown = evenly(x for each in rows for x in (each.spend, each.budget))
        columns: dict[str, Any] = {"Resource": [self._name(x.name) for x in rows]}
        if any(flights := [self._flight(x.position) for x in rows]):
            columns["Flight"] = [Cell(flight, "words") for flight in flights]
        columns |= {
            "Spend": [shown(x.spend) for x in rows],
            "Budget": [shown(x.budget) if x.budget < math.inf else "no limit" for x in rows],
            "": [Bar(min(x.used or 0, 1), style="main" if x.binds else "") for x in rows],
            "Used": [share(x.used) for x in rows],
        }
        price = evenly((x.price for x in rows), 3)
        columns["One more unit earns" if best else "Last price"] = [price(x.price) for x in rows]
        return Table(columns, len(self.budgets) - len(rows))

    def _flight(self, position: int) -> str:
        """Whole days are given by the first and the last."""
        resource = self._problem.resources[position]
        parts = []
        for word, seconds, days in (("from", resource.start, 0), ("to", resource.end, 1)):
            if -3e10 < seconds < 2e11:  # the years that have four digits
                at = datetime.fromtimestamp(seconds, self._problem.zone)
                whole = not (at.hour or at.minute or at.second)
                day = at - timedelta(days * whole)
                parts.append(f"{word} {day.day} {day:%b %Y}" + f" {at:%H:%M}" * (not whole))
        text = " ".join(parts)
        return text.removeprefix("from ") if len(parts) == 2 else text

    def under_delivery(self) -> Table:
        """The budgets with much left over, emptiest first."""
        rows = self.undelivered[:ROWS]
        shown = evenly(x for each in rows for x in (each.spend, each.budget))
        columns: dict[str, Any] = {
            "Resource": [self._name(x.name) for x in rows],
            "Budget": [shown(x.budget) for x in rows],
            "Unspent": [shown(x.budget - x.spend) for x in rows],
            "Used": [share(x.used) for x in rows],
        }
        if any(causes := [self._cause(x) for x in rows]):
            columns["Likely cause"] = [Cell(cause, "words") for cause in causes]
        return Table(columns, len(self.undelivered) - len(rows))

    def _cause(self, budget: Budget) -> str:
        resource = self._problem.resources[budget.position]
        tally = self._results.tally
        start = max(resource.start, self._problem.start)
        end = min(resource.end, self._problem.end)
        if resource.paused:
            return "removed" if resource.removed else "paused"
        if tally and tally.first_time <= tally.last_time:
            start = start if start > -math.inf else tally.first_time
            end = end if end < math.inf else tally.last_time
            if min(end, tally.last_time) - max(start, tally.first_time) < _COVERED * (end - start):
                return "the log covers only part of its dates"
        for use in self._caps:
            if use["resource"] == budget.name and 2 * use["full"] >= use["active"] > 0:
                return f"held back by its cap per {use['period']}"
        if resource.user_cap < math.inf:
            return "perhaps its cap per user"
        if self._best and self._best.spend[budget.position] < DELIVERED * budget.budget:
            return "too few requests are worth giving to it, even in hindsight"
        return "hindsight would have spent it" if self._best else ""

    def caps(self) -> Table:
        """A row for each cap, those most often reached first."""
        rows = self._caps[:ROWS]
        shown = evenly(x[key] for x in rows for key in ("cap", "most"))
        columns: dict[str, Any] = {
            "Resource": [self._name(x["resource"]) for x in rows],
            "Cap": [f"{shown(x['cap'])} per {x['period']}" for x in rows],
            "Most spent": [shown(x["most"]) for x in rows],
            "At the cap": list(map(at_cap, rows)),
        }
        return Table(columns, len(self._caps) - len(rows))

    def reported(self) -> Table:
        """Adjustments, overruns, and settlements that could not be billed."""
        every = reported_rows(self._summary)
        rows = every[:ROWS]
        shown = evenly(amount for _, _, amount in rows)
        columns: dict[str, Any] = {
            "Resource": [self._name(name) for name, _, _ in rows],
            "Kind": [Cell(kind, "words") for _, kind, _ in rows],
            "Amount": [shown(amount) for _, _, amount in rows],
        }
        return Table(columns, len(every) - len(rows))

    def misses(self) -> Table:
        """The floors, targets and constraints that were not met."""
        every = self._summary["shortfalls"]
        rows = every[:ROWS]
        shown = evenly(x["by"] for x in rows)
        columns = {
            "Missed": [x["name"] for x in rows],
            "Kind": ["constraint" if x["hard"] else "target with a penalty" for x in rows],
            "By": [f"{shown(abs(x['by']))} {'short' if x['by'] < 0 else 'over'}" for x in rows],
        }
        return Table(columns, len(every) - len(rows))
