"""Prometheus metrics and a health check for a running job."""

import contextlib
import io
import math
import socket
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from http.server import ThreadingHTTPServer
from types import MappingProxyType
from typing import TYPE_CHECKING

from prometheus_client import CollectorRegistry, MetricsHandler
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from shadowprice.algos.base.errors import Failure, InputError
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

    def __init__(self) -> None:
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
            problem = snapshot.problem
            standing = snapshot.standing
            now = standing.now if standing else math.nan
            yield from resource_metrics(problem, standing, snapshot.unbilled, now)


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
    checks: Mapping[str, Callable[[], bool]]

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if path == "/metrics":
            return super().do_GET()
        if path not in self.checks:
            return self.send_error(404)
        code, body = health_answer(self.checks[path]())
        self.send_response(code)
        self.send_header("Content-Type", "text/plain")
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
    """Serve /metrics, /health and /live at `[HOST:]PORT`. An IPv6 host may be in brackets."""
    host, _, port = address.rpartition(":")
    host = host.removeprefix("[").removesuffix("]") or "127.0.0.1"
    if not port.isdecimal() or not 0 < int(port) < 65_536 or host == ":":
        raise InputError(f"--metrics: expected PORT, HOST:PORT or [::1]:PORT, got {address!r}")
    ours = CollectorRegistry()
    ours.register(monitor)

    class Handler(_Handler):
        registry = ours
        checks = MappingProxyType({"/health": monitor.healthy, "/live": monitor.alive})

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
