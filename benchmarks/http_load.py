"""Calls to /decide and /settle on kept connections, so lean that the server is what is measured."""

import asyncio
import gc
import itertools
import time
from collections import deque
from collections.abc import Iterator

import msgspec
import numpy as np
import uvloop

from benchmarks.measuring import RESOURCES, sparse
from shadowprice.backtest import synthetic

CONNECTIONS = 64
_HEAD = b"POST /%b HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n"
_ids = itertools.count()


def usual_bodies() -> Iterator[bytes]:
    """Requests of 8 options, each with an id of its own."""
    batch = sparse(20_000).batch
    names = synthetic.campaigns(RESOURCES)
    rows = zip(batch.resource.tolist(), batch.reward.tolist(), batch.amount.tolist(), strict=True)
    options = [
        {"id": names[resource], "reward": round(reward, 4), "use": {names[resource]: amount}}
        for resource, reward, amount in rows
    ]
    spans = itertools.pairwise(batch.option_start.tolist())
    cycle = itertools.cycle([msgspec.json.encode(options[begin:end]) for begin, end in spans])
    return (b'{"id":"q%09d","options":%b}' % (next(_ids), each) for each in cycle)


def load(
    port: int, bodies: list[bytes], per_second: float | None = None, connections: int = CONNECTIONS
) -> list[float]:
    """Each answer's delay, from when its call was due. Without a rate, all are due at once."""
    gc.disable()
    try:
        return uvloop.run(_Load(bodies, per_second).run(port, connections))
    finally:
        gc.enable()


def delays_text(delays: list[float]) -> str:
    """Their median, p99 and maximum."""
    median, p99, longest = 1000 * np.percentile(delays, [50, 99, 100])
    return f"median {median:.1f} ms, p99 {p99:.1f} ms, longest {longest:.0f} ms"


class _Load:
    def __init__(self, bodies: list[bytes], per_second: float | None) -> None:
        self._bodies = bodies
        self._interval_s = 1 / per_second if per_second else 0.0
        self._delays: list[float] = []
        self._refusals: list[bytes] = []
        self._idle: deque[_Connection] = deque()  # taken in turn, so that each stays open
        self._sent = 0
        self._began = 0.0

    async def run(self, port: int, connections: int) -> list[float]:
        loop = asyncio.get_running_loop()
        for _ in range(connections):
            _, opened = await loop.create_connection(lambda: _Connection(self), "127.0.0.1", port)
            self._idle.append(opened)
        everyone = list(self._idle)
        self._began = time.perf_counter()
        while len(self._delays) < len(self._bodies) and not self._refusals:
            self._send_due()
            await asyncio.sleep(0.001 if self._interval_s else 0.1)
        for connection in everyone:
            connection.transport.close()
        if self._refusals:
            raise RuntimeError(f"a call was refused: {self._refusals[0].decode()}")
        return self._delays

    def _send_due(self) -> None:
        while self._idle and self._sent < len(self._bodies):
            due = self._began + self._sent * self._interval_s
            if due > time.perf_counter():
                break
            self._idle.popleft().send(self._bodies[self._sent], due)
            self._sent += 1

    def answered(self, connection: "_Connection", head: bytes, body: bytes) -> None:
        self._delays.append(time.perf_counter() - connection.due)
        if not head.startswith(b"HTTP/1.1 200"):
            self._refusals.append(body)
        self._idle.append(connection)
        self._send_due()


class _Connection(asyncio.Protocol):
    def __init__(self, owner: _Load) -> None:
        self._owner = owner
        self._read = b""
        self.due = 0.0

    def connection_made(self, transport) -> None:
        self.transport = transport

    def send(self, body: bytes, due: float) -> None:
        self.due = due
        self._read = b""
        route = b"settle" if body.startswith(b'{"settle"') else b"decide"
        self.transport.write(_HEAD % (route, len(body)) + body)

    def data_received(self, data: bytes) -> None:
        self._read += data
        head, _, body = self._read.partition(b"\r\n\r\n")
        if body and len(body) == int(head.split(b"content-length: ")[1].split()[0]):
            self._owner.answered(self, head, body)
