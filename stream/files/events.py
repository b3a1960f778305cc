"""A file of timed settlements, voids, edits and adjustments, in JSON Lines as Kafka has them."""

import hashlib
import io
import itertools
import math
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import tzinfo
from typing import Any, NamedTuple, Self

import numpy as np

from shadowprice.algos.base import validation
from shadowprice.algos.base.arrays import Flags, Floats, Ints
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.base.texts import MISSING
from shadowprice.algos.core.settlement import Settlement, Settlements
from shadowprice.algos.model.edit import Edit
from shadowprice.stream.base.named_batch import NamedBatch
from shadowprice.stream.base.text import read_text
from shadowprice.stream.files.stray_times import NEIGHBOURS, steady_events, steady_requests
from shadowprice.stream.messages.control import decode_flat, pop_id, with_infinities
from shadowprice.stream.messages.json import Message, decode, to_settlements

_CHUNK = 4096  # events


class TimedEdit(NamedTuple):
    """An edit of the file. One that adjusts spend has an id, so that it happens only once."""

    edit: Edit
    time: float


Event = Settlement | TimedEdit


class Due(NamedTuple):
    """Some events, by their rows in the file, each before the request at its position."""

    rows: Ints
    positions: Ints
    excused: bool = False  # nothing is lost if one finds no hold, since its request was not served


class Stretch(NamedTuple):
    """Settlements with no edit between them, and the edit that follows them, if any."""

    settlements: Settlements
    edit: TimedEdit | None
    end: int  # the position of the request that the edit precedes, or else the requests' count


class EventFile(NamedTuple):
    """A whole file, checked. It has a row for each event."""

    due: Floats  # the time of the requests that it precedes
    settlement_at: Ints  # its place among the settlements, or MISSING
    settlements: Settlements
    edits: dict[int, TimedEdit]  # by row

    def stretches(self, due: Due, requests: int) -> Iterator[Stretch]:
        """Events among so many requests. Only the last stretch has no edit."""
        places = self.settlement_at[due.rows]
        begin = 0
        for end in [*np.flatnonzero(places == MISSING).tolist(), len(places)]:
            settlements = self.settlements.take(places[begin:end]).at(due.positions[begin:end])
            settlements.rows["excused"] = due.excused
            if end < len(places):
                yield Stretch(settlements, self.edits[due.rows.item(end)], due.positions.item(end))
            else:
                yield Stretch(settlements, None, requests)
            begin = end + 1


class Events:
    """Hands events out in the file's order, each once the requests have reached its time.

    An edit comes before the requests of its time, and a settlement after those of its second.
    """

    def __init__(
        self, path: str | os.PathLike[str] | None, zone: tzinfo, encoding: str | None
    ) -> None:
        self.file = _read(str(path), "" if path is None else read_text(path, encoding), zone)
        self.rewind()

    def rewind(self) -> Self:
        """Go back to the start."""
        self._next = 0
        self._now = -math.inf
        return self

    def due(self, times: Floats) -> Due:
        """The events that come before one of these requests.

        Give it times that are `steady`, or one that is far ahead would draw all events to it.
        """
        due = self.file.due
        first = self._next
        if first == len(due) or not len(times):
            return _NONE_DUE
        clock = np.fmax.accumulate(np.fmax(times, self._now))
        self._now = clock[-1]
        self._next = int(np.searchsorted(due, self._now, side="right"))
        return Due(np.arange(first, self._next), np.searchsorted(clock, due[first : self._next]))

    def among(self, times: Floats) -> Iterator[tuple[int, Event]]:
        """What is `due`, one event at a time, each with its position."""
        for settlements, edit, end in self.file.stretches(self.due(times), len(times)):
            yield from zip(settlements.rows["position"].tolist(), settlements.each(), strict=True)
            if edit:
                yield end, edit

    def rest(self) -> Iterator[tuple[int, Event]]:
        """The events after the last request."""
        return self.among(np.full(1, math.inf))


_NONE_DUE = Due(np.zeros(0, np.int64), np.zeros(0, np.int64))


def steady(batches: Iterable[NamedBatch]) -> Iterator[tuple[NamedBatch, Floats]]:
    """Each batch of a log, with times in which a wrong one has given way to its neighbours'."""
    for named, following in itertools.pairwise(itertools.chain(batches, [None])):
        assert named is not None
        times = named.batch.time
        if following is not None:
            times = np.concatenate([times, following.batch.time[:NEIGHBOURS]])
        yield named, steady_requests(times)[: named.batch.size]


def _read(name: str, text: str, zone: tzinfo) -> EventFile:
    parts = []
    edits: dict[int, TimedEdit] = {}
    times: list[Any] = []
    events = _parsed(name, text, zone)
    while chunk := list(itertools.islice(events, _CHUNK)):
        edits |= {row: x for row, x in enumerate(chunk, len(times)) if isinstance(x, TimedEdit)}
        parts.append(to_settlements([event for event in chunk if isinstance(event, Message)]))
        times += [event.time for event in chunk]
    is_edit = np.zeros(len(times), bool)
    is_edit[list(edits)] = True
    settlement_at = np.where(is_edit, MISSING, np.cumsum(~is_edit) - 1)
    return EventFile(_due(np.array(times), is_edit), settlement_at, Settlements.join(parts), edits)


def _due(times: Floats, is_edit: Flags) -> Floats:
    """A settlement whose time is far from its neighbours' is due with the next that is not."""
    own = np.where(is_edit, times, np.floor(times) + 1)
    due = own.copy()
    for begin in range(0, len(own), _CHUNK):
        end = begin + _CHUNK
        due[begin:end] = steady_events(own[begin : end + NEIGHBOURS])[:_CHUNK]
    return np.maximum.accumulate(np.where(is_edit, times, due))


def _parsed(name: str, text: str, zone: tzinfo) -> Iterator[Message | TimedEdit]:
    seen: Counter[bytes] = Counter()
    for number, whole in enumerate(io.StringIO(text, newline=None), 1):
        if not (line := whole.strip().encode()):
            continue
        try:
            yield _settlement(line, zone) or _timed_edit(f"{name}, line {number}", line, zone, seen)
        except InputError as error:
            place = f"{name}, line {number}"
            placed = str(error).startswith(place)
            raise InputError(error if placed else f"{place}: {error}") from None


def _settlement(line: bytes, zone: tzinfo) -> Message | None:
    """None if the line is meant as something else."""
    try:
        message = decode(line, zone)
    except InputError:
        if b'"settle"' in line or b'"void"' in line:
            raise
        return None
    if message.options is not None or message.time is None:
        raise InputError("expected a settlement or an edit, with a `time`")
    return message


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
