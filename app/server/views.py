"""The routes that only read. Those that take a while are plain functions, and so run in threads."""

import time
from collections.abc import Iterable
from typing import Any

import msgspec
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.core import CounterMetricFamily, Metric
from starlette.requests import Request
from starlette.responses import Response

from shadowprice.algos.runtime.local_processor import View
from shadowprice.durable.store import Store
from shadowprice.monitoring import metrics
from shadowprice.monitoring.status import summary
from shadowprice.server.calls import JSON
from shadowprice.server.openapi import description
from shadowprice.server.page import status_page

_HEADERS = {
    "cache-control": "no-store",
    "x-content-type-options": "nosniff",
    "x-frame-options": "DENY",
}


class Views:
    """Endpoints, and the collector of the metrics."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self.rejected = 0

    async def health(self, _: Request) -> Response:
        return _checked(self._store.healthy())

    async def live(self, _: Request) -> Response:
        return _checked(self._store.alive())

    def metrics(self, _: Request) -> Response:
        return Response(generate_latest(self), 200, _HEADERS, CONTENT_TYPE_LATEST)

    def status(self, _: Request) -> Response:
        return Response(msgspec.json.encode(self._status()), 200, _HEADERS, JSON)

    def page(self, call: Request) -> Response:
        host = call.headers.get("host", "this machine")
        store = self._store
        page = status_page(host, self._status(), store.zone, store.refusal)
        return Response(page, 200, _HEADERS, "text/html")

    def openapi(self, _: Request) -> Response:
        return Response(msgspec.json.encode(description()), 200, _HEADERS, JSON)

    def collect(self) -> Iterable[Metric]:
        seen = self._view()
        yield metrics.health_metric(self._store.healthy())
        yield CounterMetricFamily("shadowprice_commits", "Writes to the disk", self._store.commits)
        retries = self._store.read(lambda state: state.retries)
        yield CounterMetricFamily("shadowprice_retries", "Ids answered again", retries)
        yield from metrics.decision_metrics(seen.counters, seen.reward, seen.programs)
        now = float(max(seen.clock["now"], seen.clock["previous"]))
        yield from metrics.resource_metrics(seen.problem, seen.standing, seen.unbilled, now)

    def _status(self) -> dict[str, Any]:
        seen = self._view()
        return {
            "job": self._store.path.resolve().name,
            "running": True,
            "revision": seen.revision,
            **summary(seen.problem, seen.standing, seen.clock, seen.counters, seen.reward),
            "unbilled": seen.unbilled,
        }

    def _view(self) -> View:
        view = self._store.read(lambda state: state.view(time.time()))
        view.counters["rejected"] = self.rejected
        return view


def _checked(well: bool) -> Response:
    status, body = metrics.health_answer(well)
    return Response(body, status, _HEADERS, "text/plain")
