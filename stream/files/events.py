"""A file of timed settlements, voids, edits and adjustments, in JSON Lines as Kafka has them."""

import hashlib
import io
import itertools
import math
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import tzinfo
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base import validation
from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.core.settlement import Settlement
from shadowprice.algos.model.edit import Edit
from shadowprice.stream.base.named_batch import NamedBatch
from shadowprice.stream.base.text import read_text
from shadowprice.stream.files.stray_times import NEIGHBOURS, steady_events, steady_requests
from shadowprice.stream.messages.control import decode_flat, pop_id, with_infinities
from shadowprice.stream.messages.json import decode, to_settlement

_CHUNK = 4096  # events


class TimedEdit(NamedTuple):
    """An edit of the file. One that adjusts spend has an id, so that it happens only once."""

    edit: Edit
    time: float


Event = Settlement | TimedEdit


class Events:
    """Hands events out in the file's order, each once the requests have reached its time.

    An edit comes before the requests of its time, and a settlement after those of its second.
    """

    def __init__(
        self, path: str | os.PathLike[str] | None, zone: tzinfo, encoding: str | None
    ) -> None:
        text = "" if path is None else read_text(path, encoding)
        self._events = _steadied(_read(str(path), text, zone))
        self._next = next(self._events, None)
        self._now = -math.inf

    @property
    def remain(self) -> bool:
        """Whether any have yet to be handed out."""
        return self._next is not None

    def among(self, times: Floats) -> Iterator[tuple[int, Event]]:
        """The events that come before one of these requests, and the position of that one.

        Give it times that are `steady`, or one that is far ahead would draw all events to it.
        """
        if self._next is None or not len(times):
            return
        clock = np.fmax.accumulate(np.fmax(times, self._now))
        self._now = clock[-1]
        position = 0
        while self._next and self._next[0] <= self._now:
            position = max(position, int(np.searchsorted(clock, self._next[0])))
            yield position, self._next[1]
            self._next = next(self._events, None)

    def rest(self) -> Iterator[tuple[int, Event]]:
        """The events after the last request."""
        return self.among(np.full(1, math.inf))


def steady(batches: Iterable[NamedBatch]) -> Iterator[tuple[NamedBatch, Floats]]:
    """Each batch of a log, with times in which a wrong one has given way to its neighbours'."""
    for named, following in itertools.pairwise(itertools.chain(batches, [None])):
        assert named is not None
        times = named.batch.time
        if following is not None:
            times = np.concatenate([times, following.batch.time[:NEIGHBOURS]])
        yield named, steady_requests(times)[: named.batch.size]


def _steadied(events: Iterator[tuple[float, Event]]) -> Iterator[tuple[float, Event]]:
    """A settlement whose time is far from its neighbours' is due with the next that is not."""
    chunk = list(itertools.islice(events, _CHUNK))
    while chunk:
        following = list(itertools.islice(events, _CHUNK))
        times = np.array([time for time, _ in chunk + following[:NEIGHBOURS]], np.float64)
        for due, (own, event) in zip(steady_events(times).tolist(), chunk, strict=False):
            yield due if isinstance(event, Settlement) else own, event
        chunk = following


def _read(name: str, text: str, zone: tzinfo) -> Iterator[tuple[float, Event]]:
    seen: Counter[bytes] = Counter()
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        if line.strip():
            place = f"{name}, line {number}"
            try:
                yield _parse(place, line.strip().encode(), zone, seen)
            except InputError as error:
                placed = str(error).startswith(place)
                raise InputError(error if placed else f"{place}: {error}") from None


def _parse(place: str, line: bytes, zone: tzinfo, seen: Counter[bytes]) -> tuple[float, Event]:
    try:
        message = decode(line, zone)
    except InputError:
        if b'"settle"' in line or b'"void"' in line:
            raise
        timed = _timed_edit(place, line, zone, seen)
        return timed.time, timed
    if message.options is not None or message.time is None:
        raise InputError("expected a settlement or an edit, with a `time`")
    return math.floor(message.seconds()) + 1, to_settlement(message)


def _timed_edit(place: str, line: bytes, zone: tzinfo, seen: Counter[bytes]) -> TimedEdit:
    keys = with_infinities(decode_flat(line))
    validation.table("the edit", keys, None, required=["time"])
    identity = pop_id(keys)
    time = validation.moment("the edit", "time", keys.pop("time"), zone)
    for part in keys["edits"] if isinstance(keys.get("edits"), list) else [keys]:
        if "adjust" in part:
            part.setdefault("time", time)
            identity = identity or _made_up_id(line, seen)
    return TimedEdit(Edit.parse(place, keys | {"id": identity}), time)


def _made_up_id(line: bytes, seen: Counter[bytes]) -> str:
    """The same when the file is fed again, even with other lines added. Equal lines each count."""
    seen[line] += 1
    return hashlib.sha256(b"%d %b" % (seen[line], line)).hexdigest()[:32]
