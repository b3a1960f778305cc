"""`shadowprice serve`: its rate beside an echo, its latency, its disk and what it earns.

python -m benchmarks.serving PORT is the echo: the same server and framework, with no work to do.
"""

import asyncio
import contextlib
import gc
import itertools
import os
import socket
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pyarrow.parquet as pq
import uvloop
from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import Route

import shadowprice
from benchmarks.measuring import RESOURCES, Line, in_turn, rate, sparse, write_problem
from shadowprice.backtest import synthetic
from shadowprice.server.listen import listen
from tests.servers import Server

CONNECTIONS, USUAL_RUN = 64, 150_000
_ids = itertools.count()


class Echo(Server):
    """This module as a server."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, Path())
        self.command = [sys.executable, "-m", "benchmarks.serving", str(self.port)]


def _bodies() -> Iterator[bytes]:
    """The usual requests of 8 options, each with an id of its own."""
    batch, names = sparse(20_000).batch, synthetic.campaigns(RESOURCES)
    options = [
        {"id": names[resource], "reward": round(reward, 4), "use": {names[resource]: amount}}
        for resource, reward, amount in zip(
            batch.resource.tolist(), batch.reward.tolist(), batch.amount.tolist(), strict=True
        )
    ]
    spans = itertools.pairwise(batch.option_start.tolist())
    cycle = itertools.cycle([msgspec.json.encode(options[a:b]) for a, b in spans])
    return (b'{"id":"q%09d","options":%b}' % (next(_ids), each) for each in cycle)


class _Client(asyncio.Protocol):
    """A kept connection, lean enough that the server is what is measured."""

    _HEAD = b"POST /decide HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n"

    def connection_made(self, transport):
        self.transport = transport

    def send(self, body, then):
        self._then, self._read = then, b""
        self.transport.write(self._HEAD % len(body) + body)

    def data_received(self, data):
        self._read += data
        head, _, body = self._read.partition(b"\r\n\r\n")
        if body and len(body) == int(head.split(b"content-length: ")[1].split()[0]):
            self._then(self, head.startswith(b"HTTP/1.1 200"))


async def _load(port: int, bodies: list[bytes], per_second: float | None) -> list[float]:
    """Each answer's delay. At a set rate that counts from when the request was due."""
    loop, delays, sent = asyncio.get_running_loop(), [], 0
    links = [await loop.create_connection(_Client, "127.0.0.1", port) for _ in range(CONNECTIONS)]
    idle, done, began = [client for _, client in links], loop.create_future(), time.perf_counter()

    def send_due():
        nonlocal sent
        while idle and sent < len(bodies):
            due = began + sent / per_second if per_second else began
            if due > time.perf_counter():
                break
            idle.pop().send(bodies[sent], lambda client, ok, due=due: answered(client, ok, due))
            sent += 1

    def answered(client, ok, due):
        delays.append(time.perf_counter() - due)
        idle.append(client)
        if not ok or len(delays) == len(bodies):
            done.set_result(ok)
        send_due()

    gc.disable()
    while not done.done():
        send_due()
        await asyncio.sleep(0.001 if per_second else 0.1)
    gc.enable()
    for transport, _ in links:
        transport.close()
    if not done.result():
        raise RuntimeError("a request was refused")
    return delays


@contextlib.contextmanager
def _served(requests: int, *flags: object) -> Iterator[Server]:
    with tempfile.TemporaryDirectory() as name:
        problem = write_problem(Path(name), requests, RESOURCES)
        with Server(Path(name), problem, *flags) as server:
            yield server


