"""`shadowprice serve` as its callers see it: a real process, on loopback."""

import base64
import http.client
import json
import socket
import subprocess

import jsonschema
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.requests import request
from tests.servers import Server

PROBLEM = """
policy = "greedy"
horizon = 1000
[resources]
x = 1000
held = { budget = 10, hold_seconds = 600, monthly_cap = 9 }
"""
TOKEN = "correct-horse-battery-staple"
ONE = request("one", (1, {"x": 1}))


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    (folder / "problem.toml").write_text(PROBLEM)
    with Server(folder, folder / "problem.toml") as started:
        yield started


@pytest.fixture(scope="module")
def post(server):
    """A call that succeeds, and in which both bodies are as the OpenAPI description says."""
    described = server.call("/openapi.json")[1]

    def checked(path, body):
        status, answer = server.call(path, body)
        assert status == 200, answer
        route = described["paths"][path]["post"]
        for value, part in ((body, route["requestBody"]), (answer, route["responses"]["200"])):
            schema = part["content"]["application/json"]["schema"]
            jsonschema.validate(value, schema | {"components": described["components"]})
        return answer

    return checked


def spend(server):
    return server.call("/status")[1]["spend"]


def metrics(server):
    families = text_string_to_metric_families(server.call("/metrics")[1])
    samples = (sample for family in families for sample in family.samples)
    return {(x.name.removeprefix("shadowprice_"), *x.labels.values()): x.value for x in samples}


def test_requests_come_alone_or_in_lists_and_a_retry_is_charged_once(server, post):
    before = metrics(server)
    answer = post("/decide", request("q", (2, {"x": 1.5}), (3, {"nobody": 1}), explain=True))
    assert [x["verdict"] for x in answer.pop("explanation")] == ["chosen", "unknown_resource"]
    assert answer.items() >= {"request": "q", "option": "a", "reward": 2, "use": {"x": 1.5}}.items()
    none = {"request": 7, "option": None, "reason": "no_options"}
    assert post("/decide", [request(7), request("q", (9, {"x": 1.5})), request(7)]) == [
        *(none, answer, none)
    ]
    assert post("/explain", ONE)["explanation"][0]["verdict"] == "chosen"
    assert server.call("/decide", b"{")[0] == 400
    after = metrics(server)
    risen = {key: x - before[key] for key, x in after.items() if x != before[key]}
    assert risen == {
        ("spend", "x"): 1.5,
        ("reward",): 2,
        ("decisions_total", "chosen"): 1,
        ("decisions_total", "no_options"): 1,
        ("skipped_options_total",): 1,
        ("rejected_total",): 1,
        ("retries_total",): 2,
        ("commits_total",): 2,
    }


def test_holds_are_settled_and_voided(server, post):
    post("/decide", [request(name, (1, {"held": 2})) for name in ("h1", "h2")])
    record = post("/settle", {"settle": "h1", "use": {"held": 0.5}})
    assert (record["outcome"], record["released"][0]["amount"]) == ("settled", 1.5)
    records = post("/void", [{"void": name} for name in ("h1", "h2", "h3")])
    assert [each["outcome"] for each in records] == ["repeated", "voided", "unknown"]
    post("/decide", request("h4", (1, {"held": 1})))
    assert post("/settle", {"settle": "h4", "use": {"held": 4}})["clipped"][0]["amount"] == 3
    assert (
        metrics(server).items()
        >= {
            ("spend", "held"): 1.5,
            ("cap", "month", "held"): 9,
            ("cap_spend", "month", "held"): 1.5,
            ("unbilled_total", "held"): 3,
            ("settlement_excesses_total", "clipped"): 1,
            ("settlements_total", "settled"): 2,
        }.items()
    )


def test_an_edit_is_acknowledged_and_one_with_an_id_applies_once(server, post):
    first = post("/edit", {"id": "e1", "resource": "new", "add": True, "budget": "inf"})
    assert post("/edit", {"resource": "new", "budget": 4})["revision"] == first["revision"] + 1
    assert post("/edit", {"id": "e1", "resource": "new", "add": True, "budget": "inf"}) == first
    assert server.call("/status")[1]["resources"]["new"]["budget"] == 4


def test_adjustments_removals_and_many_edits_at_once(server, post):
    post("/edit", {"edits": [{"resource": x, "add": True, "budget": 5} for x in ("p", "q")]})
    for _ in range(2):
        post("/adjust", {"id": "a1", "resource": "p", "adjust": 4.5})
    assert post("/decide", request("dear", (1, {"p": 1})))["reason"] == "no_budget"
    half_bad = {"edits": [{"resource": "p", "remove": True}, {"resource": "q", "budget": -1}]}
    assert server.call("/edit", half_bad)[0] == 400
    post("/edit", {"resource": "q", "remove": True})
    assert (spend(server)["p"], "q" in spend(server)) == (4.5, False)
    assert "cannot count" in post("/edit", {"resource": "p", "user_cap": 1})["warning"]


DEEP = b"[" * 100_000 + b"]" * 100_000


