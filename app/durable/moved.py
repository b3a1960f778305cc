"""The mark of a folder whose budgets have gone to a Kafka job, and must not be spent here too."""

from pathlib import Path

from shadowprice.algos.base.errors import Failure
from shadowprice.durable.folder import sync
from shadowprice.stream.base.atomic import atomic_path

_FILE = "moved"


def destination(folder: Path) -> str | None:
    """The name of the job, if the folder has been moved."""
    try:
        return (folder / _FILE).read_text().strip()
    except (FileNotFoundError, NotADirectoryError):
        return None


def require_unmoved(folder: Path, unless_to: str | None = None) -> None:
    """Raise Failure if the folder has been moved, to any job but this one."""
    job = destination(folder)
    if job is not None and job != unless_to:
        raise Failure(
            f"{folder} has been moved to job {job}, which spends its budgets now; "
            f"only if that job has decided nothing, and never will, delete {folder / _FILE}"
        )


def mark(folder: Path, job: str) -> None:
    """Leave the mark, durably."""
    with atomic_path(folder / _FILE) as draft:
        draft.write_text(f"{job}\n")
        sync(draft)
    sync(folder)
