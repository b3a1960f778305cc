"""A Kafka job's export, through a kill: it equals the audit, and the job serves its console."""

import contextlib
import json
import urllib.request

import pytest

from shadowprice.backtest.synthetic import campaigns, generate
from shadowprice.job.edit import send_edit
from shadowprice.job.feed import Feeder
from shadowprice.job.status import status_of
from shadowprice.stream.files.events import Events
from shadowprice.stream.kafka.local_broker import free_port
from shadowprice.stream.kafka.producer import Sender
from shadowprice.stream.kafka.topics import Outgoing
from tests.app.export import exports
from tests.app.export.exports import nonzero, replayed, served, totals
from tests.jobs import wait_for


def decided(job, requests):
    def done():
        status = status_of(job.store)
        return status["requests"] >= requests and not any(status["lag"].values())

    wait_for(done, f"{requests} decisions", 0.2)


def send(job, messages, keys):
    """Requests go by their users, and an edit waits for those before it."""
    with Sender(job.store.connection) as sender:
        for message in messages:
            if "resource" in message:
                sender.flush()
                decided(job, len(keys))
                edit = {key: x for key, x in message.items() if key != "id"}
                for _ in range(2):
                    send_edit(job.store, edit, 120, message["id"])
                continue
            name = message.get("id") or message.get("settle") or message["void"]
            key = keys.setdefault(name, message.get("user", "").encode())
            sender.send(
                Outgoing(job.store.topics.requests, None, key, json.dumps(message).encode())
            )
        sender.send(Outgoing(job.store.topics.requests, None, b"bad", b"not JSON"))


def page(port, link=""):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with contextlib.suppress(OSError), opener.open(f"http://127.0.0.1:{port}/{link}") as answer:
        return answer.read().decode()
    return ""


@pytest.mark.on_demand
def test_the_export_of_a_job_that_was_killed_equals_its_audit(job, tmp_path):
    problem = tmp_path / "problem.toml"
    problem.write_text(exports.PROBLEM + "".join(f"{x} = 300\n" for x in campaigns(5)))
    port, keys = free_port(), {}
    script = exports.script(0, 1500)[:-25]
    run = job.run(problem, "--metrics", port).ready()
    send(job, script[:1500], keys)
    run.kill("shard 1")
    send(job, script[1500:], keys)
    job.start("set", "plain", "--budget", -1).finish(2)
    decided(job, len(keys))
    more = generate(2000, 5)
    more.batch.time[:] = exports.MONDAY + 3 * exports.DAY
    Feeder(job.store, campaigns(5), arrow=True).feed([more], Events(None, None, None))
    decided(job, len(keys) + 2000)
    wait_for(lambda: "Unbilled spend: " in page(port), "the console")

    output = tmp_path / "export"
    result = job.ask("export", "--output", output)
    audit, status = job.ask("audit"), job.ask("status")
    assert (audit["clean"], result["whole"], result["warnings"]) == (True, True, [])
    assert totals(output, "billed", "held") == nonzero(audit["spend"])
    assert totals(output, "overruns") == audit["overruns"] != {}
    assert totals(output, "adjustments") == audit["adjustments"] != {}
    assert totals(output, "unbilled") == pytest.approx(status["unbilled"], abs=0.005)
    assert len(served(output)) == audit["decisions"]
    assert [x.get("resource") for x in exports.events(output) if "budget" in x] == [
        "added",
        "clipped",
    ]
    assert replayed(output)["served"]["reward"] == pytest.approx(audit["reward"])

    run.stop()
    job.run(problem, "--metrics", port).ready()
    assert '<polyline class="main"' in wait_for(lambda: page(port, "?resource=billed"), "a chart")
