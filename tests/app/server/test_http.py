"""HTTP as real clients speak it, and as broken ones do."""

import asyncio
import gzip
import http.client
import json
import os
import shutil
import socket
import subprocess
from pathlib import Path

import pytest
import uvicorn
from uvicorn.server import ServerState

from shadowprice.server import protocol
from tests.requests import request
from tests.servers import Server

CALLERS = Path(__file__).parent / "callers"
UPGRADE = b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAEAAEAA\r\n"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    (folder / "p.toml").write_text('policy = "greedy"\nhorizon = 99\nresources = { x = 1000 }')
    with Server(folder, folder / "p.toml") as started:
        yield started


def body_of(name):
    return json.dumps(request(name, (1, {"x": 1})))


def posted(name, headers=b""):
    body = body_of(name).encode()
    head = b"POST /decide HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n" % len(body)
    return head + headers + b"\r\n" + body


def answer_on(link):
    answer = http.client.HTTPResponse(link)
    answer.begin()
    return answer.status, json.load(answer)


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    # Go first compiles its standard library, for most of a minute.
    [
        "java Call.java",
        pytest.param("go run call.go", marks=pytest.mark.on_demand),
        "node call.mjs",
    ],
)
def test_the_standard_clients_of_other_languages_get_their_decisions(command, server):
    program, *rest = command.split()
    if not shutil.which(program):
        pytest.skip(f"needs {program}")
    names = [f"{program}-{number}" for number in range(3)]
    words = [program, *rest, f"http://127.0.0.1:{server.port}/decide", *map(body_of, names)]
    settings = {"no_proxy": "127.0.0.1", "GOTOOLCHAIN": "local", "CGO_ENABLED": "0"}
    printed = subprocess.check_output(words, cwd=CALLERS, env=os.environ | settings, timeout=300)
    assert list(map(json.loads, printed.splitlines())) == [
        {"request": name, "option": "a", "reward": 1, "use": {"x": 1}} for name in names
    ]


def test_an_offer_to_upgrade_is_declined_wherever_the_packets_are_cut(server):
    with socket.create_connection(("127.0.0.1", server.port), 60) as link:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for cut in range(1, len(posted("cut-000", UPGRADE))):
            call = posted(f"cut-{cut:03}", UPGRADE)
            link.sendall(call[:cut])
            server.call("/live")  # by which time the first part has been read
            link.sendall(call[cut:])
            assert answer_on(link)[1]["request"] == f"cut-{cut:03}"


def test_calls_that_offer_to_upgrade_may_be_pipelined(server):
    with socket.create_connection(("127.0.0.1", server.port), 60) as link:
        last = posted("p3", b"Connection: close\r\n")
        link.sendall(posted("p1", UPGRADE) + posted("p2", UPGRADE) + last)
        assert link.makefile("rb").read().count(b'"option":"a"') == 3


@pytest.mark.parametrize(
    ("sent", "status"),
    [
        (b"CONNECT localhost:1 HTTP/1.1\r\n\r\n", 400),
        (b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", 400),
        (b"GET /live HTTP/1.1\r\nLong: ".ljust(protocol.MOST_HEAD_BYTES + 1, b"x"), 431),
    ],
    ids=["tunnel", "http2", "long"],
)
def test_what_is_no_call_is_refused_with_a_cause(sent, status, server):
    with socket.create_connection(("127.0.0.1", server.port), 60) as link:
        link.sendall(sent)
        found, answer = answer_on(link)
    assert (found, list(answer)) == (status, ["cause"])


PACKED = gzip.compress(body_of("packed").encode())


@pytest.mark.parametrize(
    ("body", "encoding", "status", "text"),
    [
        (PACKED, "gzip", 200, "packed"),
        (gzip.compress(b" " * 800_000) + PACKED, "GZIP", 200, "packed"),
        (gzip.compress(b" " * 900_000) + PACKED, "gzip", 413, "once it is unpacked"),
        (gzip.compress(b" " * 1_000_000) * 800, "gzip", 413, "once it is unpacked"),
        (PACKED[:-3], "gzip", 400, "not valid gzip"),
        (b"{}", "gzip", 400, "not valid gzip"),
        (PACKED, "br", 415, "is gzip"),
    ],
    ids=["plain", "members", "large", "huge", "cut", "unpacked", "brotli"],
)
def test_a_gzip_body_is_read_up_to_the_limit(body, encoding, status, text, server):
    found, answer = server.call("/decide", body, content_encoding=encoding)
    assert (found, text in str(answer)) == (status, True)


@pytest.mark.parametrize(
    ("first", "dripped", "statuses"),
    [
        (b"", b"", []),
        (b"GET / HTTP/1.1\r\n", b"More: 1\r\n", [b"408"]),
        (b"GET / HTTP/1.1\r\n\r\nGET / HT", b"", [b"204"]),
        (b"GET / HTTP/1.1\r\n\r\n", b"\r\n", [b"204", b"408"]),
    ],
    ids=["silent", "slow", "second", "blank"],
)
def test_a_head_that_never_ends_is_given_up_on(first, dripped, statuses, monkeypatch):
    monkeypatch.setattr(protocol, "HEAD_S", 0.1)

    async def app(scope, receive, send):
        await send({"type": "http.response.start", "status": 204})
        await send({"type": "http.response.body"})

    async def scenario():
        config = uvicorn.Config(app, ws="none", log_config=None, timeout_keep_alive=600)
        served = protocol.HttpProtocol(config, ServerState(), {})
        near, far = socket.socketpair()
        near.sendall(first)
        await asyncio.get_running_loop().connect_accepted_socket(lambda: served, far)
        with near:
            async with asyncio.timeout(60):
                while await asyncio.sleep(0.01, not served.transport.is_closing()):
                    if not served.transport.is_closing():
                        near.sendall(dripped)
            near.setblocking(False)
            return near.recv(10_000)

    answers = asyncio.run(scenario()).split(b"HTTP/1.1 ")[1:]
    assert [each[:3] for each in answers] == statuses
