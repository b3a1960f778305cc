"""The routes that only read. Those that take a while are plain functions, and so run in threads."""

import time
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import msgspec
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.core import CounterMetricFamily, Metric
from starlette.requests import Request
from starlette.responses import Response

from shadowprice.algos.base.arrays import Record
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.engine import Standing
from shadowprice.durable.state import State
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


class _Seen(NamedTuple):
    """Copies, so that decisions go on while they are put into words."""

    problem: ProblemSpec
    standing: Standing
    clock: Record
    counters: Counter[str]
    reward: float
    unbilled: dict[str, float]
    programs: dict[str, int]
    revision: int
    retries: int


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
        seen = self._store.read(self._seen)
        yield metrics.health_metric(self._store.healthy())
        yield CounterMetricFamily("shadowprice_commits", "Writes to the disk", self._store.commits)
        yield CounterMetricFamily("shadowprice_retries", "Ids answered again", seen.retries)
        yield from metrics.decision_metrics(seen.counters, seen.reward, seen.programs)
        now = float(max(seen.clock["now"], seen.clock["previous"]))
        yield from metrics.resource_metrics(seen.problem, seen.standing, seen.unbilled, now)

    def _status(self) -> dict[str, Any]:
        seen = self._store.read(self._seen)
        return {
            "job": self._store.path.resolve().name,
            "running": True,
            "revision": seen.revision,
            **summary(seen.problem, seen.standing, seen.clock, seen.counters, seen.reward),
            "unbilled": seen.unbilled,
        }

    def _seen(self, state: State) -> _Seen:
        local = state.dispatcher.local
        standing = local.standing()
        loop = local.engine.loop
        clock = local.engine.clock.copy()
        if state.on_wall_clock and local.problem.timed:
            clock["now"] = clock["previous"] = time.time()
        counters = state.counters()
        counters.update(
            requests=standing.requests, rejected=self.rejected, skipped_options=int(loop["skipped"])
        )
        return _Seen(
            local.shared_problem(),
            standing,
            clock,
            counters,
            float(loop["reward"]),
            dict(state.dispatcher.holds.billing.unbilled),
            dict(local.programs),
            state.revision,
            state.retries,
        )


def _checked(well: bool) -> Response:
    status, body = metrics.health_answer(well)
    return Response(body, status, _HEADERS, "text/plain")
