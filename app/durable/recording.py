"""A folder's recording: each commit's traffic, written in the commit's own transaction.

It is kept in segments, each of which begins with the whole problem. So the oldest can be dropped,
and the rest still be replayed.
"""

import sqlite3
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import msgspec
import zstandard

from shadowprice.algos.base.errors import Failure, InputError
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.durable.traffic import Entry, Filed

# `total` counts the bytes of every row so far, and `commit_number` is that of the journal's last.
_SCHEMA = """
    BEGIN;
    CREATE TABLE IF NOT EXISTS recording (
        number INTEGER PRIMARY KEY, commit_number INTEGER, total INTEGER, entries BLOB
    );
    CREATE TABLE IF NOT EXISTS segments (first INTEGER PRIMARY KEY, time REAL, before INTEGER);
    COMMIT;
"""
_SEGMENTS = 16  # within the limit on age, and within that on size
_ROW_BYTES = 32  # besides its entries
# Rows are dropped and read a few at a time, so that neither holds the server up.
_ROWS_AT_ONCE = 1000
_BYTES_AT_ONCE = 4 << 20
_encode = msgspec.json.Encoder().encode
_decode = msgspec.json.Decoder(list[Entry]).decode


class Retention(NamedTuple):
    """Traffic is dropped once it is this old, or the recording this large."""

    seconds: float
    size: float


class _Segment(NamedTuple):
    first: int  # its first row
    time: float
    before: int  # the total of the rows before it


class Recording:
    """The writer's end, for the folder's committer. It begins with a new segment."""

    def __init__(self, db: sqlite3.Connection, retention: Retention) -> None:
        self._db = db
        self._retention = retention
        self._compress = zstandard.ZstdCompressor(level=1, write_checksum=True).compress
        db.executescript(_SCHEMA)
        rows = db.execute("SELECT * FROM segments ORDER BY first")
        self._segments = deque(_Segment(*row) for row in rows)
        last = db.execute("SELECT commit_number, total FROM recording ORDER BY number DESC LIMIT 1")
        commit, total = last.fetchone() or (0, 0)
        self._commit = int(commit)
        self._total = int(total)
        self._traffic = 0  # bytes, in the open segment
        self._has_litter = True  # rows of a segment that has been dropped

    def add(self, commit: int, entries: Sequence[Entry]) -> None:
        """Write a commit's traffic, within its transaction."""
        before = self._total
        self._insert(commit, entries)
        self._traffic += self._total - before

    def is_due(self, now: float) -> bool:
        """Whether the open segment is large enough or old enough to be closed."""
        old = now - self._segments[-1].time > self._retention.seconds / _SEGMENTS
        return self._traffic > self._retention.size / _SEGMENTS or (old and self._traffic > 0)

    def begin_segment(self, now: float, problem: ProblemSpec) -> None:
        """The problem must be as the last commit left it."""
        (commit,) = self._db.execute("SELECT coalesce(max(number), 0) FROM journal").fetchone()
        before = self._total
        self._db.execute("BEGIN")
        with self._db:
            first = self._insert(commit, [Filed.of(now, problem, after_gap=commit > self._commit)])
            self._db.execute("INSERT INTO segments VALUES (?, ?, ?)", (first, now, before))
        self._segments.append(_Segment(first, now, before))
        self._traffic = 0

    def prune(self, now: float) -> None:
        """Drop a segment that is past a limit, or some more rows of one that was."""
        if len(self._segments) > 1 and self._is_past_limit(now):
            self._db.execute("DELETE FROM segments WHERE first = ?", [self._segments[0].first])
            self._segments.popleft()
            self._has_litter = True
        if self._has_litter:
            litter = _some_rows(self._db, 0, self._segments[0].first - 1)
            if litter:
                self._db.execute("DELETE FROM recording WHERE number <= ?", [litter[-1]])
            self._has_litter = bool(litter)

    def _is_past_limit(self, now: float) -> bool:
        too_large = self._total - self._segments[0].before > self._retention.size
        return too_large or self._segments[1].time < now - self._retention.seconds

    def _insert(self, commit: int, entries: Sequence[Entry]) -> int:
        packed = self._compress(_encode(entries))
        self._commit = commit
        self._total += len(packed) + _ROW_BYTES
        row = commit, self._total, packed
        return self._db.execute("INSERT INTO recording VALUES (NULL, ?, ?, ?)", row).lastrowid or 0


def first_recorded(db: sqlite3.Connection) -> int | None:
    """The number of a recording's first row, or None if there is no recording."""
    if not db.execute("SELECT name FROM sqlite_master WHERE name = 'segments'").fetchall():
        return None
    first: int | None = db.execute("SELECT min(first) FROM segments").fetchone()[0]
    return first


class Recorded:
    """What a recording held when this was made, though its server may go on."""

    def __init__(self, place: str, db: sqlite3.Connection) -> None:
        self._place = place
        self._db = db
        first = first_recorded(db)
        if first is None:
            raise InputError(f"{place} has no recording; run `shadowprice serve` with --record")
        self.first: int = first
        latest = "SELECT number, commit_number FROM recording ORDER BY number DESC LIMIT 1"
        self.last, commit = db.execute(latest).fetchone()
        (committed,) = db.execute("SELECT coalesce(max(number), 0) FROM journal").fetchone()
        self.is_cut = first > 1 or committed > commit  # at either end

    def rows(self) -> Iterator[list[Entry]]:
        """The entries of each row."""
        decompress = zstandard.ZstdDecompressor().decompress
        wanted = self.first
        while wanted <= self.last:
            numbers = _some_rows(self._db, wanted, self.last) or [0]
            query = "SELECT number, entries FROM recording WHERE number BETWEEN ? AND ?"
            rows = self._db.execute(query, (wanted, numbers[-1])).fetchall()
            if not rows or rows[0][0] != wanted:
                raise Failure(f"{self._place} dropped its oldest traffic meanwhile; try again")
            for number, packed in rows:
                try:
                    yield _decode(decompress(packed))
                except (zstandard.ZstdError, msgspec.DecodeError) as error:
                    cause = f"row {number} of its recording is damaged: {error}"
                    raise InputError(f"{self._place}: {cause}") from None
            wanted = numbers[-1] + 1


def _some_rows(db: sqlite3.Connection, first: int, last: int) -> list[int]:
    """The numbers of the first few rows between these two."""
    query = "SELECT number, total FROM recording WHERE number BETWEEN ? AND ? ORDER BY 1 LIMIT ?"
    rows = db.execute(query, (first, last, _ROWS_AT_ONCE)).fetchall()
    return [number for number, total in rows if total - rows[0][1] <= _BYTES_AT_ONCE]
