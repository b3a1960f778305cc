"""Earlier releases, out of this clone's history."""

import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FIRST, SECOND = "fc05ee7", "62cffe4"


def check_out(commit, folder):
    """The settings under which `python -m shadowprice` is that commit's."""
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs commit {commit}, which this clone lacks")
    folder.mkdir()
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    package = (folder / "app").rename(folder / "shadowprice")
    for name in ("algos", "stream", "cluster"):
        (folder / name).rename(package / name)
    return {"PYTHONPATH": str(folder)}
