"""Traffic in a scratch database, which sorts it on the disk so that memory stays bounded."""

import math
import sqlite3
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import msgspec

from shadowprice.algos.core.voting import in_step
from shadowprice.durable.traffic import Asked, Changed, Ended, Filed
from shadowprice.stream.messages.json import Option

_SCHEMA = """
    PRAGMA journal_mode = OFF;
    PRAGMA synchronous = OFF;
    CREATE TABLE requests (id, stream, position, rank, wall, time, chosen, user, options);
    CREATE TABLE outcomes (id, stream, position, sequence, time, ended);
    CREATE TABLE changes (entry);
    CREATE TABLE renamed (request INTEGER PRIMARY KEY, name);
    BEGIN;
"""
_JUST_AFTER_S = 1e-6
_encode = msgspec.json.Encoder().encode
_chosen = msgspec.json.Decoder(Option | None).decode
_ended = msgspec.json.Decoder(Ended).decode
_change = msgspec.json.Decoder(Changed | Filed).decode


class Span(NamedTuple):
    """The times to export: from the first, and up to but not including the second."""

    start: float = -math.inf
    end: float = math.inf

    def __contains__(self, time: object) -> bool:
        return isinstance(time, float) and self.start <= time < self.end


class Decision(NamedTuple):
    """A staged request, without its options."""

    row: int
    position: int
    time: float
    chosen: Option | None


class Outcome(NamedTuple):
    """A staged event or expiry. An expiry has no position in a Kafka partition."""

    position: int | None
    time: float
    ended: Ended


class Story(NamedTuple):
    """All that happened under one id in one stream, each list in its order."""

    request: str
    decisions: list[Decision]
    outcomes: list[Outcome]


class Logged(NamedTuple):
    """A request for the log. The last two are JSON."""

    name: str
    time: float
    user: str | None
    chosen: bytes
    options: bytes


class Stage:
    """A stream is a server, or one partition. Give it each stream's entries in their order."""

    def __init__(self, path: Path, span: Span) -> None:
        self.db = sqlite3.connect(path, isolation_level=None)
        self.db.executescript(_SCHEMA)
        self.span = span
        self._latest: dict[int, Asked] = {}  # by stream

    def add_request(self, stream: int, position: int, rank: float, asked: Asked) -> None:
        """The log is in the order of the ranks."""
        self._latest[stream] = asked
        options = _encode(asked.options) if asked.time in self.span else None
        place = asked.request, stream, position, rank
        row = *place, asked.wall, asked.time, _encode(asked.chosen), asked.user, options
        self.db.execute("INSERT INTO requests VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", row)

    def add_outcome(self, stream: int, position: int | None, sequence: int, ended: Ended) -> None:
        """An event without a time gets that of its stream."""
        latest = self._latest.get(stream)
        time = _present(ended.wall, latest.wall, latest.time) if latest else ended.wall
        time = ended.event.seconds(time) if ended.event else time
        row = ended.record["request"], stream, position, sequence, time, _encode(ended)
        self.db.execute("INSERT INTO outcomes VALUES (?, ?, ?, ?, ?, ?)", row)

    def add_change(self, change: Changed | Filed) -> None:
        """The first must be the problem."""
        self.db.execute("INSERT INTO changes VALUES (?)", [_encode(change)])

    def changes(self) -> Iterator[tuple[float, Changed | Filed]]:
        """Each with its time among the requests: minus infinity if it came before them all."""
        self.db.execute("CREATE INDEX IF NOT EXISTS by_wall ON requests (wall, time)")
        latest = "SELECT wall, time FROM requests WHERE wall <= ? ORDER BY 1 DESC, 2 DESC LIMIT 1"
        time = -math.inf
        for (entry,) in self.db.execute("SELECT entry FROM changes ORDER BY rowid"):
            change = _change(entry)
            if before := self.db.execute(latest, [change.wall]).fetchone():
                time = max(time, _present(change.wall, *before) + _JUST_AFTER_S)
            yield time, change

    def stories(self) -> Iterator[Story]:
        """In the order of their ids."""
        rows = self.db.execute("""
            SELECT id, stream, 0, rowid, position, time, chosen FROM requests UNION ALL
            SELECT id, stream, 1, sequence, position, time, ended FROM outcomes ORDER BY 1, 2, 3, 4
        """)
        for (request, _), group in groupby(rows, lambda row: row[:2]):
            story = Story(request, [], [])
            for _, _, is_outcome, number, position, time, content in group:
                if is_outcome:
                    story.outcomes.append(Outcome(position, time, _ended(content)))
                else:
                    story.decisions.append(Decision(number, position, time, _chosen(content)))
            yield story

    def rename(self, row: int, name: str) -> None:
        """Give a request another id in the log."""
        self.db.execute("INSERT INTO renamed VALUES (?, ?)", (row, name))

    def log(self) -> Iterator[Logged]:
        """The requests of the span."""
        rows = self.db.execute("""
            SELECT coalesce(name, id), time, user, chosen, options
            FROM requests LEFT JOIN renamed ON request = requests.rowid
            WHERE options IS NOT NULL ORDER BY rank, requests.rowid
        """)
        return map(Logged._make, rows)

    def counts(self) -> "Counts":
        """Of the requests."""
        query = """
            SELECT count(*), count(options), count(*) FILTER (WHERE time < ?),
                min(time) FILTER (WHERE options IS NOT NULL)
            FROM requests
        """
        return Counts(*self.db.execute(query, [self.span.start]).fetchone())


class Counts(NamedTuple):
    """Requests in all, within the span and before it, and the time of the first within it."""

    staged: int
    within: int
    before: int
    first: float | None


def _present(wall: float, latest_wall: float, latest_time: float) -> float:
    """The job's time at a moment, given its latest request. A simulation's stands still."""
    return max(wall, latest_time) if in_step(latest_time, latest_wall) else latest_time
