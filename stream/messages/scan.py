"""Read the options of many plain JSON requests into arrays, with no Python object for any option.

msgspec checks the syntax, a kernel finds where each token lies, and Arrow converts the numbers.
Whatever is wrong or unusual is left to `json.decode`: an escape, another key, or many options.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa

from shadowprice.algos.base.arrays import Ints
from shadowprice.algos.base.batch import UNKNOWN, Batch, offsets
from shadowprice.algos.base.jit import kernel
from shadowprice.stream.base.named_batch import MAX_NUMBER
from shadowprice.stream.messages.json import Name

_MOST_SIBLINGS = 64  # Each is compared with those before it.
_LONGEST_NUMBER = 30
_ID, _REWARD, _NAME, _AMOUNT = range(4)  # the kinds of token
_KEYS = np.frombuffer(b'"id"    "reward""use"   ', np.uint8).reshape(3, 8)
_SPACE, _QUOTE, _BACKSLASH, _COMMA, _PLUS, _MINUS, _DOT, _ZERO, _NINE, _E = b' "\\,+-.09e'
_LIST, _LIST_END, _OBJECT, _OBJECT_END = b"[]{}"


class Head(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    """A request whose options are still text."""

    id: Name
    options: msgspec.Raw
    time: float | str | None = None
    user: str | int | None = None


class Scan(NamedTuple):
    """A head for each value that is a plain request. Those have their options in `batch`."""

    heads: list[Head | None]
    batch: Batch  # with a request for each value, and no times
    options: pa.Array  # their ids, as JSON


_decode_head = msgspec.json.Decoder(Head).decode


def scan(values: Sequence[bytes | None], index: Mapping[str, int]) -> Scan:
    """Read what can be read of these messages."""
    heads = list(map(_head, values))
    texts = [head.options if head else b"0" for head in heads]
    text = np.frombuffer(bytearray().join(texts), np.uint8)
    begins = offsets(np.fromiter(map(len, texts), np.int64, len(texts)))
    # A use takes at least five bytes, and an option more.
    most = len(text) // 5 + 1
    spans = np.empty((4, most, 2), np.int64)
    use_start = np.empty(most, np.int64)
    option_start = np.empty(len(texts) + 1, np.int64)
    plain = np.empty(len(texts), np.bool_)
    options, uses = _requests(text, begins, spans, option_start, use_start, plain)
    counts = options, options, uses, uses
    ids, rewards, names, amounts = (_tokens(text, spans[x, :n]) for x, n in enumerate(counts))
    try:
        ids.cast(pa.large_string())  # which fails unless they are UTF-8
        names = names.cast(pa.large_string()).dictionary_encode()
        reward, amount = (np.array(x.cast(pa.float64())) for x in (rewards, amounts))
        sound = (np.abs(reward) <= MAX_NUMBER).all() and (amount <= MAX_NUMBER).all()
    except pa.ArrowInvalid:
        sound = False
    if not sound:
        return scan([None] * len(values), index)
    known = np.array([index.get(x, UNKNOWN) for x in names.dictionary.to_pylist()], np.int32)
    resource = known[names.indices.to_numpy()]
    times = np.full(len(heads), np.nan)
    for at in np.flatnonzero(~plain).tolist():
        heads[at] = None
    return Scan(heads, Batch(option_start, reward, use_start, resource, amount, times), ids)


def _head(value: bytes | None) -> Head | None:
    try:
        return _decode_head(value) if value and b'"options"' in value else None
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return None


def _tokens(text: Any, spans: Ints) -> pa.Array:
    """With the spans' ends as offsets, every other element is a token."""
    ends = np.append(spans.ravel(), len(text))
    buffers = [None, pa.py_buffer(ends), pa.py_buffer(text)]
    everything = pa.Array.from_buffers(pa.large_binary(), len(ends) - 1, buffers)
    return everything.take(np.arange(0, len(ends) - 1, 2))


@kernel
def _requests(
    text: Any, begins: Ints, spans: Ints, option_start: Ints, use_start: Ints, plain: Any
) -> tuple[int, int]:
    option_start[0] = use_start[0] = options = 0
    for request in range(len(plain)):
        after = _options(text, begins[request], spans, use_start, options)
        plain[request] = after >= 0
        option_start[request + 1] = options = max(after, options)
    return options, use_start[options]


