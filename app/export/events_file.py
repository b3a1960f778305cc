"""The export's file of events: gathered in any order, and written as a replay takes them."""

import json
import math
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from shadowprice.export.stage import Stage
from shadowprice.stream.messages.calls import without_infinities
from shadowprice.stream.messages.json import Message

_MOST_PARTS = 500  # on one line, which has a limit on its size


class EventsFile:
    """An edit whose time lies before `first`, that of the first request, is made just then."""

    def __init__(self, stage: Stage, first: float) -> None:
        self._db = stage.db
        self._first = first
        self._start = stage.span.start
        self._db.execute("CREATE TABLE events (due, line)")
        self.count = 0

    def add_settlement(self, time: float, request: str, event: Message) -> None:
        """A settlement or a void, which follows the requests of its second."""
        keys: dict[str, Any] = {"void" if event.settle is None else "settle": request}
        if event.use is not None:
            keys["use"] = event.use
        self._add(math.floor(time) + 1, keys | {"time": _written(time)})

    def add_edits(self, time: float, parts: Sequence[Mapping[str, Any]]) -> None:
        """One edit, of any number of resources."""
        time = self._first if time <= self._start else time
        for begin in range(0, len(parts), _MOST_PARTS):
            some = parts[begin : begin + _MOST_PARTS]
            keys = some[0] if len(some) == 1 and "time" not in some[0] else {"edits": some}
            self._add(time, {"time": _written(time), **without_infinities(keys)})

    def add_adjustments(self, time: float, parts: Sequence[Mapping[str, Any]]) -> None:
        """Each has the `time` in whose windows it counts, in seconds."""
        self.add_edits(time, [{**part, "time": _written(part["time"])} for part in parts])

    def write(self, path: Path) -> None:
        """As JSON Lines."""
        with path.open("w", encoding="utf-8") as file:
            lines = self._db.execute("SELECT line FROM events ORDER BY due, rowid")
            file.writelines(f"{line}\n" for (line,) in lines)

    def _add(self, due: float, keys: Mapping[str, Any]) -> None:
        self._db.execute("INSERT INTO events VALUES (?, ?)", (due, json.dumps(keys)))
        self.count += 1


def _written(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).isoformat()
