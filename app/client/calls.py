"""Each of the library's calls as a route and a body, with the id that makes it safe to repeat."""

import json
import logging
import os
import uuid
from collections.abc import Callable, Iterable, Mapping
from datetime import date
from operator import itemgetter
from typing import Any, Generic, NamedTuple, NotRequired, TypedDict, TypeVar
from urllib.parse import urlencode
from zoneinfo import ZoneInfo

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.base.native import native
from shadowprice.stream.messages.calls import EventOutcome, edit_of, edits_of, without_infinities
from shadowprice.stream.messages.types import (
    Decision,
    Explanation,
    Id,
    Option,
    Reading,
    Request,
    ResourceKeys,
    Time,
)

log = logging.getLogger(__name__)

T = TypeVar("T")
Resources = Mapping[str, float | ResourceKeys] | str | os.PathLike[str]

# As in the library, a request's other keys are ignored, whatever they hold.
_REQUEST_KEYS = (*Request.__annotations__, "settle", "void")


class UnnamedRequest(TypedDict):
    """A request for which the client makes an id."""

    options: Iterable[Option]
    time: NotRequired[Time | None]
    user: NotRequired[Id | None]
    explain: NotRequired[bool]


class Call(NamedTuple, Generic[T]):
    """A POST if it has a body, and else a GET."""

    path: str
    body: bytes | None
    result: Callable[[Any], T]  # from the answer's JSON
    advice: str = ""  # for a caller who has had no answer

    @property
    def method(self) -> str:
        return "GET" if self.body is None else "POST"


def decide(request: Request | UnnamedRequest) -> Call[Decision]:
    """Decide one request."""
    message = _request("the request", request)
    return Call("/decide", _json("the request", message), _as_it_is, _advice(message["id"]))


def decide_many(requests: Iterable[Request | UnnamedRequest]) -> Call[list[Decision]]:
    """Decide a list."""
    if isinstance(requests, Mapping) or not isinstance(requests, Iterable):
        raise InputError(f"expected a list of requests, got {type(requests).__name__}")
    messages = [_request(f"request {number}", each) for number, each in enumerate(requests, 1)]
    advice = ". They may have been decided: the same ids would get those decisions"
    return Call("/decide", _json("the requests", messages), _as_it_is, advice)


def explain(request: Request | UnnamedRequest) -> Call[list[Explanation]]:
    """Explain one request."""
    body = _json("the request", _request("the request", request))
    return Call("/explain", body, itemgetter("explanation"))


def settle(request: Id, use: Mapping[str, float] | None, time: Time | None) -> Call[EventOutcome]:
    """Bill a hold."""
    return _event("/settle", {"settle": request, "use": use, "time": time})


def void(request: Id, time: Time | None) -> Call[EventOutcome]:
    """Give a hold back."""
    return _event("/void", {"void": request, "time": time})


def edit(resource: str | None, keys: Mapping[str, Any]) -> Call[None]:
    """Change a resource or the job, remove a resource, or adjust its spend."""
    return _edit(edit_of(resource, keys))


def edit_many(resources: Mapping[str, Any], add: bool) -> Call[None]:
    """Change many resources."""
    return _edit(edits_of(resources, add))


def budgets_in(path: object, reading: Reading, timezone: str) -> Mapping[str, Any]:
    """The keys of each resource in a table. Only this loads the readers, which are heavy."""
    from shadowprice.base_allocator import keys_by_resource

    return keys_by_resource(path, reading, ZoneInfo(timezone))


def status(resource: str | None, user: Id | None) -> Call[dict[str, Any]]:
    """The status, or one resource's row. A path could not carry a name such as `..`."""
    asked = native("the status", {"resource": resource, "user": user})
    for key, value in asked.items():
        if type(value) not in (str, int, type(None)):
            raise InputError(f"the status: {key} must be text or a whole number")
    query = urlencode({k: x for k, x in asked.items() if x is not None}, errors="surrogatepass")
    return Call(f"/status?{query}" if query else "/status", None, dict)


TIMEZONE: Call[str] = Call("/status", None, itemgetter("timezone"))
REWARD: Call[float] = Call("/status", None, itemgetter("reward"))
UNBILLED: Call[dict[str, float]] = Call("/status", None, itemgetter("unbilled"))


def column(key: str) -> Call[dict[str, float]]:
    """One figure of each resource's row in the status."""

    def result(status: Any) -> dict[str, float]:
        return {name: row[key] for name, row in status["resources"].items()}

    return Call("/status", None, result)


def _request(place: str, request: Any) -> dict[str, Any]:
    if not isinstance(request, Mapping):
        raise InputError(f"{place}: expected a dict, got {type(request).__name__}")
    return _named(native(place, {key: request[key] for key in _REQUEST_KEYS if key in request}))


def _event(path: str, event: Mapping[str, Any]) -> Call[EventOutcome]:
    body = _json("the event", native("the event", event))
    return Call(path, body, EventOutcome.of, ". It may have been applied, and is safe to repeat")


def _edit(keys: Mapping[str, Any]) -> Call[None]:
    message = _named(without_infinities(keys))
    return Call("/edit", _json("the edit", message), _log_warning, _advice(message["id"]))


def _named(message: dict[str, Any]) -> dict[str, Any]:
    if message.get("id") is None:
        message["id"] = uuid.uuid4().hex
    return message


def _advice(identity: object) -> str:
    return f". It may have been acted on: to be safe, send it again with the id {identity!r:.200}"


def _json(place: str, message: object) -> bytes:
    """Python's own encoder refuses NaN, where faster ones would write null for it."""
    try:
        return json.dumps(message, allow_nan=False, separators=(",", ":"), default=_text).encode()
    except (ValueError, TypeError) as error:
        raise InputError(f"{place}: {error}") from None


def _text(time: date) -> str:
    return time.isoformat()


def _as_it_is(answer: Any) -> Any:
    return answer


def _log_warning(ack: Mapping[str, Any]) -> None:
    if "warning" in ack:
        log.warning("%s", ack["warning"])
