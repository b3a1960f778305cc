"""Many JSON records of Kafka, read into columns. Only an unusual request is decoded by itself."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa

from shadowprice.algos.base import validation
from shadowprice.algos.base.arrays import Flags, Floats, Ints
from shadowprice.algos.base.batch import Batch, concatenate
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.base.validation import EARLIEST, LATEST
from shadowprice.algos.core.settlement import Settlements
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.stream.kafka.topics import ConsumerRecord
from shadowprice.stream.messages import sizes
from shadowprice.stream.messages.framing import cause_of, payload, unframed
from shadowprice.stream.messages.json import (
    Message,
    decode,
    require_sound_user,
    to_batch,
    to_settlements,
    users_of,
)
from shadowprice.stream.messages.scan import Head, Scan, scan

_encode = msgspec.json.Encoder().encode


class JsonRecords(NamedTuple):
    """Each record is a request, an event, or rejected. Its row is its place among them all."""

    request_rows: list[int]
    batch: Batch
    ids: list[str | int | None]
    options: pa.Array  # their ids, as JSON
    explain: Flags
    event_rows: list[int]
    events: Settlements
    rejected: dict[int, str]  # the cause, by row


def read_records(
    records: Sequence[ConsumerRecord], problem: ProblemSpec, limit: int
) -> JsonRecords:
    """Read records, whose answers may each take `limit` bytes."""
    small = (limit - sizes.OVERHEAD_BYTES) // sizes.MOST_GROWTH
    values = [
        x.value if x.value and len(x.value) + len(x.key or b"") <= small else None for x in records
    ]
    scanned = scan([x if not x or x[0] else unframed(x) for x in values], problem.index)
    times = _times(scanned.heads, records, problem)
    requests: list[Head | Message | None] = list(scanned.heads)
    others: dict[int, Message] = {}
    events: dict[int, Message] = {}
    rejected: dict[int, str] = {}
    for row in np.flatnonzero(np.isinf(times)).tolist():
        requests[row] = None
        try:
            message = _message(records[row], problem, None if values[row] else limit)
        except Exception as error:
            rejected[row] = cause_of(error)
            continue
        if message.options is None:
            events[row] = message
        else:
            requests[row] = others[row] = message
            times[row] = message.seconds()
    rows = np.flatnonzero(~np.isinf(times))
    batch, options = _options(scanned, rows, others, problem)
    listed = [request for request in requests if request]
    explain = np.zeros(len(records), bool)
    explain[[row for row, message in others.items() if message.explain]] = True
    return JsonRecords(
        request_rows=rows.tolist(),
        batch=batch._replace(time=times[rows], user=users_of(listed)),
        ids=[request.id for request in listed],
        options=options,
        explain=explain[rows],
        event_rows=list(events),
        events=to_settlements(list(events.values())).at(np.searchsorted(rows, list(events))),
        rejected=rejected,
    )


def _times(
    heads: Sequence[Head | None], records: Sequence[ConsumerRecord], problem: ProblemSpec
) -> Floats:
    """Each plain request's time or NaN. Infinity marks the records that need a closer look."""
    given: list[Any] = [head.time if head else np.inf for head in heads]
    if str in set(map(type, given)):
        given = [_seconds(x, problem) if isinstance(x, str) else x for x in given]
    times = np.array(given, np.float64)
    if problem.timed:
        untimed = np.flatnonzero(np.isnan(times))
        times[untimed] = [records[row].timestamp / 1000 for row in untimed.tolist()]
    times[(times < EARLIEST) | (times > LATEST)] = np.inf
    return times


def _seconds(text: str, problem: ProblemSpec) -> float:
    try:
        return validation.instant("", "time", text, problem.zone)
    except (ValueError, OverflowError):
        return np.inf


def _message(record: ConsumerRecord, problem: ProblemSpec, limit: int | None) -> Message:
    """A record's checked message. A `limit` is given if its answer might pass that."""
    message = decode(payload(record.value), problem.zone)
    if limit is not None:
        sizes.check_json(message, record.key, problem, limit)
    if message.options is not None:
        if problem.timed and message.time is None:
            message.time = sent_at(record)
        if problem.has_user_caps:
            require_sound_user(message)
    return message


def sent_at(record: ConsumerRecord) -> float:
    """The time of a request that has none of its own."""
    seconds = record.timestamp / 1000
    if not EARLIEST <= seconds <= LATEST:
        raise InputError(f"the record's timestamp, {record.timestamp}, is not in ms since 1970")
    return seconds


def _options(
    scanned: Scan, rows: Ints, others: dict[int, Message], problem: ProblemSpec
) -> tuple[Batch, pa.Array]:
    """The options of the requests in these rows, of which some were not scanned, and their ids."""
    batch = scanned.batch
    if not others and np.diff(batch.option_start)[rows].sum() == len(batch.reward):
        starts = np.append(batch.option_start[rows], len(batch.reward))
        return batch._replace(option_start=starts), scanned.options
    messages = list(others.values())
    ids = [_encode(option.id) for message in messages for option in message.options or ()]
    options = pa.concat_arrays([scanned.options, pa.array(ids, scanned.options.type)])
    order = rows.copy()
    order[np.searchsorted(rows, list(others))] = batch.size + np.arange(len(others))
    batch = concatenate([batch, to_batch(messages, problem.index)])
    return batch.take(order), options.take(batch.options_of(order))
