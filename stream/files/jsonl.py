"""Logs that hold Kafka's JSON message: one a line in a file, or as dicts in a list."""

import contextlib
from collections.abc import Iterator, Sequence
from datetime import datetime, tzinfo
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import msgspec
import numpy as np

from shadowprice.algos.base.batch import UNKNOWN
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.base.native import native
from shadowprice.stream.base.named_batch import NamedBatch
from shadowprice.stream.base.text import blocks
from shadowprice.stream.base.unpack import File
from shadowprice.stream.messages.json import Message, decode, to_requests
from shadowprice.stream.tables.grouping import with_options
from shadowprice.stream.tables.resource_index import ResourceIndex

_DICTS_AT_ONCE = 4096
_KEYS = msgspec.json.Decoder(dict[str, msgspec.Raw])


class Lines(NamedTuple):
    """Some messages, not yet decoded."""

    payloads: list[tuple[int, bytes]]  # each with its number
    place: str  # what the number follows
    done: float


def file_lines(file: File, encoding: str | None) -> Iterator[Lines]:
    """A file's lines, less the blank ones."""
    for block in blocks(file, encoding):
        lines = enumerate(block.data.split(b"\n"), block.line)
        filled = [(number, line) for number, line in lines if line and not line.isspace()]
        yield Lines(filled, f"{file.name}, line", block.done)


def dict_lines(requests: Sequence[object], name: str) -> Iterator[Lines]:
    """Dicts as JSON, so that they meet the very checks that messages do."""
    encoder = msgspec.json.Encoder(enc_hook=_builtin, decimal_format="number")
    for begin in range(0, len(requests), _DICTS_AT_ONCE):
        payloads = []
        for number, request in enumerate(requests[begin : begin + _DICTS_AT_ONCE], begin + 1):
            try:
                payloads.append((number, encoder.encode(request)))
            except (TypeError, ValueError, RecursionError) as error:
                raise InputError(f"{name}, item {number}: {error}") from None
        yield Lines(payloads, f"{name}, item", (begin + len(payloads)) / len(requests))


def _builtin(value: object) -> object:
    return value.isoformat() if isinstance(value, datetime) else native("a request", value)


def lines_requests(lines: Lines, lookup: ResourceIndex, zone: tzinfo) -> NamedBatch:
    """The requests in some lines. Each line is a request of its own, whatever its id."""
    messages = [_request(lines.place, number, payload, zone) for number, payload in lines.payloads]
    requests = to_requests(messages, lookup.index)
    if lookup.unknown == "skip" or UNKNOWN not in requests.batch.resource:
        return requests
    for (number, _), message in zip(lines.payloads, messages, strict=True):
        for option in message.options or ():
            for name in option.use:
                if name not in lookup.index:
                    lookup.admit(name, partial("{} {}".format, lines.place, number))
    return to_requests(messages, lookup.index)


def keys_of(lines: Lines) -> list[str]:
    """The keys that the first of these requests have. A bad line is left for its own error."""
    keys: dict[str, object] = {}
    for _, payload in lines.payloads[:_DICTS_AT_ONCE]:
        with contextlib.suppress(ValueError, RecursionError, msgspec.DecodeError):
            keys |= _KEYS.decode(payload)
    return list(keys)


def served_options(lines: Lines, requests: NamedBatch) -> NamedBatch:
    """The lines' requests, each with only the option that its key `served` names."""
    names = requests.options.to_pylist()
    starts = requests.batch.option_start.tolist()
    marked = np.zeros(len(names), np.bool_)
    for (number, payload), (begin, end) in zip(lines.payloads, pairwise(starts), strict=True):
        if (served := msgspec.json.decode(_KEYS.decode(payload).get("served", b"null"))) is None:
            continue
        if str(served) not in names[begin:end]:
            raise InputError(f"{lines.place} {number}: served is {served!r}, not an option's id")
        marked[names.index(str(served), begin)] = True
    return with_options(requests, marked)


def _request(place: str, number: int, payload: bytes, zone: tzinfo) -> Message:
    try:
        message = decode(payload, zone)
    except InputError as error:
        shown = payload[:80].decode(errors="ignore").strip()
        if len(payload) > 80:
            shown += "..."
        raise InputError(
            f"{place} {number}: {error}, in {shown!r}; expected one whole request, like "
            '{"id": "q1", "options": [{"id": "a", "reward": 0.8, "use": {"r": 0.5}}]}'
        ) from None
    if message.options is None:
        raise InputError(f"{place} {number}: an event; a log holds only requests, so remove it")
    return message
