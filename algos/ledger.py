"""The ledger: integer counts of what each resource has been charged, for life and for each day.

All three counts only ever rise, so a repeated report of them changes nothing. What is spent or
held is `charged - released`, and what is still held is `charged - closed`.
"""

import math
from datetime import date, datetime, time, tzinfo

import numpy as np

from shadowprice.algos.arrays import Floats, Ints, Records
from shadowprice.algos.jit import inline
from shadowprice.algos.problem import Problem
from shadowprice.algos.resource import UNLIMITED

COUNTS = ("charged", "released", "closed")
BOOK = np.dtype(
    [
        *((name, "i8") for name in COUNTS),
        ("limit", "i8"),  # on charged: a shard's lease, or else cap + released
        ("largest", "i8"),  # single charge
        ("cap", "i8"),  # the budget, or the daily cap
    ]
)
CHARGED, RELEASED, CLOSED, LIMIT, LARGEST, CAP = range(6)
LIFETIME = 0  # the key of the lifetime book; a day's key is its ordinal
DAYS_KEPT = 7


@inline
def ticks(amount: float, unit: float) -> int:
    """An amount in the ledger's integers. One finer than a tick is rounded up, never down."""
    scaled = amount * unit
    if scaled < 2.0**52:
        nearest = np.rint(scaled)
        return int(nearest) + int(nearest / unit < amount)
    if scaled > UNLIMITED:
        return UNLIMITED + 1
    if unit < 1:
        return math.ceil(scaled)
    whole = np.floor(amount)
    return int(whole) * int(unit) + int(np.ceil((amount - whole) * unit))


def day_of(seconds: float, zone: tzinfo) -> int:
    """The key of the local day that holds this time."""
    return datetime.fromtimestamp(seconds, zone).toordinal()


def days_of(times: Floats, zone: tzinfo) -> Ints:
    """`day_of` each time. Every zone's midnight falls on a quarter of an hour."""
    quarters, which = np.unique(times // 900, return_inverse=True)
    return np.array([day_of(quarter * 900, zone) for quarter in quarters], np.int64)[which]


def midnight(day: int, zone: tzinfo) -> float:
    """When a local day begins."""
    return datetime.combine(date.fromordinal(day), time(), zone).timestamp()


def columns(book: Records) -> Ints:
    """A book as a matrix, whose columns are CHARGED to CAP."""
    view: Ints = book.view(np.int64).reshape(len(book), CAP + 1)
    return view


def grown(records: Records, size: int) -> Records:
    """The same rows, followed by zeroed ones up to this size."""
    if len(records) == size:
        return records
    result = np.zeros((size, *records.shape[1:]), records.dtype)
    result[: len(records)] = records
    return result


class Ledger:
    """The books of one allocator or shard. A shard's limits are `leased`, and start at nothing."""

    def __init__(self, problem: Problem, leased: bool) -> None:
        self.leased = leased
        self.books: dict[int, Records] = {LIFETIME: np.zeros(0, BOOK)}
        self.first_day = 1  # earlier days are forgotten, so their caps allow nothing
        self.follow(problem)

    def follow(self, problem: Problem) -> None:
        """Take up a problem's budgets and caps. A lease on a lowered one is given up."""
        resources = problem.resources
        self.unit = 10.0 ** problem.column("decimals")
        self.holding = problem.column("hold_seconds") > 0
        self._budgets = np.array([each.ticks(each.budget) for each in resources], np.int64)
        self._caps = np.array([each.ticks(each.daily_cap) for each in resources], np.int64)
        for key in self.books:
            book = self.books[key] = grown(self.books[key], len(resources))
            caps = self._budgets if key == LIFETIME else self._caps
            book["limit"] = np.where(caps < book["cap"], book["charged"], book["limit"])
            book["cap"] = caps
            self.balance(book)

    def book(self, key: int) -> Records:
        """A book, opened if need be. A forgotten day gets a blank one that is not kept."""
        if key in self.books:
            return self.books[key]
        book = np.zeros(len(self.unit), BOOK)
        book["cap"] = self._caps
        if key >= self.first_day:
            self.books[key] = book
            self.balance(book)
        return book

    def balance(self, book: Records) -> None:
        """Bring the limits of a book that is not leased into line with its caps."""
        if not self.leased:
            book["limit"] = book["cap"] + book["released"]

    def close(self, day: int, resource: int, held: int, released: int) -> None:
        """End a hold made on this day, and give back the part of it that was not billed."""
        for key in (LIFETIME, day) if day >= self.first_day else (LIFETIME,):
            entry = self.book(key)[resource]
            entry["closed"] += held
            entry["released"] += released
            if not self.leased:
                entry["limit"] += released

    def forget(self, first_day: int) -> None:
        """Drop the days before this one."""
        self.first_day = max(self.first_day, first_day)
        for key in [key for key in self.books if LIFETIME < key < self.first_day]:
            del self.books[key]

    def spend(self, key: int = LIFETIME) -> Floats:
        """What is spent or held, in the user's units."""
        book = self.book(key)
        result: Floats = (book["charged"] - book["released"]) / self.unit
        return result

    def held(self) -> Floats:
        """What is waiting to be settled, in the user's units."""
        book = self.books[LIFETIME]
        return np.where(self.holding, book["charged"] - book["closed"], 0) / self.unit
