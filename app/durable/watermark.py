"""The number of the last commit that was answered, kept outside SQLite.

SQLite takes a damaged or missing `-wal` for one that was never written, and opens without its
commits. The mark is written after each commit and is not flushed, so it is never ahead of the disk.
A loss of power may leave it behind, which does no harm.
"""

import logging
import os
from pathlib import Path

from shadowprice.algos.base.errors import InputError

log = logging.getLogger(__name__)

_FILE = "committed"
_CONSENT = "accept-loss"
_DIGITS = 20


class Watermark:
    """The mark of one open folder."""

    def __init__(self, folder: Path, last: int, required: bool) -> None:
        """Raise InputError unless the journal, which ends at commit `last`, is known to be whole.

        A folder of version 1 has no mark, so none is `required`.
        """
        consent = folder / _CONSENT
        if cause := _loss(folder / _FILE, last, required):
            if not consent.exists():
                raise InputError(
                    f"{folder} is damaged: {cause}; put back a copy of the whole folder. To go on "
                    f"with the spend that is left, create an empty file {consent}"
                )
            log.warning("%s: %s. It goes on, so book what was lost with `adjust`", folder, cause)
        self._descriptor = os.open(folder / _FILE, os.O_WRONLY | os.O_CREAT, 0o600)
        try:
            self.raise_to(last)
            os.ftruncate(self._descriptor, _DIGITS + 1)
            os.fsync(self._descriptor)
            consent.unlink(missing_ok=True)  # it holds for one start
        except OSError:
            self.close()
            raise

    def raise_to(self, number: int) -> None:
        """This commit is on the disk."""
        os.pwrite(self._descriptor, b"%0*d\n" % (_DIGITS, number), 0)

    def close(self) -> None:
        os.close(self._descriptor)


def _loss(path: Path, last: int, required: bool) -> str | None:
    try:
        marked = int(path.read_bytes())
    except (FileNotFoundError, ValueError):
        missing = f"`{_FILE}` is missing or unreadable, so commits may have been lost"
        return missing if required else None
    if marked <= last:
        return None
    return (
        f"the journal ends at commit {last:,}, and {marked - last:,} more were answered, as when "
        "journal.sqlite-wal is missing or has changed"
    )
