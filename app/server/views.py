"""The routes that only read. Those that take a while are plain functions, and so run in threads."""

import contextlib
from collections.abc import Iterable, Iterator

import msgspec
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.core import CounterMetricFamily, Metric
from starlette.requests import Request
from starlette.responses import Response

from shadowprice.algos.base.errors import Failure, InputError
from shadowprice.algos.runtime.view import user_name
from shadowprice.algos.status.rows import status_in
from shadowprice.monitoring import metrics
from shadowprice.monitoring.console import HEADERS, Host, console_page
from shadowprice.server.backend import Backend, Overview
from shadowprice.server.calls import JSON
from shadowprice.server.openapi import description
from shadowprice.server.refusal import Refusal, unavailable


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
        return Response(generate_latest(self), 200, HEADERS, CONTENT_TYPE_LATEST)

    def status(self, call: Request) -> Response:
        resource = call.path_params.get("resource", call.query_params.get("resource"))
        with _refusing(400):
            overview = self._overview(user_name(call.query_params.get("user")))
        with _refusing(404 if call.path_params else 400):
            status = status_in(overview.view, resource)
        own = overview.status if resource is None else {}
        return Response(msgspec.json.encode(own | status), 200, HEADERS, JSON)

    def page(self, call: Request) -> Response:
        view, own, *_ = self._overview()
        trouble = self._backend.refusal or (None if self._backend.healthy() else "see its log")
        host = Host(own["job"], trouble, sum(own["lag"].values()) if "lag" in own else None)
        with _refusing(400):
            return Response(console_page(view, host, call.query_params), 200, HEADERS, "text/html")

    def openapi(self, _: Request) -> Response:
        return Response(msgspec.json.encode(description()), 200, HEADERS, JSON)

    def collect(self) -> Iterable[Metric]:
        overview = self._overview()
        view = overview.view
        yield metrics.health_metric(self._backend.healthy())
        yield from overview.metrics
        yield CounterMetricFamily("shadowprice_retries", "Ids answered again", overview.retries)
        yield from metrics.decision_metrics(view.counters, view.reward, view.programs)
        yield from metrics.resource_metrics(view)

    def _overview(self, user: str | None = None) -> Overview:
        try:
            overview = self._backend.overview(user)
        except Failure as failure:
            raise unavailable(str(failure)) from None
        overview.view.counters["rejected"] += self.rejected
        return overview


@contextlib.contextmanager
def _refusing(status: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise Refusal(status, str(error)) from None


def _checked(well: bool) -> Response:
    status, body = metrics.health_answer(well)
    return Response(body, status, HEADERS, "text/plain")
