"""The stored folder: a journal of commits in SQLite, and the snapshot that it continues.

A snapshot is a saved allocator. It counts only once the database names it, so a crash while one is
written leaves the one before, with all of its journal.
"""

import contextlib
import os
import sqlite3
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.local import Capture
from shadowprice.algos.runtime.processor import Receipt
from shadowprice.checkpoint import save_allocator
from shadowprice.durable import lock
from shadowprice.durable.recording import Recording, Retention, first_recorded
from shadowprice.durable.traffic import Entry
from shadowprice.durable.watermark import Watermark
from shadowprice.shelf import Shelf
from shadowprice.stream.base.serialization import pack, require_version, unpack

VERSION = 2
_SCHEMA = f"""
    BEGIN;
    CREATE TABLE journal (number INTEGER PRIMARY KEY, time REAL, checksum INTEGER, facts BLOB);
    CREATE TABLE receipts (id TEXT PRIMARY KEY, checksum INTEGER, revision INTEGER) WITHOUT ROWID;
    CREATE TABLE notes (name TEXT PRIMARY KEY, value BLOB);
    PRAGMA user_version = {VERSION};
    COMMIT;
"""
# Old commits are dropped a few at a time, so that no commit takes long.
_DROPPED = 32
_PROBE_BYTES = 256 * 1024


class Commit(NamedTuple):
    """A row of the journal."""

    number: int
    time: float
    facts: bytes


class Folder:
    """For one thread at a time, but for `write_snapshot`. Raises OSError and sqlite3.Error."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.recording: Recording | None = None
        self._real = path.resolve()
        self._shelf = Shelf(self._real)
        self._real.mkdir(mode=0o700, parents=True, exist_ok=True)
        with contextlib.ExitStack() as stack:
            stack.callback(lock.release, lock.acquire(path))
            self._db = sqlite3.connect(
                self._real / "journal.sqlite", isolation_level=None, check_same_thread=False
            )
            stack.callback(self._db.close)
            self._prepare()
            stack.callback(self._watermark.close)
            self.close = stack.pop_all().close

    def _prepare(self) -> None:
        (version,) = self._db.execute("PRAGMA user_version").fetchone()
        require_version(str(self.path), version, VERSION)
        if not version and any(self._real.glob("snapshot-*.bin")):
            raise self._damaged("it has a snapshot, but journal.sqlite is missing or empty")
        settings = "journal_mode=WAL", "synchronous=FULL", "fullfsync=ON", "secure_delete=OFF"
        for setting in (*settings, f"journal_size_limit={8 * 2**20}"):
            self._db.execute(f"PRAGMA {setting}")
        if not version:
            self._db.executescript(_SCHEMA)
            sync(self._real.parent)
        self.snapshot: int = self.note("snapshot") or 0  # the last commit that it covers
        self._first = self._number("min")
        last = max(self.snapshot, self._number("max"))
        self._watermark = Watermark(self._real, last, required=version > 1 and last > 0)
        if version == 1:
            sync(self._real)
            self._db.execute(f"PRAGMA user_version = {VERSION}")

    def _number(self, end: str) -> int:
        """That of the first or the last commit, or 0."""
        return self._db.execute(f"SELECT {end}(number) FROM journal").fetchone()[0] or 0

    def _damaged(self, cause: str) -> InputError:
        """The error for a folder that cannot be trusted to have every charge."""
        return InputError(f"{self.path} is damaged: {cause}; put back a copy of the whole folder")

    def note(self, name: str) -> Any:
        """What was stored under this name with a snapshot, or None."""
        row = self._db.execute("SELECT value FROM notes WHERE name = ?", [name]).fetchone()
        return row and unpack(str(self.path), row[0])

    def commits(self) -> Iterator[Commit]:
        """All that are kept, in order. Those that the snapshot covers are there for retries."""
        expected = self.snapshot + 1
        for number, time, checksum, facts in self._db.execute("SELECT * FROM journal ORDER BY 1"):
            if number > expected or not isinstance(facts, bytes) or zlib.crc32(facts) != checksum:
                raise self._damaged(f"commit {min(number, expected)} is missing or has changed")
            expected = max(expected, number + 1)
            yield Commit(number, time, facts)

    def receipts(self) -> dict[str, Receipt]:
        """By id. None is ever dropped."""
        return {row[0]: Receipt(*row) for row in self._db.execute("SELECT * FROM receipts")}

    def has_recording(self) -> bool:
        """Whether any run has recorded its traffic here."""
        return first_recorded(self._db) is not None

    def record(self, retention: Retention, now: float, problem: ProblemSpec) -> None:
        """Keep the traffic of each commit from now on. The problem is as the last one left it."""
        self.recording = Recording(self._db, retention)
        self.recording.begin_segment(now, problem)

    def append(
        self,
        commit: Commit,
        receipts: Sequence[Receipt],
        keep_from: int,
        traffic: Sequence[Entry] = (),
    ) -> None:
        """Return once the commit is on the disk. Those before `keep_from` may be dropped."""
        insert = "INSERT INTO journal VALUES (?, ?, ?, ?)"
        row = commit.number, commit.time, zlib.crc32(commit.facts), commit.facts
        first = self._first
        if first + _DROPPED <= min(keep_from, self.snapshot):
            first += _DROPPED
        if first == self._first and not receipts and not self.recording:
            self._db.execute(insert, row)
        else:
            with self._transaction():
                self._db.execute("DELETE FROM journal WHERE number < ?", [first])
                self._db.executemany("INSERT INTO receipts VALUES (?, ?, ?)", receipts)
                self._db.execute(insert, row)
                if self.recording:
                    self.recording.add(commit.number, traffic)
        self._first = first
        self._watermark.raise_to(commit.number)

    def snapshot_path(self, number: int) -> Path:
        """The file of the snapshot that covers the commits up to this one."""
        return self._real / f"snapshot-{number}.bin"

    def write_snapshot(self, number: int, captured: Capture) -> None:
        """Put a snapshot on the disk, for `adopt` to name."""
        save_allocator(self.snapshot_path(number), self._shelf.shelved(captured))
        sync(self._real)

    def adopt(self, number: int, notes: Mapping[str, Any]) -> None:
        """Restore from this snapshot from now on, and store these notes with it."""
        rows = [(name, pack(value)) for name, value in {**notes, "snapshot": number}.items()]
        with self._transaction():
            self._db.executemany("INSERT OR REPLACE INTO notes VALUES (?, ?)", rows)
        self.snapshot = number
        # The last snapshot must not go while only the `-wal` names the new one.
        self._db.execute("PRAGMA wal_checkpoint")
        self.sweep()
        self._shelf.sweep()

    def probe(self) -> None:
        """Raise an error unless the disk has room for a good many commits."""
        with contextlib.suppress(sqlite3.Error):
            self._db.execute("PRAGMA wal_checkpoint")
        self._db.execute("INSERT OR REPLACE INTO notes VALUES ('probe', ?)", [bytes(_PROBE_BYTES)])
        self._db.execute("DELETE FROM notes WHERE name = 'probe'")

    def sweep(self) -> None:
        """Remove earlier snapshots, and any that a crash left unfinished."""
        for path in (*self._real.glob("snapshot-*.bin"), *self._real.glob(".snapshot-*.bin")):
            if path != self.snapshot_path(self.snapshot):
                path.unlink(missing_ok=True)

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[None]:
        self._db.execute("BEGIN")
        with self._db:
            yield


def sync(folder: Path) -> None:
    """Make the names in a folder survive a loss of power."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
