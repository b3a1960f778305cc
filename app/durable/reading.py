"""Read a folder as of one commit, without its lock, so that its server may be running."""

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from shadowprice.algos.base.errors import Failure, InputError
from shadowprice.durable.folder import VERSION, Folder
from shadowprice.durable.recording import Recorded
from shadowprice.durable.restore import restored
from shadowprice.durable.state import State
from shadowprice.stream.base.serialization import require_version

_ATTEMPTS = 5


class ReadOnlyFolder(Folder):
    """All that it reads is of the moment at which it was opened, until `catch_up`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._real = path.resolve()
        journal = self._real / "journal.sqlite"
        if not journal.is_file():
            raise InputError(f"{path} holds no allocator; name the folder of `serve --state`")
        self._db = sqlite3.connect(f"{journal.as_uri()}?mode=ro", uri=True, isolation_level=None)
        self.close = self._db.close

    def catch_up(self) -> None:
        """Go to the latest commit. Until then, the server cannot shorten its `-wal`."""
        self._db.rollback()
        self._db.execute("BEGIN")
        (version,) = self._db.execute("PRAGMA user_version").fetchone()
        require_version(str(self.path), version, VERSION)
        self.snapshot = self.note("snapshot") or 0
        if self.note("filed") is None:
            raise InputError(f"{self.path} holds no allocator yet")

    def state(self) -> State:
        """The latest. A server may replace the snapshot just before it is read."""
        for _ in range(_ATTEMPTS - 1):
            self.catch_up()
            try:
                return restored(self, retry_seconds=0)[0]
            except InputError:
                if self.snapshot_path(self.snapshot).exists():
                    raise
        self.catch_up()
        return restored(self, retry_seconds=0)[0]

    def recorded(self) -> Recorded:
        """The recording, up to the commit that has been read. That is then let go of."""
        recorded = Recorded(str(self.path), self._db)
        self._db.rollback()
        return recorded


@contextlib.contextmanager
def reading(path: Path) -> Iterator[ReadOnlyFolder]:
    """A folder for the length of a block."""
    try:
        with contextlib.closing(ReadOnlyFolder(path)) as folder:
            yield folder
    except sqlite3.Error as error:
        raise Failure(f"{path} cannot be read: {error}") from None
