"""The report's tables, with their numbers and words as they are shown."""

import math
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime, timedelta, tzinfo
from itertools import islice
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from shadowprice.algos.model.resource import Resource
from shadowprice.algos.status.figures import FULL
from shadowprice.backtest.page import COLOURS, ROWS, Bar, Cell, Table
from shadowprice.backtest.served import gain_rows, limit_words
from shadowprice.backtest.summary import Results, at_cap, ratio, reported_rows, shortfalls
from shadowprice.backtest.time_series import used_share
from shadowprice.backtest.what_if import shifts, targets
from shadowprice.formatting import evenly, figure, share, signed

DELIVERED = 0.95  # of a budget
_COVERED = 0.9
_KINDS = {True: "constraint", False: "target with a penalty"}
_MOST_ROUNDING = 0.05  # of a number that is shown


class Budget(NamedTuple):
    """One resource at the end of the run. Its price is the optimum's, or else the run's last."""

    position: int
    name: str
    budget: float
    spend: float
    used: float | None
    binds: bool
    price: float


class _Earner(NamedTuple):
    """A row of the table of earnings."""

    name: Cell
    earned: float
    style: str = ""  # of its bar


class ReportTables:
    """A method for each table. One with no rows is not shown."""

    def __init__(self, results: Results, summary: Mapping[str, Any]) -> None:
        self._results = results
        self._summary = summary
        self._run = results.run
        self._best = results.best
        self._problem = results.run.problem
        self.budgets = self._ranked()
        self._colours = dict(zip((each.name for each in self.budgets), COLOURS, strict=False))
        self._caps = summary.get("caps", [])
        self._caps_of: dict[str, list[Mapping[str, Any]]] = {}
        for cap in self._caps:
            self._caps_of.setdefault(cap["resource"], []).append(cap)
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
        rows = self._earners()
        values = [row.earned for row in rows]
        low = min(0, *values)
        width = max(0, *values) - low or 1.0
        bars = [Bar(abs(x.earned) / width, (min(x.earned, 0) - low) / width, x.style) for x in rows]
        columns: dict[str, Any] = {
            "Policy": [row.name for row in rows],
            "": bars,
            "Earned": list(map(_aligned(values), values)),
        }
        if self._best and self._best.value > 0:
            columns["Of the best"] = [share(ratio(value, self._best)) for value in values]
        return Table(columns)

    def _earners(self) -> list[_Earner]:
        rows: list[_Earner] = []
        for name, runs in self._results.runs.items():
            notes = []
            if len(runs) > 1:
                notes.append(f"mean of {len(runs)} runs")
            if any(x["hard"] for run in runs for x in shortfalls(run.problem, run.standing.spend)):
                notes.append("misses constraints")
            mean = fmean(run.objective for run in runs)
            rows.append(_Earner(Cell(name, note=", ".join(notes)), mean, "" if rows else "main"))
        if served := self._summary.get("served"):
            note = "passed limits" if served["passed"] else ""
            rows.insert(1, _Earner(Cell("as served", note=note), served["objective"]))
        if best := self._best:
            note = "" if best.feasible else "misses constraints"
            rows.insert(0, _Earner(Cell("best in hindsight", note=note), best.value, "best"))
        return rows

    def gains(self) -> Table:
        """The real run and the replay, resource by resource."""
        served = self._summary["served"]
        spend = self._summary["spend"]
        rows = gain_rows(served)
        real = [served["resources"][x.resource]["spend"] if x.resource else None for x in rows]
        ours = [spend[x.resource] if x.resource else None for x in rows]
        shown = _aligned(reward for x in rows for reward in (x.served, x.replayed))
        spent = _aligned(x for pair in zip(real, ours, strict=True) for x in pair)
        columns: dict[str, Any] = {
            "Resource": [self._name(x.resource or "(no resource)") for x in rows],
            "Spend as served": list(map(spent, real)),
            "Spend replayed": list(map(spent, ours)),
            "Reward as served": [shown(x.served) for x in rows],
            "Reward replayed": [shown(x.replayed) for x in rows],
            "Gain": [Cell(signed(shown, x.gain), "bad" if x.gain < 0 else "good") for x in rows],
        }
        return Table(columns)

    def shifts(self) -> Table:
        """The resources that fare differently under the other problem."""
        rows = shifts(self._summary)
        shown = _aligned(reward for x in rows for reward in (x.reward, x.other_reward))
        spent = _aligned(spend for x in rows for spend in (x.spend, x.other_spend))
        columns: dict[str, Any] = {
            "Resource": [self._name(x.resource) for x in rows],
            "Spend": [spent(x.spend) for x in rows],
            "Spend, what if": [spent(x.other_spend) for x in rows],
            "Reward": [shown(x.reward) for x in rows],
            "Reward, what if": [shown(x.other_reward) for x in rows],
            "Gain": [Cell(signed(shown, x.gain), "bad" if x.gain < 0 else "good") for x in rows],
        }
        return Table(columns)

    def targets(self) -> Table:
        """The floors, targets and constraints that either problem misses."""
        rows = targets(self._summary)
        shown = _aligned(by for x in rows for by in (x.by, x.other_by))
        columns: dict[str, Any] = {
            "Target": [x.name for x in rows],
            "Then": [Cell(x.verdict, "words") for x in rows],
            "Missed by": [shown(abs(x.by)) for x in rows],
            "Missed by, what if": [
                Cell(shown(abs(x.other_by)), "" if x.by else "bad") for x in rows
            ],
        }
        return Table(columns)

    def passed(self) -> Table:
        """The limits that the real run passed."""
        rows = self._summary["served"]["passed"]
        shown = _aligned(x["by"] for x in rows)
        columns: dict[str, Any] = {
            "Resource": [self._name(x["resource"]) for x in rows],
            "Limit": [Cell(limit_words(x), "words") for x in rows],
            "Passed by, in all": [Cell(shown(x["by"]), "bad") for x in rows],
        }
        return Table(columns)

    def resources(self) -> Table:
        """Every budget, with its flight if any has one."""
        rows = self.budgets
        best = self._best
        shown = _aligned(x for each in rows for x in (each.spend, each.budget))
        columns: dict[str, Any] = {"Resource": [self._name(x.name) for x in rows]}
        if any(flights := [self._flight(x.position) for x in rows]):
            columns["Flight"] = [Cell(flight, "words") for flight in flights]
        columns |= {
            "Spend": [shown(x.spend) for x in rows],
            "Budget": [shown(x.budget) if x.budget < math.inf else "no limit" for x in rows],
            "": [Bar(min(x.used or 0, 1), style="main" if x.binds else "") for x in rows],
            "Used": [share(x.used) for x in rows],
        }
        price = _aligned((x.price for x in rows), 3)
        columns["One more unit earns" if best else "Last price"] = [price(x.price) for x in rows]
        if any(worths := [self._cap_worth(x.name) for x in rows]):
            columns["One more unit of cap earns"] = [worth or "-" for worth in worths]
        return Table(columns)

    def _cap_worth(self, name: str) -> Cell | None:
        """Of the resource's cap that is most worth raising, if any is."""
        cap = max(self._caps_of.get(name, ()), key=lambda x: x.get("worth", 0), default={})
        if not cap.get("worth"):
            return None
        return Cell(_aligned([cap["worth"]], 3)(cap["worth"]), note=f"({cap['period']})")

    def _flight(self, position: int) -> str:
        """Whole days are given by the first and the last."""
        resource = self._problem.resources[position]
        start = _moment(resource.start, self._problem.zone, is_end=False)
        end = _moment(resource.end, self._problem.zone, is_end=True)
        if start and end:
            return f"{start} to {end}"
        if start:
            return f"from {start}"
        return f"to {end}" if end else ""

    def under_delivery(self) -> Table:
        """The budgets with much left over, emptiest first."""
        rows = self.undelivered
        shown = _aligned(x for each in rows for x in (each.spend, each.budget))
        columns: dict[str, Any] = {
            "Resource": [self._name(x.name) for x in rows],
            "Budget": [shown(x.budget) for x in rows],
            "Unspent": [shown(x.budget - x.spend) for x in rows],
            "Used": [share(x.used) for x in rows],
        }
        if any(causes := [self._cause(x) for x in rows]):
            columns["Likely cause"] = [Cell(cause, "words") for cause in causes]
        return Table(columns)

    def _cause(self, budget: Budget) -> str:
        resource = self._problem.resources[budget.position]
        if resource.paused:
            return "removed" if resource.removed else "paused"
        if self._outlasts_the_log(resource):
            return "the log covers only part of its dates"
        for use in self._caps_of.get(budget.name, ()):
            if 2 * use["full"] >= use["active"] > 0:
                return f"held back by its cap per {use['period']}"
        if resource.user_cap < math.inf:
            return "perhaps its cap per user"
        if not self._best:
            return ""
        if self._best.spend[budget.position] < DELIVERED * budget.budget:
            return "too few requests are worth giving to it, even in hindsight"
        return "hindsight would have spent it"

    def _outlasts_the_log(self, resource: Resource) -> bool:
        tally = self._results.tally
        if not tally or tally.first_time > tally.last_time:  # the log has no times
            return False
        start = max(resource.start, self._problem.start)
        if start == -math.inf:
            start = tally.first_time
        end = min(resource.end, self._problem.end)
        if end == math.inf:
            end = tally.last_time
        covered = min(end, tally.last_time) - max(start, tally.first_time)
        return covered < _COVERED * (end - start)

    def caps(self) -> Table:
        """A row for each cap, those most often reached first."""
        rows = self._caps
        shown = _aligned(x[key] for x in rows for key in ("cap", "most"))
        columns: dict[str, Any] = {
            "Resource": [self._name(x["resource"]) for x in rows],
            "Cap": [f"{shown(x['cap'])} per {x['period']}" for x in rows],
            "Most spent": [shown(x["most"]) for x in rows],
            "At the cap": list(map(at_cap, rows)),
        }
        if self._results.cap_prices:
            worth = _aligned((x["worth"] for x in rows), 3)
            columns["One more unit earns"] = [worth(x["worth"]) for x in rows]
        return Table(columns)

    def reported(self) -> Table:
        """Adjustments, overruns, and settlements that could not be billed."""
        rows = reported_rows(self._summary)
        shown = _aligned(x.amount for x in rows)
        columns: dict[str, Any] = {
            "Resource": [self._name(x.resource) for x in rows],
            "Kind": [Cell(x.kind, "words") for x in rows],
            "Amount": [shown(x.amount) for x in rows],
        }
        return Table(columns)

    def misses(self) -> Table:
        """The floors, targets and constraints that were not met."""
        rows = self._summary["shortfalls"]
        shown = _aligned(x["by"] for x in rows)
        columns: dict[str, Any] = {
            "Missed": [x["name"] for x in rows],
            "Kind": [Cell(_KINDS[x["hard"]], "words") for x in rows],
            "By": [f"{shown(abs(x['by']))} {'short' if x['by'] < 0 else 'over'}" for x in rows],
        }
        return Table(columns)


def _aligned(values: Iterable[float | None], digits: int = 2) -> Callable[[float | None], str]:
    """The decimals that suit a column's first rows, but for a later number that they would lose."""
    even = evenly(islice(values, 2 * ROWS), digits)

    def shown(value: float | None) -> str:
        text = even(value)
        if not value or not math.isfinite(value) or abs(value) < 1e-6:
            return text
        lost = abs(float(text.replace(",", "")) - value) > _MOST_ROUNDING * abs(value)
        return figure(float(f"{value:.2g}")) if lost else text

    return shown


def _moment(seconds: float, zone: tzinfo, is_end: bool) -> str:
    """One end of a flight, or nothing if it has none. An end at midnight is the day before."""
    if not -3e10 < seconds < 2e11:  # the years that have four digits
        return ""
    at = datetime.fromtimestamp(seconds, zone)
    if at.hour or at.minute or at.second:
        return f"{at.day} {at:%b %Y %H:%M}"
    day = at - timedelta(days=1) if is_end else at
    return f"{day.day} {day:%b %Y}"
