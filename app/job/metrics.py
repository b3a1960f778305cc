"""The console, Prometheus metrics and health checks of a running job."""

import contextlib
import io
import socket
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from http.server import ThreadingHTTPServer
from typing import TYPE_CHECKING
from urllib.parse import parse_qsl

from prometheus_client import CollectorRegistry, MetricsHandler
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from shadowprice.algos.base.errors import Failure, InputError
from shadowprice.algos.core.counters import Counters
from shadowprice.algos.runtime.view import View
from shadowprice.monitoring.console import HEADERS, Host, console_page
from shadowprice.monitoring.metrics import (
    decision_metrics,
    health_answer,
    health_metric,
    labelled,
    resource_metrics,
)

if TYPE_CHECKING:
    from shadowprice.cluster.ray.driver import Snapshot

MOST_PARTITIONS = 256
# Longer than the driver can wait on Kafka in one tick.
_STUCK_S = 180.0
_STALE_S = 10.0


class Monitor(Collector):
    """Keeps the driver's latest snapshot, and answers from it."""

    def __init__(self, job: str = "a job") -> None:
        self._job = job
        self.snapshot: Snapshot | None = None
        self._watched_at = time.monotonic()

    def watch(self, snapshot: "Snapshot") -> None:
        """Take a new snapshot."""
        self.snapshot = snapshot
        self._watched_at = time.monotonic()

    def healthy(self) -> bool:
        """Whether Kafka answers, the dual is there, every shard is serving and no lag is stuck."""
        fresh = time.monotonic() - self._watched_at < _STALE_S
        return bool(self.snapshot and self.snapshot.healthy and fresh)

    def alive(self) -> bool:
        """Whether the driver's loop is turning, whatever it has to mend."""
        return time.monotonic() - self._watched_at < _STUCK_S

    def collect(self) -> Iterable[Metric]:
        yield health_metric(self.healthy())
        if snapshot := self.snapshot:
            yield from decision_metrics(snapshot.counters, snapshot.reward, snapshot.programs)
            yield from _cluster_metrics(snapshot)
        if view := self._view():
            yield from resource_metrics(view)

    def page(self, asked: Mapping[str, str]) -> str | None:
        """The console, once the dual has heard from every shard."""
        snapshot = self.snapshot
        view = self._view()
        if not (snapshot and view):
            return None
        trouble = None if self.healthy() else "see its log"
        return console_page(view, Host(self._job, trouble, sum(snapshot.lag.values())), asked)

    def _view(self) -> View | None:
        snapshot = self.snapshot
        if not (snapshot and snapshot.figures):
            return None
        problem, standing, prospects = snapshot.figures
        return View(
            problem=problem,
            standing=standing._replace(now=time.time()) if snapshot.live else standing,
            prospects=prospects,
            counters=Counters(snapshot.counters),
            reward=snapshot.reward,
            unbilled=dict(snapshot.unbilled),
            programs=snapshot.programs,
            revision=snapshot.revision,
            clock_source="live" if snapshot.live else "requests",
            trace=snapshot.trace,
        )


def _cluster_metrics(snapshot: "Snapshot") -> Iterator[Metric]:
    counters = snapshot.counters
    counter = CounterMetricFamily
    gauge = GaugeMetricFamily
    restarts = ((role, snapshot.restarts[role]) for role in ("shard", "dual", "sampler"))
    yield labelled(counter, "restarts", "Actors replaced in this run", "role", restarts)
    yield counter("shadowprice_lost", "Offsets skipped after retention", counters["lost"])
    yield counter("shadowprice_retries", "Requests answered as before", counters["retries"])
    forgotten = counters["retries_forgotten"]
    yield counter("shadowprice_retries_forgotten", "Answers dropped before their time", forgotten)
    yield counter("shadowprice_throttled_seconds", "Waits for a quota", snapshot.throttled_s)
    yield gauge("shadowprice_lagging_partitions", "With lag that is not falling", snapshot.lagging)
    lags = sorted(snapshot.lag.items())
    named = [(str(partition), lag) for partition, lag in lags[:MOST_PARTITIONS]]
    if rest := lags[MOST_PARTITIONS:]:
        named.append(("other", sum(lag for _, lag in rest)))
    yield labelled(gauge, "lag", "Offsets not yet decided", "partition", named)


class _Handler(MetricsHandler):
    timeout = 10
    monitor: Monitor

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        checks = {"/health": self.monitor.healthy, "/live": self.monitor.alive}
        if path == "/metrics":
            super().do_GET()
        elif path == "/":
            self._console(dict(parse_qsl(query)))
        elif path in checks:
            self._answer(*health_answer(checks[path]()))
        else:
            self.send_error(404)

    def _console(self, asked: Mapping[str, str]) -> None:
        try:
            page = self.monitor.page(asked)
        except InputError as error:
            self._answer(400, f"{error}\n".encode())
            return
        if page is None:
            self._answer(503, b"the job is starting\n")
        else:
            self._answer(200, page.encode(), "text/html")

    def _answer(self, code: int, body: bytes, kind: str = "text/plain") -> None:
        self.send_response(code)
        for name, value in {**HEADERS, "content-type": f"{kind}; charset=utf-8"}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def do_HEAD(self) -> None:
        self.do_GET()

    def end_headers(self) -> None:
        super().end_headers()
        if self.command == "HEAD":
            self.wfile = io.BytesIO()  # where the body then goes


@contextlib.contextmanager
def exposed(monitor: Monitor, address: str) -> Iterator[None]:
    """Serve the console, the metrics and the checks at `[HOST:]PORT` or `[IPV6]:PORT`."""
    host, _, port = address.rpartition(":")
    host = host.removeprefix("[").removesuffix("]") or "127.0.0.1"
    if not port.isdecimal() or not 0 < int(port) < 65_536 or host == ":":
        raise InputError(f"--metrics: expected PORT, HOST:PORT or [::1]:PORT, got {address!r}")
    ours = CollectorRegistry()
    ours.register(monitor)

    class Handler(_Handler):
        registry = ours

    Handler.monitor = monitor

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

    try:
        server = Server((host, int(port)), Handler)
    except OSError as error:
        raise Failure(f"cannot serve metrics at {address}: {error.strerror}") from None
    with server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
