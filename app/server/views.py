"""The routes that only read. Those that take a while are plain functions, and so run in threads."""

from collections.abc import Iterable
from typing import Any

import msgspec
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.core import CounterMetricFamily, Metric
from starlette.requests import Request
from starlette.responses import Response

from shadowprice.algos.base.errors import Failure
from shadowprice.monitoring import metrics
from shadowprice.monitoring.status import status_in
from shadowprice.server.backend import Backend, Overview
from shadowprice.server.calls import JSON
from shadowprice.server.openapi import description
from shadowprice.server.page import status_page
from shadowprice.server.refusal import unavailable

_HEADERS = {
    "cache-control": "no-store",
    "x-content-type-options": "nosniff",
    "x-frame-options": "DENY",
}


class Views:
    """Endpoints, and the collector of the metrics."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self.rejected = 0  # calls that the backend has not counted

    async def health(self, _: Request) -> Response:
        return _checked(self._backend.healthy())

    async def live(self, _: Request) -> Response:
        return _checked(self._backend.alive())

    def metrics(self, _: Request) -> Response:
        return Response(generate_latest(self), 200, _HEADERS, CONTENT_TYPE_LATEST)

    def status(self, _: Request) -> Response:
        return Response(msgspec.json.encode(self._status()), 200, _HEADERS, JSON)

    def page(self, call: Request) -> Response:
        host = call.headers.get("host", "this machine")
        page = status_page(host, self._status(), self._backend.zone, self._backend.refusal)
        return Response(page, 200, _HEADERS, "text/html")

    def openapi(self, _: Request) -> Response:
        return Response(msgspec.json.encode(description()), 200, _HEADERS, JSON)

    def collect(self) -> Iterable[Metric]:
        overview = self._overview()
        view = overview.view
        yield metrics.health_metric(self._backend.healthy())
        yield from overview.metrics
        yield CounterMetricFamily("shadowprice_retries", "Ids answered again", overview.retries)
        yield from metrics.decision_metrics(view.counters, view.reward, view.programs)
        now = float(view.clock["now"])
        yield from metrics.resource_metrics(view.problem, view.standing, view.unbilled, now)

    def _status(self) -> dict[str, Any]:
        overview = self._overview()
        return overview.status | status_in(overview.view)

    def _overview(self) -> Overview:
        try:
            overview = self._backend.overview()
        except Failure as failure:
            raise unavailable(str(failure)) from None
        overview.view.counters["rejected"] += self.rejected
        return overview


def _checked(well: bool) -> Response:
    status, body = metrics.health_answer(well)
    return Response(body, status, _HEADERS, "text/plain")