def speed() -> Iterator[Line]:
    """Single requests on many connections, and then at a steady 1,000 a second."""
    bodies, count, rounds = _bodies(), 10_000, 5

    def load(server: Server, count: int, per_second: float | None = None) -> list[float]:
        return uvloop.run(_load(server.port, list(itertools.islice(bodies, count)), per_second))

    with _served(USUAL_RUN) as server, Echo(server.state.parent) as echo:
        slow, fast = (1000 * np.array(load(each, 30_000, 1000)) for each in (server, echo))
        runs = [lambda each=each: max(load(each, count)) for each in (server, echo)]
        ours, theirs = in_turn(runs, rounds)
    ratio, path = f"{theirs / ours:.2f}", f"`serve`, single requests on {CONNECTIONS} connections"
    yield Line(path, rate(count, ours), f"an echo: {rate(count, theirs)}", ratio, "0.5")
    text = "median {:.1f} ms, p99 {:.1f} ms, longest {:.0f} ms".format
    ours, theirs = (text(*np.percentile(each, [50, 99, 100])) for each in (slow, fast))
    yield Line("`serve`, at 1,000 a second", ours, f"an echo: {theirs}", target="p99 of 10 ms")


def disk() -> Iterator[Line]:
    """The folder's peak size. The retry window is set to 2 s, as an hour's traffic is sped up."""
    bodies, peaks, began = _bodies(), [], time.perf_counter()
    with _served(10 * USUAL_RUN, "--retry-seconds", 2) as server:
        for _ in range(10 * USUAL_RUN // 500):
            status, _ = server.call("/decide", b"[%b]" % b",".join(itertools.islice(bodies, 500)))
            if status != 200:
                raise RuntimeError("a request was refused")
            with contextlib.suppress(FileNotFoundError):
                peaks.append(sum(each.stat().st_size for each in server.state.iterdir()) / 1e6)
    yield Line("`serve`, 500 requests a call", rate(10 * USUAL_RUN, time.perf_counter() - began))
    long, short = max(peaks), max(peaks[: len(peaks) // 10])
    path, baseline = f"`serve`, disk over {10 * USUAL_RUN:,} requests", f"a tenth: {short:.1f} MB"
    yield Line(path, f"{long:.1f} MB", baseline, f"{long / short:.2f}", "flat")


def earnings() -> Iterator[Line]:
    """adx-pub3 from $SHADOWPRICE_CASES, as fast as it can be sent, so that plans come late."""
    if not os.environ.get("SHADOWPRICE_CASES"):
        return
    case = Path(os.environ["SHADOWPRICE_CASES"]) / "adx-pub3"
    summary = shadowprice.replay(case / "log.parquet", case / "problem.toml")
    requests: dict[str, dict[str, Any]] = {}
    for row in pq.read_table(case / "log.parquet").to_pylist():
        options = requests.setdefault(row["request"], {})
        if (name := row["option"]) is not None:
            option = options.setdefault(name, {"id": name, "reward": row["reward"], "use": {}})
            option["use"] |= {row["resource"]: row["amount"]} if row["resource"] else {}
    bodies = [msgspec.json.encode({"id": k, "options": [*x.values()]}) for k, x in requests.items()]
    for size, kills in ((1, 0), (1000, 0), (100, 10)):
        parts = [b"[%b]" % b",".join(bodies[at : at + size]) for at in range(0, len(bodies), size)]
        with tempfile.TemporaryDirectory() as name, Server(Path(name), case / "problem.toml") as s:
            if size == 1:
                uvloop.run(_load(s.port, bodies, None))
            for number, part in enumerate(parts if size > 1 else (), 1):
                s.call("/decide", part)
                if kills and not (number + 50) % (len(parts) // kills):
                    s.kill()
                    s.start()
            share = s.call("/status")[1]["reward"] / summary["optimum"]
        path = f"`serve` on adx-pub3, {size:,} a call" + f", {kills} kills" * bool(kills)
        gap = f"{100 * (share - summary['ratio']):+.2f} points"
        yield Line(path, f"{share:.2%}", f"replay: {summary['ratio']:.2%}", gap, "-0.2")


async def _echo(call):
    body = msgspec.json.encode(msgspec.json.decode(await call.body()))
    return Response(body, media_type="application/json")


if __name__ == "__main__":
    gc.freeze()
    application = Starlette(routes=[Route("/decide", _echo, methods=["POST"])])
    listen(application, socket.AF_INET, ("127.0.0.1", int(sys.argv[1])))