@kernel
def _options(text: Any, at: int, spans: Ints, use_start: Ints, first: int) -> int:
    """Note a list's tokens, and give the next option's number, or -1. The syntax is sound."""
    if text[at] != _LIST:
        return -1
    option = first
    at = _next(text, at + 1)
    while text[at] != _LIST_END:
        if text[at] != _OBJECT or option - first == _MOST_SIBLINGS:
            return -1
        seen = 0
        use = use_start[option]
        at = _next(text, at + 1)
        while text[at] != _OBJECT_END:
            end = _string_end(text, at)
            key = _key(text, at, end)
            if key < 0 or seen & (1 << key):
                return -1
            seen = seen | (1 << key)
            at = _next(text, _next(text, end) + 1)
            if key == _ID:
                end = _string_end(text, at) if text[at] == _QUOTE else _number_end(text, at, False)
            elif key == _REWARD:
                end = _number_end(text, at + (text[at] == _MINUS), True)
            else:
                end, use = _uses(text, at, spans, use)
            if end < 0:
                return -1
            if key != _NAME:
                spans[key, option, 0] = at
                spans[key, option, 1] = end
            at = _next(text, end)
        if seen & 3 != 3 or _repeats(text, spans[_ID], first, option):
            return -1
        option = option + 1
        at = _next(text, at + 1)
        use_start[option] = use
    return option


@kernel
def _uses(text: Any, at: int, spans: Ints, first: int) -> tuple[int, int]:
    """Note an object's tokens, and give its end, or -1, and the next use's number."""
    if text[at] != _OBJECT:
        return -1, first
    use = first
    at = _next(text, at + 1)
    while text[at] != _OBJECT_END:
        end = _string_end(text, at)
        if end < 0 or use - first == _MOST_SIBLINGS:
            return -1, first
        spans[_NAME, use, 0] = at + 1
        spans[_NAME, use, 1] = end - 1
        at = _next(text, _next(text, end) + 1)
        end = _number_end(text, at, True)
        if end < 0 or _repeats(text, spans[_NAME], first, use):
            return -1, first
        spans[_AMOUNT, use, 0] = at
        spans[_AMOUNT, use, 1] = end
        use = use + 1
        at = _next(text, end)
    return at + 1, use


@kernel
def _next(text: Any, at: int) -> int:
    while text[at] <= _SPACE or text[at] == _COMMA:
        at += 1
    return at


@kernel
def _string_end(text: Any, at: int) -> int:
    """The end of a string that has no escape and is not empty, or -1."""
    if text[at] != _QUOTE or text[at + 1] == _QUOTE:
        return -1
    end = at + 1
    while text[end] != _QUOTE:
        if text[end] == _BACKSLASH or text[end] < _SPACE:
            return -1
        end += 1
    return end + 1


@kernel
def _number_end(text: Any, at: int, fraction: bool) -> int:
    """The end of a number that has no sign, or -1."""
    end = at
    while _ZERO <= text[end] <= _NINE or (
        fraction and end > at and (text[end] in (_DOT, _PLUS, _MINUS) or text[end] | 32 == _E)
    ):
        end += 1
    return end if at < end <= at + _LONGEST_NUMBER else -1


@kernel
def _key(text: Any, begin: int, end: int) -> int:
    for key in range(len(_KEYS)):
        same = 0
        while same < min(end - begin, 8) and text[begin + same] == _KEYS[key, same]:
            same += 1
        if same == end - begin:
            return key
    return -1


@kernel
def _repeats(text: Any, spans: Ints, first: int, last: int) -> bool:
    """Whether the last token equals an earlier one. The id 7 equals the id "7"."""
    quoted = int(text[spans[last, 0]] == _QUOTE)
    begin = spans[last, 0] + quoted
    end = spans[last, 1] - quoted
    for other in range(first, last):
        quoted = int(text[spans[other, 0]] == _QUOTE)
        shift = spans[other, 0] + quoted - begin
        at = end
        if spans[other, 1] - quoted == end + shift:
            while at > begin and text[at - 1] == text[at - 1 + shift]:
                at -= 1
            if at == begin:
                return True
    return False
