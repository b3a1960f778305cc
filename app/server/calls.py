"""The calls that decide and change. Each is done at once, and answered after its commit."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

import msgspec
from starlette.datastructures import Headers
from starlette.types import Scope

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.base.native import MAX_NESTING, native
from shadowprice.algos.model.edit import Edit
from shadowprice.durable.facts import encode
from shadowprice.durable.state import State
from shadowprice.durable.store import Store
from shadowprice.server.refusal import Refusal, unavailable
from shadowprice.stream.messages.control import with_infinities
from shadowprice.stream.messages.json import Message, decode

T = TypeVar("T")

JSON = "application/json"
MOST_MESSAGES = 1000  # in one call
MOST_WAITING = 10_000  # for their commit
_PARTS = msgspec.json.Decoder(list[msgspec.Raw])
_EDIT = msgspec.json.Decoder(dict[str, Any])


class Calls:
    """All on one event loop. Each gives JSON, or raises InputError, Failure or Refusal."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._waiting = 0
        self._awaited: tuple[Future[None], asyncio.Future[None]] | None = None

    async def decide(self, call: Scope) -> bytes:
        requests, many = self._messages(call, "options")
        answers = await self._change(lambda state, now: state.decide(requests, now), len(requests))
        return b"[%b]" % b",".join(answers) if many else answers[0]

    async def explain(self, call: Scope) -> bytes:
        requests, many = self._messages(call, "options")
        if many:
            raise InputError("/explain takes one request")
        (request,) = requests
        entries = await self._change(lambda state, now: state.dispatcher.explain(request, now))
        return encode({"request": request.id, "explanation": entries})

    async def settle(self, call: Scope) -> bytes:
        return await self._events(*self._messages(call, "settle"))

    async def void(self, call: Scope) -> bytes:
        return await self._events(*self._messages(call, "void"))

    async def edit(self, call: Scope) -> bytes:
        return await self._edit(_edit_in(call))

    async def adjust(self, call: Scope) -> bytes:
        if "adjust" not in (edit := _edit_in(call)):
            raise InputError('an adjustment is like {"id": "r1", "resource": "acme", "adjust": -5}')
        return await self._edit(edit)

    async def _events(self, events: list[Message], many: bool) -> bytes:
        records = await self._change(lambda state, now: state.settle(events, now), len(events))
        return encode(records if many else records[0])

    async def _edit(self, message: dict[str, Any]) -> bytes:
        edit = Edit.parse("the edit", message)
        edit.require_id_to_adjust()
        answer = await self._change(lambda state, now: state.edit(edit, now))
        return encode(answer)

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
        message = decode(payload, self._store.zone)
        if getattr(message, key) is None:
            event = "void" if message.settle is None else "settle"
            raise InputError(f"send this to /{event if message.options is None else 'decide'}")
        return message

    async def _change(self, work: Callable[[State, float], T], messages: int = 1) -> T:
        result, commit = self._store.change(work)
        # The committer then wakes the loop once for all who share a commit.
        if not self._awaited or self._awaited[0] is not commit:
            self._awaited = commit, asyncio.wrap_future(commit)
            # After the other calls that have already arrived.
            asyncio.get_running_loop().call_soon(self._store.flush)
        self._waiting += messages
        try:
            await self._awaited[1]
        finally:
            self._waiting -= messages
        return result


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
