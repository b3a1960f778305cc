"""JSON messages on the way in: requests, and the events that settle or void them."""

import json
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, tzinfo
from itertools import accumulate, chain, repeat
from typing import Annotated, Any

import msgspec
import numpy as np
import pyarrow as pa

from shadowprice.algos.base import validation
from shadowprice.algos.base.arrays import Ints
from shadowprice.algos.base.batch import MAX_OPTIONS, UNKNOWN, Batch, offsets
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.base.native import MAX_NESTING, native
from shadowprice.algos.base.validation import EARLIEST, LATEST
from shadowprice.algos.core.settlement import NO_SETTLEMENTS, Settlements
from shadowprice.stream.base.digests import digest, digests_of
from shadowprice.stream.base.named_batch import (
    MAX_MESSAGE_BYTES,
    MAX_NUMBER,
    NamedBatch,
)

Name = Annotated[str, msgspec.Meta(min_length=1)] | int
Amount = Annotated[float, msgspec.Meta(ge=0, le=MAX_NUMBER)]


class Option(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True, gc=False):
    """Other keys are refused, because a misspelt `use` would make the option free."""

    id: Name
    reward: Annotated[float, msgspec.Meta(ge=-MAX_NUMBER, le=MAX_NUMBER)]
    use: dict[str, Amount] = {}


class Message(msgspec.Struct, omit_defaults=True, gc=False):
    """A request (`id` and `options`) or an event (`settle` or `void`). Other keys are ignored."""

    id: Name | None = None
    options: Annotated[list[Option], msgspec.Meta(max_length=MAX_OPTIONS)] | None = None
    explain: bool = False
    settle: Name | None = None
    void: Name | None = None
    use: dict[str, Amount] | None = None
    time: float | str | None = None
    # After `check`: text, a whole number or None, or else False. Only a user cap minds which.
    user: Any = None
    # Of a settlement with no `use`: its other keys, one of which may have been meant as that.
    ignored: tuple[str, ...] = msgspec.field(default=(), name="_ignored_keys")

    def seconds(self, otherwise: float = math.nan) -> float:
        """The time of a message that has been through `check`."""
        return self.time if isinstance(self.time, float) else otherwise


class _Plain(Message, forbid_unknown_fields=True):
    """A message with no other keys, and so with no nesting beyond the format's own."""

    user: str | int | None = None


