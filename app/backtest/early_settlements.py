"""A settlement that a slow clock has dated before its own request waits for that request."""

import numpy as np

from shadowprice.algos.base.arrays import Ints
from shadowprice.algos.base.batch import offsets, ranges
from shadowprice.algos.base.texts import MISSING, Interner, Texts
from shadowprice.stream.files.events import Due, EventFile

_NEVER = np.iinfo(np.int64).max


class EarlySettlements:
    """Show it each part of a log in turn, with the events that are due in that part."""

    def __init__(self, file: EventFile) -> None:
        self._ids = Interner()
        numbers = self._ids.add(file.settlements.requests)
        # By the number of an id: the log's count of requests just after the first with that id.
        # Edits have a last number of their own, and wait for nothing.
        self._offered_by = np.append(np.full(self._ids.size, _NEVER), 0)
        self._numbers = np.full(len(file.due), self._ids.size)  # by row
        self._numbers[file.settlement_at != MISSING] = numbers
        self._rows_by_id = np.argsort(self._numbers, kind="stable")
        self._id_starts = offsets(np.bincount(self._numbers))
        self._waits = np.zeros(len(file.due), bool)  # by row
        self._requests = 0

    def placed(self, ids: Texts, due: Due) -> Due:
        """The events to apply among these requests. The log has offered all that they name."""
        before = self._requests
        self._requests += len(ids)
        woken = self._offer(ids, before)
        rows = np.concatenate([woken, due.rows])
        offered_by = self._offered_by[self._numbers[rows]]
        self._waits[rows] = offered_by == _NEVER
        positions = np.maximum(np.append(np.zeros_like(woken), due.positions), offered_by - before)
        order = np.argsort(positions, kind="stable")[: np.count_nonzero(offered_by < _NEVER)]
        return Due(rows[order], positions[order], excused=True)

    def _offer(self, ids: Texts, before: int) -> Ints:
        """Note where the log first has each id. Give the rows that have waited for these."""
        numbers = self._ids.find(ids)
        at = np.flatnonzero(numbers != MISSING)
        np.minimum.at(self._offered_by, numbers[at], before + at + 1)
        first = numbers[at[self._offered_by[numbers[at]] == before + at + 1]]
        rows = self._rows_by_id[ranges(self._id_starts[first], self._id_starts[first + 1])]
        return rows[self._waits[rows]]

    def rest(self) -> Due:
        """Those whose requests the log never had."""
        rows = np.flatnonzero(self._waits)
        return Due(rows, np.zeros_like(rows))
