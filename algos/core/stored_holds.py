"""Holds as they are stored: a column for each field. Versions 1 and 2 had a list for each hold."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from shadowprice.algos.base.arrays import Indices, Ints, Records
from shadowprice.algos.base.batch import offsets, ranges
from shadowprice.algos.base.texts import Texts
from shadowprice.algos.core.hold_table import HOLD, ITEM, Status
from shadowprice.algos.model.periods import by_code

_HOLD_COLUMNS = {
    "until": np.int64,
    "seconds": np.int64,
    "turn": np.int64,
    "review": np.int64,
    "items": np.int32,
    "status": np.int32,
    "had_settlement": np.int32,
    "overdue": np.int32,
}
_FIRST_REVIEW = 2  # agreements. Version 2 waited for as many requests


class HoldRows(NamedTuple):
    """Some holds, apart from any table. One whose status is NONE has been forgotten."""

    ids: Texts
    holds: Records
    items: Records

    def take(self, rows: Ints) -> "HoldRows":
        """A compact copy of these holds."""
        holds = self.holds.take(rows)
        first = holds["first_item"].astype(np.int64)
        items = self.items.take(ranges(first, first + holds["items"]))
        holds["first_item"] = offsets(holds["items"])[:-1]
        return HoldRows(self.ids.take(rows), holds, items)

    def renumbered(self, positions: Indices) -> "HoldRows":
        """Compact holds, with each resource at its new position. One with none holds nothing."""
        moved = positions[self.items["resource"]]
        items = self.items[moved >= 0]
        items["resource"] = moved[moved >= 0]
        starts = offsets((moved >= 0).astype(np.int64))[offsets(self.holds["items"])]
        holds = self.holds.copy()
        holds["first_item"] = starts[:-1]
        holds["items"] = np.diff(starts)
        return HoldRows(self.ids, holds, items)

    def stored(self) -> dict[str, Any]:
        """Compact holds as plain data. A column of zeros is left out."""
        holds = {name: self.holds[name].astype(kind) for name, kind in _HOLD_COLUMNS.items()}
        items = {name: self.items[name].T.copy() for name in ITEM.names or ()}
        return {
            "ids": self.ids.data.tobytes(),
            "id_lengths": np.diff(self.ids.starts).astype(np.int32),
            "holds": {name: column for name, column in holds.items() if column.any()},
            "items": {name: column for name, column in items.items() if column.any()},
        }

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        """What `stored` described."""
        ids = Texts(np.frombuffer(stored["ids"], np.uint8).copy(), offsets(stored["id_lengths"]))
        holds = np.zeros(len(ids), HOLD)
        for name, column in stored["holds"].items():
            holds[name] = column
        starts = offsets(holds["items"])
        holds["first_item"] = starts[:-1]
        items = np.zeros(starts[-1], ITEM)
        for name, column in stored["items"].items():
            items[name] = column.T
        return cls(ids, holds, items)

    @classmethod
    def migrated(cls, stored: Mapping[str, Any], turns: int) -> Self:
        """The holds of version 1 or 2, in their order, after so many turns."""
        by_request: Mapping[str, Sequence[Any] | None] = stored["holds"]
        doubted = set(stored.get("doubted", ()))
        holds = np.zeros(len(by_request), HOLD)
        items: list[tuple[Any, ...]] = []
        for hold, (request, fields) in zip(holds, by_request.items(), strict=True):
            hold["first_item"] = len(items)
            if fields:
                hold["until"], hold["seconds"], status, held = fields[:4]
                hold["status"] = Status[status.upper()]
                hold["review"] = _FIRST_REVIEW if request in doubted else 0
                hold["items"] = len(held)
                items += (_migrated_item(*each) for each in held)
        holds["turn"] = turns + 1 + np.arange(len(holds))
        return cls(Texts.of(list(by_request)), holds, np.array(items, ITEM))


def _migrated_item(
    windows: int | Sequence[int],
    resource: int,
    ticks: int,
    user: int = 0,
    time: float = 0.0,
    user_cap_epoch: int = 0,
) -> tuple[Any, ...]:
    """Version 1 had a day, or 0, for the windows."""
    keys = [windows] if isinstance(windows, int) else windows
    return ticks, user, time, resource, user_cap_epoch, by_code(keys)
