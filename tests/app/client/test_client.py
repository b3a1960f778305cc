"""How the clients retry and fail over, against stand-ins on loopback that misbehave on cue."""

import asyncio
import contextlib
import inspect
import json
import multiprocessing
import socket
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from shadowprice import AsyncClient, Client, DurableAllocator, Failure, InputError

CUT = None  # the connection is closed after the call has been read


class StandIn(ThreadingHTTPServer):
    """Answers with these statuses in turn, and then with 200. It keeps what it was sent."""

    def __init__(self, *statuses, retry_after="0"):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.statuses = list(statuses)
        self.retry_after = retry_after
        self.bodies = []
        self.ports = []


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        server = self.server
        server.bodies.append(json.loads(self.rfile.read(int(self.headers["content-length"]))))
        server.ports.append(self.client_address[1])
        status = server.statuses.pop(0) if server.statuses else 200
        if status is CUT:
            self.close_connection = True
            return
        body = b'{"option": null}' if status == 200 else b"<h1>Sorry</h1>"
        self.send_response_only(status)
        self.send_header("content-length", len(body))
        self.send_header("retry-after", server.retry_after)
        self.end_headers()
        self.wfile.write(body)


@pytest.fixture
def stand_in():
    with contextlib.ExitStack() as stack:

        def start(*statuses, **keys):
            server = stack.enter_context(StandIn(*statuses, **keys))
            threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
            stack.callback(server.shutdown)
            return server

        yield start


@pytest.fixture(params=["blocking", "async"])
def make(request):
    """Make one call with a new client of either kind."""

    def blocking(url, call, **keys):
        with Client(url, **keys) as client:
            return call(client)

    async def awaited(url, call, **keys):
        async with AsyncClient(url, **keys) as client:
            return await call(client)

    if request.param == "blocking":
        return blocking
    return lambda *given, **keys: asyncio.run(awaited(*given, **keys))


def decide(client):
    return client.decide({"options": []})


@pytest.mark.parametrize("call", [decide, lambda x: x.adjust("a", 1), lambda x: x.set(horizon=5)])
def test_every_attempt_has_the_same_id(call, make, stand_in):
    first = stand_in(CUT, 502)
    second = stand_in(503)
    make([first.url, second.url], call)
    sent = first.bodies + second.bodies
    assert sent == [sent[0]] * 4
    assert sent[0]["id"]


def test_a_dead_or_a_silent_address_leaves_time_for_the_next(make, stand_in):
    with socket.socket() as dead, socket.create_server(("127.0.0.1", 0)) as silent:
        dead.bind(("127.0.0.1", 0))
        urls = [f"http://127.0.0.1:{each.getsockname()[1]}" for each in (dead, silent)]
        assert make([*urls, stand_in().url], decide, timeout=3) == {"option": None}


def test_it_stays_with_the_address_that_answers(stand_in):
    first = stand_in(503)
    second = stand_in()
    with Client([first.url, second.url]) as client:
        for _ in range(3):
            decide(client)
    assert (len(first.bodies), len(second.bodies)) == (1, 3)


def test_it_waits_for_as_long_as_it_is_told(stand_in):
    with Client(stand_in(503, retry_after="1").url) as client:
        began = time.monotonic()
        decide(client)
    assert time.monotonic() - began >= 1


def test_when_the_time_is_up_it_names_the_cause_and_the_id(make, stand_in):
    server = stand_in(503, retry_after="3600")
    with pytest.raises(Failure, match="503, <h1>Sorry") as raised:
        make(server.url, decide)
    assert server.bodies[0]["id"] in str(raised.value)


@pytest.mark.parametrize(("status", "error"), [(400, InputError), (403, Failure), (500, Failure)])
def test_a_lasting_refusal_is_not_tried_again(status, error, make, stand_in):
    server = stand_in(status)
    with pytest.raises(error, match="Sorry"):
        make(server.url, decide)
    assert len(server.bodies) == 1


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_worker_has_connections_of_its_own(stand_in):
    server = stand_in()
    with Client(server.url) as client:
        decide(client)
        worker = multiprocessing.get_context("fork").Process(target=decide, args=[client])
        worker.start()
        worker.join(60)
        decide(client)
    parent, child, parent_again = server.ports
    assert parent == parent_again != child


@pytest.mark.parametrize(
    "arguments",
    [
        [[]],
        [None],
        ["localhost:8000"],
        ["http://a:secret@localhost"],
        ["http://localhost", "a\nsecret"],
    ],
)
def test_a_bad_argument_is_refused_and_not_quoted(arguments):
    with pytest.raises(InputError, match="the client") as raised:
        Client(*arguments)
    assert "secret" not in str(raised.value)


@pytest.mark.parametrize("kind", [Client, AsyncClient])
def test_it_has_every_call_of_the_durable_allocator(kind):
    def calls(owner):
        public = ((name, getattr(owner, name)) for name in dir(owner) if not name.startswith("_"))
        return {
            name: callable(member)
            and [(x.name, x.kind, x.default) for x in inspect.signature(member).parameters.values()]
            for name, member in public
        }

    expected = calls(DurableAllocator)
    assert {name: calls(kind).get(name) for name in expected} == expected


def test_using_it_loads_nothing_that_compiles(stand_in):
    script = f"""
import sys, shadowprice
shadowprice.AsyncClient, shadowprice.Client({stand_in().url!r}).decide({{"options": []}})
print(sorted({{"numba", "pyarrow", "highspy", "ray", "kafka", "httpx2"}} & sys.modules.keys()))"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "['httpx2']\n"
