"""What every call passes first: who may make it, how large it is, and how many are waiting."""

import asyncio
import contextlib
import gzip
import io
import zlib
from collections.abc import Mapping

from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Receive, Scope, Send

from shadowprice.server import access
from shadowprice.server.refusal import Refusal, unavailable
from shadowprice.server.tokens import Tokens
from shadowprice.stream.base.named_batch import MAX_MESSAGE_BYTES

MOST_CALLS = 1000  # that are being read, or wait for their commit
BODY_S = 10.0
_LINGER_S = 2.0
_TOO_LARGE = f"the body is over the limit of {MAX_MESSAGE_BYTES:,} bytes"


class Gate:
    """ASGI middleware. It passes a POST on with its body in `scope["body"]`, and sends refusals."""

    def __init__(self, app: ASGIApp, tokens: Tokens | None) -> None:
        self._app = app
        self._tokens = tokens
        self._calls = 0
        self._reading: dict[asyncio.Task[None], float] = {}  # with their deadlines, in order
        self._timer: asyncio.TimerHandle | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = dict(scope["headers"])
        scope["app"] = self  # a router that is within an application raises its errors
        try:
            access.check(scope["method"], scope["path"], headers, self._tokens)
            if scope["method"] == "POST":
                await self._post(scope, headers, receive, send)
            else:
                await self._app(scope, receive, send)
            return
        except HTTPException as error:
            cause = f"{error.detail.lower()}; /openapi.json lists the routes"
            refusal = Refusal(error.status_code, cause, error.headers)
        except Refusal as error:
            refusal = error
        if "body" in scope:
            await refusal.response()(scope, receive, send)
        else:
            await _refuse_unread(refusal, receive, send)

    async def _post(
        self, scope: Scope, headers: Mapping[bytes, bytes], receive: Receive, send: Send
    ) -> None:
        if self._calls >= MOST_CALLS:
            raise unavailable(f"{MOST_CALLS:,} calls are waiting already")
        if int(headers.get(b"content-length", 0)) > MAX_MESSAGE_BYTES:
            raise Refusal(413, _TOO_LARGE)
        self._calls += 1
        try:
            scope["body"] = await self._body(receive)
            if encoding := headers.get(b"content-encoding"):
                scope["body"] = _unpacked(scope["body"], encoding.lower())
            await self._app(scope, receive, send)
        finally:
            self._calls -= 1

    async def _body(self, receive: Receive) -> bytes:
        """One timer watches all bodies, since one for each would cost as much as a decision."""
        loop = asyncio.get_running_loop()
        task = asyncio.current_task()
        parts = []
        size = 0
        assert task
        self._reading[task] = loop.time() + BODY_S
        self._timer = self._timer or loop.call_later(BODY_S, self._end_overdue)
        try:
            while (part := await receive())["type"] == "http.request":
                parts.append(part.get("body", b""))
                size += len(parts[-1])
                if size > MAX_MESSAGE_BYTES:
                    raise Refusal(413, _TOO_LARGE)
                if not part.get("more_body"):
                    return b"".join(parts)
        except asyncio.CancelledError:
            if task in self._reading or task.uncancel():
                raise
        finally:
            self._reading.pop(task, None)
        raise Refusal(408, f"the body did not arrive within {BODY_S:g} s", {"connection": "close"})

    def _end_overdue(self) -> None:
        loop = asyncio.get_running_loop()
        self._timer = None
        for task, deadline in list(self._reading.items()):
            if deadline > loop.time():
                self._timer = loop.call_later(BODY_S / 10, self._end_overdue)
                return
            del self._reading[task]
            task.cancel()


def _unpacked(body: bytes, encoding: bytes) -> bytes:
    """No more than the limit is ever unpacked, however much the body holds."""
    if encoding == b"identity":
        return body
    if encoding not in (b"gzip", b"x-gzip"):
        raise Refusal(415, "the only Content-Encoding read is gzip", {"accept-encoding": "gzip"})
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(body)) as file:
            unpacked = file.read(MAX_MESSAGE_BYTES + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise Refusal(400, f"the body is not valid gzip: {error}") from None
    if len(unpacked) > MAX_MESSAGE_BYTES:
        raise Refusal(413, f"{_TOO_LARGE}, once it is unpacked")
    return unpacked


async def _refuse_unread(refusal: Refusal, receive: Receive, send: Send) -> None:
    """Answer at once, but go on reading a little: a client cut off in mid-send sees no answer."""
    response = refusal.response()
    start = {"status": response.status_code, "headers": response.raw_headers}
    await send({"type": "http.response.start", **start})
    await send({"type": "http.response.body", "body": response.body, "more_body": True})
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_LINGER_S):
            while (await receive()).get("more_body"):
                pass
    await send({"type": "http.response.body"})
