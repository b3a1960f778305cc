"""A job that an earlier release began, and left in mid-stream, is taken over by this code."""

import itertools
import json
import subprocess
import sys
import time

import pytest

from tests.cluster.ray.scenarios import decide, drained, living, request, send
from tests.jobs import wait_for
from tests.releases import FIRST, SECOND, check_out

PROBLEM = """
horizon = 40000
[resources]
held = { budget = 100, daily_cap = 100, hold_seconds = 3600, pacing = "asap" }
edited = { budget = 1000 }
"""
# The first release had neither user caps nor adjustments.
COUPON = 'coupon = { budget = 100, user_cap = 2, user_cap_seconds = 86400, pacing = "asap" }'


@pytest.mark.on_demand
@pytest.mark.parametrize("release", [FIRST, SECOND])
def test_a_killed_job_of_an_earlier_release_is_taken_over(release, job, apache, tmp_path):
    job.environment = check_out(release, tmp_path / release)
    where = [sys.executable, "-c", "import shadowprice.cli as cli; print(cli.__file__)"]
    assert release in subprocess.check_output(where, env=job.environment, text=True)
    (problem := tmp_path / "problem.toml").write_text(PROBLEM + COUPON * (release == SECOND))
    # One time for all, so that the test does not depend on midnight.
    now = time.time()

    def bids(first, count):
        return [request(at, {"edited": 1}, time=now) for at in range(first, first + count)]

    def coupons(*users):
        asked = (request(f"c{next(numbers)}", {"coupon": 1}, time=now, user=user) for user in users)
        return [each["option"] for each in decide(job, *asked)]

    numbers = itertools.count()
    old = job.run(problem).ready()
    holds = decide(job, *(request(f"h{at}", {"held": 2}, time=now) for at in range(10)))
    assert [each["option"] for each in holds] == ["only"] * 10
    job.start("set", "edited", "--budget", 3000).finish()
    if release == SECOND:
        assert coupons("ann", "ann", "bob") == ["only"] * 3
        job.start("adjust", "coupon", 10, "--id", "invoice").finish()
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
    if release == SECOND:
        drained(job)
        assert coupons("ann", "bob", "bob") == [None, "only", None]
        job.start("adjust", "coupon", 10, "--id", "invoice").finish()  # a repeat
        job.start("adjust", "coupon", -1, "--user", "ann").finish()
        assert coupons("ann", "ann") == ["only", None]
    send(job, bids(20_000, 19_990 - next(numbers)), partitions=(0, 1))
    status = drained(job)
    new.stop()

    audit = job.ask("audit")
    assert (audit["clean"], audit["whole"], audit["decisions"]) == (True, True, 40_000)
    assert status["resources"]["edited"]["budget"] == 3000
    assert 2900 < audit["spend"]["edited"] <= 3000
    assert (audit["spend"]["held"], status["resources"]["held"]["held"]) == (16.5, 16)
    assert status["spend"].get("coupon") == (14 if release == SECOND else None)