_PLAIN = msgspec.json.Decoder(_Plain)
_ANY = msgspec.json.Decoder(Message)
_KEYS = msgspec.json.Decoder(dict[str, msgspec.Raw])
_KEYS_SAID = 5
_KEY_CHARACTERS = 40
_encode = msgspec.json.Encoder().encode
_NOT_BRACKETS = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[^"\[\]{}]+', re.DOTALL)


def decode(payload: bytes, zone: tzinfo) -> Message:
    """One checked message. The error gives the cause, and the caller adds the place."""
    if len(payload) > MAX_MESSAGE_BYTES:
        raise InputError(f"{len(payload):,} bytes is over the limit of {MAX_MESSAGE_BYTES:,}")
    try:
        try:
            message: Message = _PLAIN.decode(payload)
        except msgspec.ValidationError:
            brackets = _NOT_BRACKETS.sub(b"", payload)
            depths = accumulate(1 if bracket in b"[{" else -1 for bracket in brackets)
            if any(depth > MAX_NESTING for depth in depths):
                raise InputError(f"nested deeper than the limit of {MAX_NESTING}") from None
            message = _ANY.decode(payload)
            if message.settle is not None and message.use is None:
                others = (
                    x for x in _KEYS.decode(payload) if x not in Message.__struct_encode_fields__
                )
                message.ignored = tuple(others)
    except msgspec.ValidationError as error:
        raise InputError(str(error)) from None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise InputError(str(error) if "JSON" in str(error) else f"not JSON: {error}") from None
    if payload.count(b":") > _colons_explained(message, payload):
        _refuse_repeated_keys(payload)
    return check(message, zone)


def _colons_explained(message: Message, payload: bytes) -> int:
    """At least so many are in a message, and if it has no more then no key of it is repeated."""
    count = 1 + len(message.use) if message.use else 0
    for option in message.options or ():
        count += 3 + len(option.use) if option.use else 2
    count += 1 if message.options is None else 2
    count += (message.time is not None) + (message.user is not None)
    if isinstance(message.time, str) and b"\\" not in payload:
        count += message.time.count(":")
    return count


def _refuse_repeated_keys(payload: bytes) -> None:
    """The last of two keys would win in silence, so a second `use` could make an option free."""
    # Each object is read as a tuple of its pairs.
    text = payload.decode(errors="replace")
    message = json.loads(text, object_pairs_hook=tuple, parse_int=str, parse_float=str)
    _require_unique("the message", [pair for pair in message if pair[0] in ("options", "use")])
    keys = dict(message)
    _require_unique("`use`", keys.get("use") or ())
    for option in keys.get("options") or ():
        _require_unique("an option", option)
        _require_unique("an option's `use`", dict(option).get("use", ()))


def _require_unique(what: str, pairs: Iterable[tuple[str, object]]) -> None:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise InputError(f"{what} has the key {key!r:.200} more than once")


def convert(place: str, given: object, zone: tzinfo) -> Message:
    """One checked message, from whatever a caller has that stands for one."""
    try:
        message = msgspec.convert(given, Message)
    except (ValueError, LookupError, TypeError):  # the last two come from arrays and the like
        message = _converted(place, given, zone)
    try:
        # Whatever could not be written as JSON could not be saved with a hold either.
        _encode((message.id, message.settle, message.void))
        return check(message, zone)
    except ValueError as error:
        raise InputError(f"{place}: {error}") from None


def convert_request(place: str, given: object, zone: tzinfo) -> Message:
    """As `convert`, for a message that must be a request."""
    message = convert(place, given, zone)
    if message.options is None:
        raise InputError(f"{place}: it is an event; call settle or void")
    return message


def _converted(place: str, given: object, zone: tzinfo) -> Message:
    if isinstance(given, Mapping):
        given = {key: given[key] for key in Message.__struct_encode_fields__ if key in given}
    given = native(place, given)
    if isinstance(given, dict) and isinstance(given.get("time"), date):
        given["time"] = validation.instant(place, "time", given["time"], zone)
    try:
        return msgspec.convert(given, Message)
    except msgspec.ValidationError as error:
        raise InputError(f"{place}: {error}") from None


def check(message: Message, zone: tzinfo) -> Message:
    """Apply the rules that the types cannot state, and turn the time into seconds."""
    options = message.options
    if options is None:
        if (message.settle is None) == (message.void is None):
            raise InputError("a request needs `id` and `options`; an event, `settle` or `void`")
        if message.void is not None and message.use is not None:
            raise InputError("a `void` event has no `use`")
    elif message.id is None:
        raise InputError("the request has no `id`")
    elif message.settle is not None or message.void is not None:
        raise InputError("a message is a request or an event, not both")
    elif len({f"{option.id}" for option in options}) < len(options):
        raise InputError("two options have the same `id`")
    if message.user is not None and type(message.user) not in (str, int):
        message.user = _user(message.user)
    if message.time is not None:
        sound = type(message.time) is float and EARLIEST <= message.time <= LATEST  # quickly
        if not sound:
            message.time = validation.moment("the message", "time", message.time, zone)
    return message


def _user(given: object) -> str | int | bool:
    try:
        user = native("user", given)
    except InputError:
        return False
    return user if type(user) in (str, int) else False


def require_sound_user(message: Message) -> None:
    """For a job with user caps. No other minds what a request's `user` is."""
    if message.user is False:
        raise InputError("`user` must be text or a whole number")


def user_of(message: Message, capped: bool) -> int:
    """The digest of a checked request's user, for a job that has user caps or has none."""
    if capped:
        require_sound_user(message)
    return digest(None if message.user is False else message.user)


def users_of(requests: Sequence[Any]) -> Ints:
    """A batch's `user`, for checked requests or the heads of those."""
    users = [request.user for request in requests]
    if users.count(None) == len(users):
        return np.zeros(0, np.int64)
    return digests_of(["" if user is None or user is False else f"{user}" for user in users])


def to_requests(messages: Sequence[Message], index: Mapping[str, int]) -> NamedBatch:
    """Checked requests as a batch, with their names."""
    ids = pa.array([f"{message.id}" for message in messages], pa.string())
    options = [f"{option.id}" for message in messages for option in message.options or ()]
    users = [None if x.user is None or x.user is False else f"{x.user}" for x in messages]
    try:
        named = NamedBatch(to_batch(messages, index), ids, pa.array(options, pa.string()))
        return named.with_users(pa.array(users, pa.string())) if any(users) else named
    except UnicodeEncodeError as error:
        raise InputError(
            f"a `user` or an option's `id` is not valid Unicode: {error.reason}"
        ) from None


def to_batch(messages: Sequence[Message], index: Mapping[str, int]) -> Batch:
    """Checked requests as a batch. A resource that `index` lacks becomes UNKNOWN."""
    offered = [message.options or () for message in messages]
    options = list(chain.from_iterable(offered))
    uses = [option.use for option in options]
    return Batch(
        offsets(np.fromiter(map(len, offered), np.int64, len(offered))),
        np.array([option.reward for option in options], np.float64),
        offsets(np.fromiter(map(len, uses), np.int64, len(uses))),
        np.fromiter(map(index.get, chain.from_iterable(uses), repeat(UNKNOWN)), np.int32),
        np.fromiter(chain.from_iterable(map(dict.values, uses)), np.float64),
        np.array([message.time for message in messages], np.float64),  # None becomes NaN
    )


def settled_id(event: Message) -> str:
    """The request that a checked event names."""
    return f"{event.void if event.settle is None else event.settle}"


def to_settlements(events: Sequence[Message]) -> Settlements:
    """Checked events, as a table."""
    if not events:
        return NO_SETTLEMENTS
    return Settlements.from_columns(
        requests=list(map(settled_id, events)),
        void=[event.settle is None for event in events],
        uses=[event.use for event in events],
        times=[event.time for event in events],
        ignored=[event.ignored and _shortened(event.ignored) for event in events],
    )


def _shortened(keys: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(key[:_KEY_CHARACTERS] for key in keys[:_KEYS_SAID])
