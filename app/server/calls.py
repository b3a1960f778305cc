"""The calls that decide and change: from a body to checked messages, and back to JSON."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar

import msgspec
from starlette.datastructures import Headers
from starlette.types import Scope

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.base.native import MAX_NESTING, native
from shadowprice.algos.model.edit import Edit
from shadowprice.server.backend import Backend
from shadowprice.server.refusal import Refusal, unavailable
from shadowprice.stream.messages.control import with_infinities
from shadowprice.stream.messages.json import Message, decode

T = TypeVar("T")

JSON = "application/json"
MOST_MESSAGES = 1000  # in one call
MOST_WAITING = 10_000  # for their commit
_PARTS = msgspec.json.Decoder(list[msgspec.Raw])
_EDIT = msgspec.json.Decoder(dict[str, Any])
_encode = msgspec.json.Encoder().encode
_Answer = Callable[[Sequence[Message]], Awaitable[list[bytes]]]


class Calls:
    """All on one event loop. Each gives JSON, or raises InputError, Failure or Refusal."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._waiting = 0

    async def decide(self, call: Scope) -> bytes:
        return await self._answers(call, "options", self._backend.decide)

    async def settle(self, call: Scope) -> bytes:
        return await self._answers(call, "settle", self._backend.settle)

    async def void(self, call: Scope) -> bytes:
        return await self._answers(call, "void", self._backend.settle)

    async def explain(self, call: Scope) -> bytes:
        requests, many = self._messages(call, "options")
        if many:
            raise InputError("/explain takes one request")
        (request,) = requests
        return _encode({"request": request.id, "explanation": await self._backend.explain(request)})

    async def edit(self, call: Scope) -> bytes:
        return await self._edit(_edit_in(call))

    async def adjust(self, call: Scope) -> bytes:
        if "adjust" not in (edit := _edit_in(call)):
            raise InputError('an adjustment is like {"id": "r1", "resource": "acme", "adjust": -5}')
        return await self._edit(edit)

    async def _answers(self, call: Scope, key: str, answer: _Answer) -> bytes:
        messages, many = self._messages(call, key)
        self._waiting += len(messages)
        try:
            answers = await answer(messages)
        finally:
            self._waiting -= len(messages)
        return b"[%b]" % b",".join(answers) if many else answers[0]

    async def _edit(self, message: dict[str, Any]) -> bytes:
        edit = Edit.parse("the edit", message)
        edit.require_id_to_adjust()
        edit.require_short_id()
        return _encode(await self._backend.edit(edit))

    def _messages(self, call: Scope, key: str) -> tuple[list[Message], bool]:
        """The messages of a body, which must each have this key, and whether they are a list."""
        if self._waiting >= MOST_WAITING:
            raise unavailable(f"{MOST_WAITING:,} messages are waiting already")
        body = call["body"]
        if not body.lstrip().startswith(b"["):
            return [self._message(body, key)], False
        parts = _decoded(_PARTS, body)
        messages = []
        if len(parts) > MOST_MESSAGES:
            raise Refusal(413, f"{len(parts):,} messages is over the limit of {MOST_MESSAGES:,}")
        for number, part in enumerate(parts, 1):
            try:
                messages.append(self._message(bytes(part), key))
            except InputError as error:
                raise InputError(f"message {number}: {error}") from None
        return messages, True

    def _message(self, payload: bytes, key: str) -> Message:
        message = decode(payload, self._backend.zone)
        if getattr(message, key) is None:
            event = "void" if message.settle is None else "settle"
            raise InputError(f"send this to /{event if message.options is None else 'decide'}")
        return message


def _edit_in(call: Scope) -> dict[str, Any]:
    # No page can send this type to another site unasked, even in a browser that hides its Origin.
    if Headers(scope=call).get("content-type", "").partition(";")[0].strip().lower() != JSON:
        raise Refusal(415, f"an edit needs the header `Content-Type: {JSON}`")
    return with_infinities(native("the edit", _decoded(_EDIT, call["body"])))


def _decoded(decoder: msgspec.json.Decoder[T], body: bytes) -> T:
    try:
        return decoder.decode(body)
    except RecursionError:
        raise InputError(f"nested deeper than the limit of {MAX_NESTING}") from None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise InputError(str(error)) from None
