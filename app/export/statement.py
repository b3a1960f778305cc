"""Spend by day and resource, in ticks, on the stage's disk."""

import csv
import math
import re
from collections.abc import Container, Iterator, Mapping
from datetime import date, tzinfo
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from shadowprice.algos.model.periods import DAY
from shadowprice.algos.model.resource import Resource
from shadowprice.export.sources import Balance, Books
from shadowprice.export.stage import Stage
from shadowprice.stream.files.decisions import FORMULA

UNRECORDED = 0  # in place of a day's ordinal
_BEFORE, _WITHIN, _AFTER = range(3)  # the span
_SUMS = "sum(decided), sum(adjustments), sum(overruns), sum(held), total(unbilled)"
_COLUMNS = ("day", "resource", "billed", "adjustments", "overruns", "unbilled", "held")
_MOST_PENDING = 100_000


class Amounts(NamedTuple):
    """Ticks, but for `unbilled`, which is in the user's units as it is in the books."""

    decided: int = 0  # charged, less what was released
    adjustments: int = 0
    overruns: int = 0
    held: int = 0  # the part of `decided` that still is
    unbilled: float = 0.0

    @property
    def spend(self) -> int:
        """As the books count it."""
        return self.decided + self.adjustments + self.overruns


class Statement:
    """`resources` has every one that the job has had."""

    def __init__(self, stage: Stage, zone: tzinfo, resources: Mapping[str, Resource]) -> None:
        self._db = stage.db
        self._span = stage.span
        self._zone = zone
        self.resources = resources
        self._pending: dict[tuple[int, int, str], Amounts] = {}
        self._db.execute(
            f"CREATE TABLE statement (part, day, resource, {', '.join(Amounts._fields)})"
        )

    def add(self, time: float, resource: str, amounts: Amounts) -> None:
        """Count amounts in the day of a time."""
        part = _BEFORE if time < self._span.start else _WITHIN if time < self._span.end else _AFTER
        key = part, DAY.window(time, self._zone), resource
        if (before := self._pending.get(key)) is not None:
            amounts = Amounts._make(a + b for a, b in zip(before, amounts, strict=True))
        self._pending[key] = amounts
        if len(self._pending) > _MOST_PENDING:
            self._flush()

    def reconcile(self, books: Books, removed: Container[str]) -> list[str]:
        """Put what the books have beyond the traffic under UNRECORDED. Say whose that is.

        The books forget what a name spent before it was `removed`, and the statement does not.
        """
        self._flush()
        rows = self._db.execute(f"SELECT resource, {_SUMS} FROM statement GROUP BY 1")
        totals = {name: Amounts(*sums) for name, *sums in rows}
        part = _WITHIN if self._span.start == -math.inf else _BEFORE
        for name, balance in books.balances.items():
            rest = _rest(balance, totals.get(name, Amounts()), self.resources[name])
            if any(rest) and name not in removed:
                self._pending[part, UNRECORDED, name] = rest
        names = [name for _, _, name in self._pending]
        self._flush()
        return names

    def opening(self) -> Iterator[tuple[int, str, float]]:
        """By day and resource, what decisions spent before the span, and all that is unrecorded."""
        query = """
            SELECT day, resource, sum(decided + overruns) FROM statement WHERE part = ? OR day = ?
            GROUP BY 1, 2 HAVING sum(decided + overruns) ORDER BY 1, 2
        """
        for day, name, ticks in self._db.execute(query, (_BEFORE, UNRECORDED)):
            yield day, name, self.resources[name].amount(ticks)

    def write(self, path: Path) -> None:
        """The span's rows, as CSV."""
        query = f"""
            SELECT day, resource, {_SUMS} FROM statement WHERE part = ? GROUP BY 1, 2 ORDER BY 1, 2
        """
        with path.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(_COLUMNS)
            for day, name, *sums in self._db.execute(query, [_WITHIN]):
                writer.writerow(_row(day, self.resources[name], Amounts(*sums)))

    def _flush(self) -> None:
        rows = ((*key, *amounts) for key, amounts in self._pending.items())
        self._db.executemany("INSERT INTO statement VALUES (?, ?, ?, ?, ?, ?, ?, ?)", rows)
        self._pending = {}


def _rest(balance: Balance, counted: Amounts, resource: Resource) -> Amounts:
    """Unbilled amounts are sums of floats, so they agree only to within their noise."""
    unbilled = balance.unbilled - counted.unbilled
    if abs(unbilled) < max(resource.amount(1) / 2, 1e-9 * balance.unbilled):
        unbilled = 0.0
    return Amounts(
        balance.spend - counted.spend, held=balance.held - counted.held, unbilled=unbilled
    )


def _row(day: int, resource: Resource, amounts: Amounts) -> list[str]:
    """A name that a spreadsheet would run gets an apostrophe."""
    unbilled = round(Decimal(repr(amounts.unbilled)).scaleb(resource.decimals))
    ticks = (
        amounts.spend - amounts.held,
        amounts.adjustments,
        amounts.overruns,
        unbilled,
        amounts.held,
    )
    return [
        "unrecorded" if day == UNRECORDED else date.fromordinal(day).isoformat(),
        f"'{resource.name}" if re.match(FORMULA, resource.name) else resource.name,
        *(f"{Decimal(each).scaleb(-resource.decimals).normalize():f}" for each in ticks),
    ]
