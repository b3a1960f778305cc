"""User caps, overruns, adjustments, tables of edits and removal, through Kafka and Ray."""

import json

import pytest

from tests.cluster.ray.scenarios import drained, records

pytestmark = pytest.mark.on_demand

NOON = 1_772_366_400
PROBLEM = """policy = "greedy"
[resources.ad]
budget = inf
monthly_cap = 1000
user_cap = 2
user_cap_seconds = 86400
hold_seconds = 3600
[resources.old]
budget = 1
"""


def write_log(path, prefix):
    rows = (f"{prefix}{at},a,1,ad,1,{NOON + at},user-{at % 20}\n" for at in range(100))
    path.write_text("request,option,reward,resource,amount,time,user\n" + "".join(rows))
    return path


def test_limits_and_corrections_from_the_command_line(job, tmp_path):
    (problem := tmp_path / "problem.toml").write_text(PROBLEM)
    events = [{"void": "j0"}, {"settle": "j1", "use": {"ad": 3}}]
    lines = (json.dumps(each | {"time": NOON + 200}) for each in events)
    (tmp_path / "events.jsonl").write_text("\n".join(lines))
    (tmp_path / "table.csv").write_text("resource,budget,last_day\nad,500,2026-03-31\nnew,5,\n")
    job.start(
        "feed", write_log(tmp_path / "j.csv", "j"), "--events", tmp_path / "events.jsonl"
    ).finish()
    run = job.run(problem).ready()
    assert drained(job)["spend"] == {"ad": 39, "old": 0}
    run.logged("shard .: a settlement's use of 'ad' was above its hold")

    run.kill("shard 0")
    # Arrow messages put each user where JSON does, so only the voided view is left to give.
    job.start("feed", write_log(tmp_path / "a.csv", "a"), "--format", "arrow").finish()
    refund = "adjust", "ad", "-5", "--id", "refund-1", "--time", "2026-03-01T13:00:00Z"
    commands = (
        refund,
        ("set", "--table", tmp_path / "table.csv", "--add"),
        ("set", "old", "--remove"),
    )
    for command in [job.start(*words) for words in commands]:
        command.finish()
    (again := job.start(*refund)).finish()
    assert "has been applied before" in again.log
    status, audit = drained(job), job.ask("audit")
    assert status["resources"].keys() == {"ad", "new"}
    assert status["resources"]["ad"]["caps"] == {
        "month": {
            "cap": 1000,
            "window": "2026-03",
            "spend": 35,
            "left": 965,
            "resets_at": "2026-04-01T00:00:00+00:00",
        }
    }
    assert (audit["findings"], audit["spend"]["ad"], status["unbilled"]) == ([], 35, {"ad": 2})
    assert "user-" not in run.log
    assert not any(b"user-" in record.value for record in records(job, "decisions"))
    run.stop()
