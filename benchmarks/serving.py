"""`shadowprice serve`: its rate beside an echo, its latency, its disk and what it earns.

python -m benchmarks.serving PORT is the echo: the same server and framework, with no work to do.
"""

import contextlib
import gc
import itertools
import os
import socket
import sqlite3
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
import pyarrow.parquet as pq
from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import Route

import shadowprice
from benchmarks.http_load import CONNECTIONS, delays_text, load, usual_bodies
from benchmarks.measuring import RESOURCES, Line, in_turn, rate, write_problem
from shadowprice.durable.reading import reading
from shadowprice.export.sources import FolderSource
from shadowprice.export.stage import Span
from shadowprice.export.writing import export
from shadowprice.server.listen import listen
from tests.servers import Server

USUAL_RUN = 150_000


class Echo(Server):
    """This module as a server."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, Path())
        self.command = [sys.executable, "-m", "benchmarks.serving", str(self.port)]


@contextlib.contextmanager
def _served(requests: int, *flags: object) -> Iterator[Server]:
    with tempfile.TemporaryDirectory() as name:
        problem = write_problem(Path(name), requests, RESOURCES)
        with Server(Path(name), problem, *flags) as server:
            yield server


def speed() -> Iterator[Line]:
    """Single requests on many connections, and then at a steady 1,000 a second."""
    bodies = usual_bodies()
    count = 10_000

    def delays(server: Server, count: int, per_second: float | None = None) -> list[float]:
        return load(server.port, list(itertools.islice(bodies, count)), per_second)

    with _served(USUAL_RUN) as server, Echo(server.state.parent) as echo:
        steady = delays_text(delays(server, 30_000, 1000))
        steady_echo = delays_text(delays(echo, 30_000, 1000))
        seconds, echo_seconds = in_turn(
            [lambda: max(delays(server, count)), lambda: max(delays(echo, count))]
        )
    yield Line(
        f"`serve`, single requests on {CONNECTIONS} connections",
        rate(count, seconds),
        baseline=f"an echo: {rate(count, echo_seconds)}",
        ratio=f"{echo_seconds / seconds:.2f}",
        target="0.5",
    )
    yield Line(
        "`serve`, at 1,000 a second", steady, f"an echo: {steady_echo}", target="p99 of 10 ms"
    )


def recording() -> Iterator[Line]:
    """What `--record` costs, for single requests and for lists, and the room that it takes."""
    bodies = usual_bodies()
    count = 10_000

    def singly(server: Server) -> float:
        return max(load(server.port, list(itertools.islice(bodies, count))))

    def in_lists(server: Server) -> float:
        lists = [list(itertools.islice(bodies, 500)) for _ in range(count // 500)]
        began = time.perf_counter()
        for each in lists:
            _decide_list(server, each)
        return time.perf_counter() - began

    with _served(USUAL_RUN) as plain, _served(USUAL_RUN, "--record") as recorder:
        for way, send in {"single requests": singly, "500 a call": in_lists}.items():
            seconds, plain_seconds = in_turn([partial(send, recorder), partial(send, plain)])
            yield Line(
                f"`serve --record`, {way}",
                rate(count, seconds),
                baseline=f"without: {rate(count, plain_seconds)}",
                ratio=f"{plain_seconds / seconds:.2f}",
                target="0.85",
            )
        requests = recorder.call("/status")[1]["requests"]
        with contextlib.closing(sqlite3.connect(recorder.state / "journal.sqlite")) as db:
            (size,) = db.execute("SELECT max(total) FROM recording").fetchone()
        yield Line("`serve --record`, room", f"{size / requests:.0f} bytes a request")
        began = time.perf_counter()
        output = recorder.state.with_name("export")
        with reading(recorder.state) as folder:
            export(FolderSource(folder), Span(), output)
        yield Line("`export` of that", rate(requests, time.perf_counter() - began))


def disk() -> Iterator[Line]:
    """The folder's peak size. The retry window is set to 2 s, as an hour's traffic is sped up."""
    bodies = usual_bodies()
    requests = 10 * USUAL_RUN
    sizes_mb = []
    began = time.perf_counter()
    with _served(requests, "--retry-seconds", 2) as server:
        for _ in range(requests // 500):
            _decide_list(server, itertools.islice(bodies, 500))
            with contextlib.suppress(FileNotFoundError):
                sizes_mb.append(sum(each.stat().st_size for each in server.state.iterdir()) / 1e6)
    yield Line("`serve`, 500 requests a call", rate(requests, time.perf_counter() - began))
    peak = max(sizes_mb)
    early_peak = max(sizes_mb[: len(sizes_mb) // 10])
    yield Line(
        f"`serve`, disk over {requests:,} requests",
        f"{peak:.1f} MB",
        baseline=f"a tenth: {early_peak:.1f} MB",
        ratio=f"{peak / early_peak:.2f}",
        target="flat",
    )


def earnings() -> Iterator[Line]:
    """adx-pub3 from $SHADOWPRICE_CASES, as fast as it can be sent, so that plans come late."""
    if not os.environ.get("SHADOWPRICE_CASES"):
        return
    case = Path(os.environ["SHADOWPRICE_CASES"]) / "adx-pub3"
    problem = case / "problem.toml"
    summary = shadowprice.replay(case / "log.parquet", problem)
    bodies = _bodies_of(case / "log.parquet")
    ways = {
        "1 a call": lambda server: load(server.port, bodies),
        "1,000 a call": lambda server: _send_lists(server, bodies, 1000, kills=0),
        "100 a call, 10 kills": lambda server: _send_lists(server, bodies, 100, kills=10),
    }
    for way, send in ways.items():
        with tempfile.TemporaryDirectory() as name, Server(Path(name), problem) as server:
            send(server)
            share = server.call("/status")[1]["reward"] / summary["optimum"]
        yield Line(
            f"`serve` on adx-pub3, {way}",
            f"{share:.2%}",
            baseline=f"replay: {summary['ratio']:.2%}",
            ratio=f"{100 * (share - summary['ratio']):+.2f} points",
            target="-0.2",
        )


def _bodies_of(log: Path) -> list[bytes]:
    requests: dict[str, dict[str, Any]] = {}
    for row in pq.read_table(log).to_pylist():
        options = requests.setdefault(row["request"], {})
        if (name := row["option"]) is not None:
            option = options.setdefault(name, {"id": name, "reward": row["reward"], "use": {}})
            if row["resource"]:
                option["use"][row["resource"]] = row["amount"]
    return [
        msgspec.json.encode({"id": name, "options": list(options.values())})
        for name, options in requests.items()
    ]


def _send_lists(server: Server, bodies: list[bytes], size: int, kills: int) -> None:
    """The kills are evenly spaced, each halfway through its share of the lists."""
    begins = range(0, len(bodies), size)
    killed_after = {begins[int((at + 0.5) * len(begins) / kills)] for at in range(kills)}
    for begin in begins:
        _decide_list(server, bodies[begin : begin + size])
        if begin in killed_after:
            server.kill()
            server.start()


def _decide_list(server: Server, bodies: Iterable[bytes]) -> None:
    status, answer = server.call("/decide", b"[%b]" % b",".join(bodies))
    if status != 200:
        raise RuntimeError(f"a call was refused: {answer}")


async def _echo(call):
    body = msgspec.json.encode(msgspec.json.decode(await call.body()))
    return Response(body, media_type="application/json")


if __name__ == "__main__":
    gc.freeze()
    application = Starlette(routes=[Route("/{route}", _echo, methods=["POST"])])
    listen(application, socket.AF_INET, ("127.0.0.1", int(sys.argv[1])))
