"""The application: its routes, behind the gate."""

from collections.abc import Awaitable, Callable

from starlette.routing import Route, Router
from starlette.types import ASGIApp, Receive, Scope, Send

from shadowprice.algos.base.errors import Failure, InputError
from shadowprice.server.backend import Backend
from shadowprice.server.calls import JSON, Calls
from shadowprice.server.gate import Gate
from shadowprice.server.refusal import Refusal, unavailable
from shadowprice.server.tokens import Tokens
from shadowprice.server.views import Views

_CONTENT_TYPE = b"content-type", JSON.encode()


def application(backend: Backend, tokens: Tokens | None) -> ASGIApp:
    """The server of one open folder, or a front of one job."""
    calls = Calls(backend)
    views = Views(backend)
    posts = calls.decide, calls.settle, calls.void, calls.adjust, calls.edit, calls.explain
    routes = [
        *(Route(f"/{call.__name__}", _Post(call, views), methods=["POST"]) for call in posts),
        Route("/", views.page),
        Route("/status", views.status),
        Route("/status/{resource:path}", views.status),
        Route("/metrics", views.metrics),
        Route("/health", views.health),
        Route("/live", views.live),
        Route("/openapi.json", views.openapi),
    ]
    return Gate(Router(routes), tokens)


class _Post:
    """A plain ASGI endpoint, since a Request and a Response would cost as much as a decision."""

    def __init__(self, call: Callable[[Scope], Awaitable[bytes]], views: Views) -> None:
        self._call = call
        self._views = views

    async def __call__(self, scope: Scope, _: Receive, send: Send) -> None:
        try:
            body = await self._call(scope)
        except InputError as error:
            self._views.rejected += 1
            raise Refusal(400, str(error)) from None
        except Failure as error:
            raise unavailable(str(error)) from None
        headers = [(b"content-length", b"%d" % len(body)), _CONTENT_TYPE]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        await send({"type": "http.response.body", "body": body})
