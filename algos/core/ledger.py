"""The ledger: integer counts of what each resource has been charged, for life and in each window.

What is spent or held is `charged - released + adjusted`, and what is still held is
`charged - closed`. The counts are running totals, so a repeated report of them changes nothing.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from shadowprice.algos.base.arrays import Floats, Indices, Ints, Record, Records, aligned, grown
from shadowprice.algos.base.jit import either, inline, kernel
from shadowprice.algos.model.periods import (
    ALL_REMEMBERED,
    LIFETIME,
    Memory,
    code_of,
    period_of,
    remembered,
    shorter,
)
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.model.resource import LARGEST_BUDGET, NOISE, UNLIMITED

COUNTS = (
    "charged",
    "released",  # given back by holds that have ended, less what was billed above them
    "closed",  # of those holds, at their held size
)
BOOK = np.dtype(
    [
        *((name, "i8") for name in COUNTS),
        ("lease", "i8"),  # bounds charged. Without shards it is budget + released - adjusted
        ("largest", "i8"),  # single charge
        ("budget", "i8"),  # in a window's book, the cap
        ("adjusted", "i8"),  # by the user, as the problem records it
        ("rounded", "i8"),  # hundredths of a tick that rounding has added to the charges
    ]
)
CHARGED, RELEASED, CLOSED, LEASE, LARGEST, BUDGET, ADJUSTED = range(7)
_OFFERS_A_LIST = 50  # what one costs to keep
_MOST_WAITING = 1000  # closes, or lists of them


@inline
def ticks(amount: float, resolution: float) -> int:
    """An amount in the ledger's integers. One finer than a tick is rounded up, unless by noise."""
    scaled = amount * resolution
    if scaled < 2.0**52:
        nearest = np.rint(scaled)
        if abs(scaled - nearest) <= scaled * NOISE / 2:
            return int(nearest)  # as below, without waiting for a division
        exact = nearest / resolution
        return int(nearest) + int((amount - exact > amount * NOISE) & (np.float32(exact) != amount))
    if scaled > UNLIMITED:
        return UNLIMITED + 1
    if resolution < 1:
        return math.ceil(scaled)
    whole = np.floor(amount)
    return int(whole) * int(resolution) + int(np.ceil((amount - whole) * resolution))


@either
def spent(book: Record) -> Any:
    """The ticks that are spent or held, in one entry of a book or in all of them."""
    return book["charged"] - book["released"] + book["adjusted"]


@inline
def close_entry(entry: Record, close: Record, leased: bool) -> None:
    """End a hold, and give back what was not billed: less than nothing, after an overrun."""
    # Bounded, so that no number of overruns can wrap the count round.
    released = max(close.released, min(-LARGEST_BUDGET - entry.released, 0))
    entry.closed += close.held
    entry.released += released
    # Only the dual raises a shard's lease, but an overrun eats into it at once.
    entry.lease += min(released, 0) if leased else released


@kernel
def _close_in(book: Records, key: int, closes: Records, leased: bool) -> None:
    for close in closes:
        if close.windows[code_of(key)] == key:
            close_entry(book[close.resource], close, leased)


def _windows_of(closes: Records) -> set[int]:
    windows = closes["windows"]
    new = windows[1:][windows[1:] != windows[:-1]]
    return {*windows[0].tolist(), *new.tolist()} - {0}


