"""HTTP/1.1 on one connection: uvicorn's httptools protocol, with two things that it lacks.

It declines an offer to upgrade, as RFC 9110 allows. Java's client offers `h2c` on every plain
connection, and the parser would take the body for the start of the other protocol. It also bounds
the time and the size of a call's head, that is its first line and its headers.
"""

import asyncio
from http import HTTPStatus

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from shadowprice.server.refusal import Refusal

HEAD_S = 10.0
MOST_HEAD_BYTES = 64 * 1024


class HttpProtocol(HttpToolsProtocol):
    """A head that arrives in one piece, as nearly all do, costs no timer."""

    _in_body = False
    _head_due = True  # the client has connected or begun a call, and its head is not complete
    _head_bytes = 0
    _head_timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._head_timer = self.loop.call_later(HEAD_S, self._head_overdue)

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop_head_timer()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        if not self._in_body:
            self._head_due = True
            self._head_bytes += len(data)
        try:
            self._parse(data)
        except httptools.HttpParserError:
            self._refuse(Refusal(400, "this is not valid HTTP/1.1"))
            return
        if self._head_bytes > MOST_HEAD_BYTES:
            self._refuse(Refusal(431, f"the headers are over {MOST_HEAD_BYTES:,} bytes"))
        elif self._head_due and not self._head_timer:
            self._head_timer = self.loop.call_later(HEAD_S, self._head_overdue)

    def _parse(self, data: bytes) -> None:
        while True:
            try:
                self.parser.feed_data(data)
                return
            except httptools.HttpParserUpgrade as upgrade:
                head_end = upgrade.args[0]
            data = self._head_without_upgrade() + data[head_end:]
            self.parser = httptools.HttpRequestParser(self)
            self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # as uvicorn's

    def _head_without_upgrade(self) -> bytes:
        method = self.parser.get_method()
        if method == b"CONNECT":
            raise httptools.HttpParserError
        lines = [b"%b %b HTTP/%b" % (method, self.url, self.parser.get_http_version().encode())]
        lines += (b"%b: %b" % (name, value) for name, value in self.headers if name != b"upgrade")
        return b"\r\n".join(lines) + b"\r\n\r\n"

    def on_message_begin(self) -> None:
        self._head_due = True
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        if self.parser.should_upgrade():
            return  # It is parsed again, without the offer.
        self._in_body = True
        self._head_due = False
        self._head_bytes = 0
        self._stop_head_timer()
        super().on_headers_complete()

    def on_message_complete(self) -> None:
        if self._in_body:
            self._in_body = False
            super().on_message_complete()

    def _stop_head_timer(self) -> None:
        if self._head_timer:
            self._head_timer.cancel()
            self._head_timer = None

    def _head_overdue(self) -> None:
        if self._head_bytes:
            self._refuse(Refusal(408, f"the headers did not arrive within {HEAD_S:g} s"))
        else:
            # A client that has sent nothing would take a refusal for the answer to its next call.
            self.shutdown()

    def _refuse(self, refusal: Refusal) -> None:
        """Answer and close, before the application has seen the call."""
        status = HTTPStatus(refusal.status)
        response = refusal.response()
        lines = [f"HTTP/1.1 {status.value} {status.phrase}".encode(), b"connection: close"]
        lines += (b"%b: %b" % header for header in response.raw_headers)
        self.transport.write(b"\r\n".join([*lines, b"", bytes(response.body)]))
        self.transport.close()
