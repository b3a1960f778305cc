"""One running job, and all that its producers and operators may send to it."""

import json
import re

import pyarrow as pa
import pytest

from shadowprice.stream.kafka.local_broker import free_port
from shadowprice.stream.messages.arrow import CONTENT_TYPE, read_message, write_message
from tests.cluster.ray.scenarios import (
    answers,
    decide,
    drained,
    frozen,
    get,
    request,
    write_problem,
)
from tests.jobs import Job, wait_for

pytestmark = pytest.mark.slow

BUDGETS = {"plenty": 1e9, "empty": 0, "edited": 0}


@pytest.fixture(scope="module")
def serving(broker, tmp_path_factory):
    broker.start()
    with Job(broker.bootstrap, tmp_path_factory.mktemp("serving")) as job:
        problem, port = write_problem(job, 'policy = "greedy"', BUDGETS), free_port()
        run = job.run(problem, "--metrics", port)
        wait_for(lambda: get(port, "/live")[0] == 200, "the metrics server")
        health_at_first = get(port, "/health")[0]
        yield job, run.ready(), port, health_at_first
        assert job.ask("audit")["clean"]
        assert "will be replaced" not in run.log


@pytest.fixture
def job(serving):
    return serving[0]


def test_bad_messages_are_rejected_with_place_and_cause_and_the_stream_goes_on(job):
    deep = b'{"id": "deep", "options": [], "extra": ' + b"[" * 5000 + b"]" * 5000 + b"}"
    causes = {
        b"not json": "malformed",
        b"\xff\xfe": "malformed",
        b"": "truncated",
        request("negative", {"plenty": -1}): ">= 0",
        request("large", {}, padding="x" * 950_000): "over the limit of 900,000",
        deep: "nested deeper than the limit of 32",
    }
    first = job.store.request_bounds()[1][1]
    rejected = [json.loads(x.value) for x in answers(job, causes, "rejected", partitions=[1])]
    assert [(x["topic"], x["partition"], x["offset"]) for x in rejected] == [
        (job.store.topics.requests, 1, first + number) for number in range(len(causes))
    ]
    for rejection, cause in zip(rejected, causes.values(), strict=True):
        assert cause in rejection["cause"]
    assert decide(job, request("next", {"plenty": 1}), partitions=[1]) == [
        {"request": "next", "option": "only", "reward": 1, "use": {"plenty": 1}}
    ]


def test_an_option_with_an_unknown_resource_is_skipped_and_counted(job):
    before = drained(job)["counts"].get("skipped_options", 0)
    assert decide(job, request("lost", {"nobody": 1})) == [
        {"request": "lost", "option": None, "reason": "unknown_resource"}
    ]
    assert drained(job)["counts"]["skipped_options"] == before + 1


def test_an_arrow_message_is_answered_in_arrow(job):
    log = {
        "request": ["a", "a", "b"],
        "option": ["dear", "cheap", "dear"],
        "reward": [2.0, 1.0, 2.0],
        "resource": ["empty", "plenty", "empty"],
        "amount": [1.0, 3.0, 1.0],
    }
    (answer,) = answers(job, [write_message(pa.table(log))], headers=[CONTENT_TYPE])
    assert CONTENT_TYPE in answer.headers
    table = read_message(answer.value).select(["request", "option", "reason", "amount"])
    assert table.to_pylist() == [
        {"request": "a", "option": "cheap", "reason": None, "amount": 3},
        {"request": "b", "option": None, "reason": "no_budget", "amount": None},
    ]
    (rejected,) = answers(job, [b"no stream"], "rejected", headers=[CONTENT_TYPE])
    assert "not an Arrow stream" in json.loads(rejected.value)["cause"]


def test_a_decision_is_explained_on_request(job):
    options = [
        {"id": "dear", "reward": 3, "use": {"empty": 1}},
        {"id": "fair", "reward": 2, "use": {"plenty": 1}},
        {"id": "house", "reward": 1},
    ]
    (decision,) = decide(job, json.dumps({"id": 1, "options": options, "explain": True}).encode())
    verdicts = {each["option"]: each["verdict"] for each in decision["explanation"]}
    assert verdicts == {"dear": "no_budget", "fair": "chosen", "house": "outbid"}


def test_an_edit_is_in_force_once_it_is_acknowledged(job):
    def chosen(count):
        decisions = decide(job, *[request("q", {"edited": 1})] * count, partitions=range(4))
        return sum(each["option"] is not None for each in decisions)

    assert "applied" in job.start("set", "edited", "--budget", 1000).finish()
    assert chosen(40) == 40
    job.start("set", "edited", "--budget", 30).finish()
    assert chosen(40) == 0

    refused = job.start("set", "editted", "--budget", 5)
    refused.finish(2)
    assert re.match("shadowprice: rejected: .*'editted'.*'edited'", refused.log)


def test_shards_serve_from_their_leases_while_the_dual_is_frozen(serving):
    job, run, *_ = serving
    burst = [request("q", {"plenty": 1})] * 400
    decide(job, *burst, partitions=range(4))
    # The driver is frozen first and woken last, so it cannot replace the dual.
    with frozen(run.process.pid), frozen(run.pid("dual")):
        decisions = decide(job, *burst, partitions=range(4))
    assert [each["option"] for each in decisions] == ["only"] * 400


def test_metrics_agree_with_the_status(serving):
    job, _, port, health_at_first = serving
    decide(job, request("q", {"plenty": 2}))
    status = job.ask("status")
    expected = {
        f'shadowprice_decisions_total{{result="chosen"}} {status["counts"]["chosen"]:.1f}',
        f'shadowprice_spend{{resource="plenty"}} {status["spend"]["plenty"]}',
        f"shadowprice_reward {status['reward']}",
        'shadowprice_lag{partition="0"} 0.0',
        "shadowprice_healthy 1.0",
    }
    wait_for(lambda: expected <= set(get(port, "/metrics")[1].splitlines()), str(expected))
    assert status["running"]
    assert (health_at_first, get(port, "/health")[0], get(port, "/other")[0]) == (503, 200, 404)