def columns(book: Records) -> Ints:
    """A book as a matrix, whose columns begin with CHARGED to ADJUSTED."""
    view: Ints = book.view(np.int64).reshape(len(book), BOOK.itemsize // 8)
    return view


class Ledger:
    """The books of one allocator or shard, by window. A shard's are `leased`, from nothing.

    The loop charges the lifetime book and those of capped periods. The books of the other periods
    are `tallied`: they are brought up to date from the lifetime book, at no cost to a request.
    """

    def __init__(self, problem: ProblemSpec, leased: bool) -> None:
        self.leased = leased
        self.books: dict[int, Records] = {LIFETIME: np.zeros(0, BOOK)}
        self.memory = ALL_REMEMBERED  # the caps of earlier windows allow nothing
        self.tallied: tuple[int, ...] = ()
        self.closed_in: set[int] = set()  # remembered windows. A shard empties it as it reports
        self._charged = np.zeros(0, np.int64)  # for life, at the last tally
        self._offered: list[Indices] = []  # since then, unless there have been too many offers
        self._offers = 0
        self._closes: list[Records] = []
        self._forgotten: dict[str, Records] = {}  # a book for such windows, by their limit
        self.follow(problem)

    def follow(self, problem: ProblemSpec) -> None:
        """Take up a problem's limits and adjustments. A lease on a lowered limit is given up."""
        self.tally_in(())
        self._problem = problem
        self._forgotten.clear()
        size = len(problem.resources)
        self.resolution = 10.0 ** problem.column("decimals")
        self._adjusted: dict[int, dict[int, int]] = defaultdict(dict)
        for at, resource in enumerate(problem.resources):
            for key, added, refunded in resource.adjustments:
                self._adjusted[key][at] = added - refunded
        for key in self.books:
            self.books[key] = self._limited(key, grown(self.books[key], size))

    def put(self, problem: ProblemSpec, at: int) -> None:
        """`follow`, in constant time, for a problem that differs only in one resource."""
        self._problem = problem
        self._forgotten.clear()
        size = len(problem.resources)
        resource = problem.resources[at]
        self.resolution = grown(self.resolution, size)
        self._charged = grown(self._charged, size)
        self.resolution[at] = resource.resolution
        for key, added, refunded in resource.adjustments:
            self._adjusted[key][at] = added - refunded
        for key in self.books:
            book = self.books[key] = grown(self.books[key], size)
            book["budget"][at] = resource.ticks(getattr(resource, _limit_of(key)))
            book["adjusted"][at] = self._adjusted.get(key, {}).get(at, 0)
            self._balance(book[at])

    def load(self, books: Mapping[int, Ints], memory: Memory = ALL_REMEMBERED) -> None:
        """Take up stored books: the leading columns of each, for the resources that it had."""
        self.tally_in(())
        self.forget(memory)
        for key, counts in books.items():
            if not remembered(key, self.memory):
                continue
            book = self.book(key)
            columns(book)[: len(counts), : counts.shape[1]] = counts
            book["lease"] = book["charged"]
            self._balance(book)

    def counts(self) -> dict[int, Ints]:
        """A copy of the books, for `load`."""
        self.tally()
        return {key: columns(book)[:, :BUDGET].copy() for key, book in self.books.items()}

    def book(self, key: int) -> Records:
        """A book, opened if need be. A forgotten window gets one that allows nothing."""
        if key in self.books:
            return self.books[key]
        if remembered(key, self.memory):
            return self.books.setdefault(key, self._limited(key, self._blank()))
        if (limit := _limit_of(key)) not in self._forgotten:
            self._forgotten[limit] = self._limited(key, self._blank())
            self._forgotten[limit]["lease"] = 0
        return self._forgotten[limit]

    def _limited(self, key: int, book: Records) -> Records:
        limits = self._problem.limits(_limit_of(key))
        adjusted = self._adjusted.get(key, {})
        book["lease"] = np.where(limits < book["budget"], book["charged"], book["lease"])
        book["budget"] = limits
        book["adjusted"][list(adjusted)] = list(adjusted.values())
        self._balance(book)
        return book

    def _balance(self, book: Records) -> None:
        if not self.leased:
            book["lease"] = book["budget"] + book["released"] - book["adjusted"]

    def is_charged(self, key: int) -> bool:
        """Whether the loop charges this window, and so goes by its leases."""
        return key == LIFETIME or period_of(key) in self._problem.periods

    def capped_windows(self) -> list[int]:
        """The remembered windows of periods with caps that have any spend, in order."""
        self.close_now()
        keys = (self.books.keys() | self._adjusted.keys()) - {LIFETIME}
        return sorted(x for x in keys if self.is_charged(x) and remembered(x, self.memory))

    def close_later(self, closes: Records) -> None:
        """Have the next `tally` book the ends of holds in their windows. 0 stands for none."""
        if len(closes):
            self._closes.append(closes)
        if len(self._closes) > _MOST_WAITING or len(closes) > _MOST_WAITING:
            self.close_now()

    def close_now(self) -> None:
        """Book what `close_later` was given."""
        if not self._closes:
            return
        closes = np.frombuffer(bytearray().join(self._closes), self._closes[0].dtype)
        self._closes.clear()
        for key in _windows_of(closes):
            if remembered(key, self.memory):
                _close_in(self.book(key), key, closes, self.leased)
                self.closed_in.add(key)

    def offered(self, resources: Indices) -> None:
        """Note resources that may have been charged, so that `tally` need look at no others.

        A job with holds must: its tally turns to the windows of each late request, and back.
        """
        self._offers += len(resources) + _OFFERS_A_LIST
        if self._offers < len(self.resolution):
            self._offered.append(resources)

    def tally(self) -> None:
        """Bring the tallied books up to date with the charges, and all with holds that ended."""
        if self.tallied:
            at = self._maybe_charged()
            charged = self.books[LIFETIME]["charged"][at].copy()
            for key in self.tallied:
                if remembered(key, self.memory):
                    self.book(key)["charged"][at] += charged - self._charged[at]
            self._charged[at] = charged
        self._offered = []
        self._offers = 0
        self.close_now()

    def _maybe_charged(self) -> Ints | slice:
        size = len(self.resolution)
        if not self._problem.has_holds or self._offers >= size:
            return slice(None)
        offered = np.concatenate([np.zeros(0, np.int64), *self._offered])
        return offered[(offered >= 0) & (offered < size)]

    def tally_in(self, windows: tuple[int, ...]) -> None:
        """Tally charges in these windows from now on."""
        self.tally()
        if windows and not self.tallied:
            self._charged = self.books[LIFETIME]["charged"].copy()
        self.tallied = windows

    def forget(self, memory: Memory) -> None:
        """Drop the windows before these."""
        if (memory := shorter(self.memory, memory)) != self.memory:
            self.memory = memory
            self.books = {key: book for key, book in self.books.items() if remembered(key, memory)}
            self.closed_in &= self.books.keys()
            for key in [key for key in self._adjusted if not remembered(key, memory)]:
                del self._adjusted[key]

    def spend(self, key: int = LIFETIME) -> Floats:
        """What is spent or held, in the user's units."""
        self.close_now()
        book = self.books[key] if key in self.books else self._limited(key, self._blank())
        result: Floats = spent(book) / self.resolution
        return result

    def spend_of(self, at: int) -> float:
        """`spend` of one resource, for life."""
        return float(spent(self.books[LIFETIME][at]) / self.resolution[at])

    def held_of(self, at: int) -> float:
        """`held` of one resource."""
        entry = self.books[LIFETIME][at]
        holding = self._problem.resources[at].hold_seconds > 0
        return float((entry["charged"] - entry["closed"]) / self.resolution[at]) if holding else 0.0

    def _blank(self) -> Records:
        return aligned(len(self.resolution), BOOK)

    def held(self) -> Floats:
        """What is waiting to be settled, in the user's units."""
        book = self.books[LIFETIME]
        holding = self._problem.column("hold_seconds") > 0
        return np.where(holding, book["charged"] - book["closed"], 0) / self.resolution


def _limit_of(key: int) -> str:
    return "budget" if key == LIFETIME else period_of(key).key