@pytest.mark.parametrize(
    ("path", "body", "status", "cause"),
    [
        ("/decide", b"", 400, "truncated"),
        ("/decide", b'{"id": "\xff", "options": []}', 400, "UTF-8"),
        ("/decide", DEEP, 400, "nested deeper"),
        ("/decide", [ONE, request("q", (1, {"x": -1}))], 400, "message 2: Expected `float` >= 0"),
        ("/decide", [ONE, request("far", time=9e12)], 400, "not in seconds"),
        ("/decide", {"void": "q"}, 400, "send this to /void"),
        ("/settle", ONE, 400, "send this to /decide"),
        ("/explain", [ONE], 400, "one request"),
        ("/edit", {"resource": "x", "budgit": 1}, 400, "did you mean 'budget'"),
        ("/edit", {"id": [], "resource": "x", "budget": 1}, 400, "id must be"),
        ("/edit", b'{"budget": %b}' % DEEP, 400, "nested deeper"),
        ("/edit", [], 400, "Expected `object`"),
        ("/adjust", {"resource": "x", "amount": 1}, 400, '"adjust": -5'),
        ("/adjust", {"resource": "x", "adjust": 1}, 400, "needs an `id`"),
        ("/edit", {"edits": [{"resource": "x", "adjust": 1}]}, 400, "needs an `id`"),
        ("/decide", [ONE] * 1001, 413, "limit of 1,000"),
        ("/decide", b" " * 9_000_000, 413, "limit of 900,000 bytes"),
        ("/decide", None, 405, "method not allowed"),
        ("/nowhere", None, 404, "/openapi.json"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_bad_input_gets_its_cause_and_changes_nothing(path, body, status, cause, server):
    before = spend(server)
    found, answer = server.call(path, body)
    assert (found, cause in answer["cause"]) == (status, True), answer
    assert spend(server) == before


@pytest.mark.parametrize(
    "rest",
    [
        b"Content-Length: 99999999999\r\n\r\n",
        b"Transfer-Encoding: chunked\r\n\r\nfffff\r\n" + b" " * 950_000,
    ],
    ids=["declared", "chunked"],
)
def test_a_large_body_is_refused_before_it_has_all_come(rest, server):
    with socket.create_connection(("127.0.0.1", server.port), 60) as link:
        link.sendall(b"POST /decide HTTP/1.1\r\nHost: localhost\r\n" + rest)
        answer = http.client.HTTPResponse(link)
        answer.begin()
        assert (answer.status, "900,000" in json.load(answer)["cause"]) == (413, True)


@pytest.mark.parametrize(
    ("path", "headers", "status"),
    [
        ("/edit", {"origin": "null"}, 403),
        ("/decide", {"origin": "http://localhost:3000"}, 403),
        ("/edit", {"host": "127.0.0.1.example.test"}, 403),
        ("/status", {"host": "example.test"}, 403),
        ("/edit", {"content_type": "text/plain"}, 415),
        ("/status", {"host": "[::1]:80"}, 200),
        ("/health", {"host": "example.test"}, 200),
    ],
)
def test_what_a_web_page_would_send_is_refused(path, headers, status, server):
    body = {"/edit": {"resource": "x", "budget": 0}, "/decide": ONE}.get(path)
    assert server.call(path, body, **headers)[0] == status
    assert server.call("/status")[1]["resources"]["x"]["budget"] == 1000


def test_every_route_of_the_description_is_there(server):
    paths = server.call("/openapi.json")[1]["paths"]
    bodies = {path: None if "get" in paths[path] else b"?" for path in paths}
    found = {x: server.call(x.format(resource="x"), body)[0] for x, body in bodies.items()}
    assert found == {path: 200 if "get" in paths[path] else 400 for path in paths}


def test_it_loads_neither_ray_nor_kafka_nor_matplotlib_and_a_second_is_refused(server):
    command = [server.command[0], "-X", "importtime", *server.command[1:]]
    second = subprocess.run(command, capture_output=True, text=True, timeout=120)
    *imports, last = second.stderr.splitlines()
    loaded = {line.rpartition("|")[2].strip() for line in imports}
    assert loaded & {"uvicorn", "ray", "kafka", "confluent_kafka", "matplotlib"} == {"uvicorn"}
    assert second.returncode == 1
    assert f"{server.state} is in use by process {server.process.pid} " in last


def test_with_a_token_only_health_is_open_and_the_token_is_never_logged(tmp_path):
    (tmp_path / "problem.toml").write_text(PROBLEM)
    basic = "Basic " + base64.b64encode(f"anyone:{TOKEN}".encode()).decode()
    with Server(tmp_path, tmp_path / "problem.toml", SHADOWPRICE_TOKEN=TOKEN) as server:
        for given, reads, posts in [
            ("", 401, 401),
            (f"Bearer {TOKEN}x", 401, 401),
            ("Basic ?é", 401, 401),
            (basic, 200, 401),
            (f"Bearer {TOKEN}", 200, 200),
        ]:
            headers = {"authorization": given, "host": "example.test"}
            for path in ("/", "/metrics", f"/status?token={TOKEN}"):
                assert server.call(path, **headers)[0] == reads
            assert server.call("/decide", ONE, **headers)[0] == posts
        assert server.call("/health") == (200, "ok\n")
        server.process.terminate()
        assert server.process.wait(60) == 0
    assert "listening on http://127.0.0.1:" in server.log.read_text()
    assert not any(TOKEN.encode() in x.read_bytes() for x in (server.log, *server.state.iterdir()))
