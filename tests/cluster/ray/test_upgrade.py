"""A job that an earlier release began, and left in mid-stream, is taken over by this code."""

import json
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.cluster.ray.scenarios import decide, drained, living, request, send
from tests.jobs import wait_for

ROOT = Path(__file__).parents[3]
RELEASES = ["fc05ee7", "62cffe4"]
PROBLEM = """
horizon = 40000
[resources]
held = { budget = 100, daily_cap = 100, hold_seconds = 3600, pacing = "asap" }
edited = { budget = 1000 }
"""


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


@pytest.mark.on_demand
@pytest.mark.parametrize("release", RELEASES)
def test_a_killed_job_of_an_earlier_release_is_taken_over(release, job, apache, tmp_path):
    job.environment = check_out(release, tmp_path / release)
    where = [sys.executable, "-c", "import shadowprice.cli as cli; print(cli.__file__)"]
    assert release in subprocess.check_output(where, env=job.environment, text=True)
    (problem := tmp_path / "problem.toml").write_text(PROBLEM)
    # One time for all, so that the test does not depend on midnight.
    now = time.time()

    def bids(first, count):
        return [request(at, {"edited": 1}, time=now) for at in range(first, first + count)]

    old = job.run(problem).ready()
    holds = decide(job, *(request(f"h{at}", {"held": 2}, time=now) for at in range(10)))
    assert [each["option"] for each in holds] == ["only"] * 10
    job.start("set", "edited", "--budget", 3000).finish()
    decide(job, *bids(0, 10_000), partitions=(0, 1))
    wait_for(lambda: job.ask("status")["resources"]["edited"]["price"], "a saved price")
    family = old.family()
    send(job, bids(10_000, 10_000), partitions=(0, 1))
    old.process.kill()
    wait_for(lambda: not living(family), "the old release's Ray to end")
    before = job.ask("status")

    job.environment = {}
    opened = job.ask("status")
    assert opened["spend"] == before["spend"]
    assert opened["resources"]["edited"]["price"] == before["resources"]["edited"]["price"]
    new = job.run(problem).ready()
    events = [{"settle": "h0", "use": {"held": 0.5}}, {"void": "h1"}]
    send(job, [json.dumps(event | {"time": now}).encode() for event in events])
    send(job, bids(20_000, 19_990), partitions=(0, 1))
    status = drained(job)
    new.stop()

    audit = job.ask("audit")
    assert (audit["clean"], audit["whole"], audit["decisions"]) == (True, True, 40_000)
    assert status["resources"]["edited"]["budget"] == 3000
    assert 2900 < audit["spend"]["edited"] <= 3000
    assert (audit["spend"]["held"], status["resources"]["held"]["held"]) == (16.5, 16)
