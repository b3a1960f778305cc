"""Compare a shard's books with what it has committed and reported, in one compiled pass each."""

from collections.abc import Collection

import numpy as np

from shadowprice.algos.base.arrays import Ints, grown
from shadowprice.algos.base.jit import jit
from shadowprice.algos.core.ledger import BUDGET, CHARGED, CLOSED, LARGEST, LEASE, RELEASED


class Remembered:
    """The leading columns of each book as they once were. What is newer than that counts as 0."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._pages: dict[int, Ints] = {}

    def page(self, key: int, size: int) -> Ints:
        """That of one book, for so many resources. The caller may write to it."""
        if key not in self._pages:
            self._pages[key] = np.zeros((size, self._width), np.int64)
        self._pages[key] = grown(self._pages[key], size)
        return self._pages[key]

    def keep(self, keys: Collection[int]) -> None:
        """Forget the other books."""
        self._pages = {key: page for key, page in self._pages.items() if key in keys}


@jit
def changed_rows(book: Ints, page: Ints) -> Ints:
    """The resources whose counts differ from the page's."""
    rows = np.empty(len(book), np.int64)
    count = 0
    for at in range(len(book)):
        differs = False
        for column in range(LEASE):
            differs |= book[at, column] != page[at, column]
        rows[count] = at
        count += differs
    return rows[:count]


@jit
def update_reported(
    book: Ints, committed: Ints, largest: Ints, is_open: bool, reported: Ints
) -> Ints:
    """Write what the dual is to know into `reported`, and give the resources that this changed.

    The lease on a window that is no longer open is given up. `largest` is the book to take the
    largest charges from.
    """
    rows = np.empty(len(book), np.int64)
    count = 0
    counts = np.empty(BUDGET, np.int64)
    for at in range(len(book)):
        book[at, LEASE] = max(book[at, LEASE] if is_open else 0, book[at, CHARGED])
        counts[CHARGED] = book[at, CHARGED]
        # A release counts once it is durable, and an overrun at once.
        counts[RELEASED] = min(book[at, RELEASED], committed[at, RELEASED])
        counts[CLOSED] = committed[at, CLOSED]
        counts[LEASE] = book[at, LEASE]
        counts[LARGEST] = largest[at, LARGEST]
        differs = False
        for column in range(BUDGET):
            differs |= counts[column] != reported[at, column]
            reported[at, column] = counts[column]
        rows[count] = at
        count += differs
    return rows[:count]
