"""The gateway example through Kafka and Ray, on four shards, with a kill."""

import json
import os
import runpy
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from shadowprice.job.status import status_of
from tests.cluster.ray.scenarios import records
from tests.jobs import wait_for

GATEWAY = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "gateway.py"))
DAYS = int(os.environ.get("GATEWAY_DAYS", "90"))


@pytest.mark.on_demand
def test_it_audits_clean_and_admits_what_one_process_does(job, tmp_path):
    resources, log, events = GATEWAY["gateway"](DAYS)
    alone = GATEWAY["run"](resources, log, events)[1]
    pq.write_table(log, tmp_path / "log.parquet")
    (tmp_path / "events.jsonl").write_text("\n".join(map(json.dumps, events)))
    tables = (
        f"[resources.{name}]\n" + "".join(f"{key} = {value!r}\n" for key, value in keys.items())
        for name, keys in resources.items()
    )
    (tmp_path / "problem.toml").write_text("".join(tables))
    job.start("feed", tmp_path / "log.parquet", "--events", tmp_path / "events.jsonl").finish()

    run = job.run(tmp_path / "problem.toml", shards=4).ready()
    for tenth in range(1, 11):
        due = len(events) * tenth // 10
        wait_for(lambda due=due: status_of(job.store)["requests"] >= due, f"{due} decisions", 2)
        if tenth == 3:
            run.kill("shard 1")
    wait_for(lambda: not any(status_of(job.store)["lag"].values()), "no lag", 1)
    audit = job.ask("audit")
    decisions = (json.loads(record.value) for record in records(job, "decisions"))
    paid = {each["request"] for each in decisions if each["option"] == "paid"}
    months = GATEWAY["books"](resources, log, events, paid)[0]
    print(f"{len(paid):,} calls against {len(alone):,} in one process; bills {dict(months)}")
    assert (audit["findings"], audit["decisions"]) == ([], len(events))
    assert len(paid) >= 0.95 * len(alone)
