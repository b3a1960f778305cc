"""One process at a time for a folder. The system frees the lock however its holder ends."""

import fcntl
import os
import socket
import sys
from pathlib import Path

from shadowprice.algos.base.errors import Failure

_held: set[int] = set()


def acquire(folder: Path) -> int:
    """The descriptor that holds the folder, or a Failure that names the process that does."""
    descriptor = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o600)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        holder = os.read(descriptor, 200).decode(errors="replace").strip() or "another process"
        os.close(descriptor)
        raise Failure(
            f"{folder} is in use by {holder}; for several processes to share its budgets, "
            "run one `shadowprice serve` and have them call that"
        ) from None
    _held.add(descriptor)
    program = os.path.basename(sys.argv[0]) if sys.argv else ""
    name = f"process {os.getpid()} ({program[:60] or 'python'}) on {socket.gethostname()[:100]}"
    try:
        # Over the last holder's name, which takes no more room on a full disk.
        os.pwrite(descriptor, name.ljust(199).encode(errors="replace") + b"\n", 0)
    except OSError:
        release(descriptor)
        raise
    return descriptor


def is_held(folder: Path) -> bool:
    """Whether a process has the folder. The look may turn away one that is just starting."""
    try:
        with (folder / "lock").open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def release(descriptor: int) -> None:
    """Let another process have the folder."""
    _held.remove(descriptor)
    os.close(descriptor)


def _leave_to_parent() -> None:
    """A forked child would otherwise keep the folder locked after its parent had gone."""
    for descriptor in list(_held):
        release(descriptor)


os.register_at_fork(after_in_child=_leave_to_parent)
