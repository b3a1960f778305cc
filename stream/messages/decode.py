"""Kafka records of one partition, decoded into micro-batches that are each decided in one batch."""

import bisect
import dataclasses
import math
from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import NamedTuple

import msgspec
import numpy as np
import pyarrow as pa

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.base.batch import EARLIEST, LATEST, Batch, concatenate
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.core.settlement import Settlement
from shadowprice.algos.model.periods import DAY
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.stream.base.named_batch import NamedBatch
from shadowprice.stream.kafka.topics import ConsumerRecord
from shadowprice.stream.messages import sizes
from shadowprice.stream.messages.arrow import is_arrow, read_message
from shadowprice.stream.messages.framing import cause_of, payload, unframed
from shadowprice.stream.messages.json import (
    Message,
    check,
    decode,
    to_batch,
    to_settlement,
    user_of,
)
from shadowprice.stream.messages.marks import any_marked
from shadowprice.stream.messages.scan import Scan, scan
from shadowprice.stream.tables.convert import split_bad

_YEAR = 366 * DAY.seconds
_NOTHING = concatenate([])
_encode = msgspec.json.Encoder().encode


class Rejection(NamedTuple):
    """A record, or one request of an Arrow record, that cannot be decided."""

    record: ConsumerRecord
    cause: str
    row: int | None = None
    request: str | None = None


@dataclasses.dataclass
class MicroBatch:
    """JSON requests, which line up with `records`, or one Arrow record's."""

    end: int = 0  # the offset after its last record
    time: float = math.inf  # of its first request
    batch: Batch = _NOTHING
    arrow: NamedBatch | None = None  # the batch with its names
    records: list[ConsumerRecord] = dataclasses.field(default_factory=list)
    # The ids of JSON requests, and as JSON those of their options.
    requests: list[str | int | None] = dataclasses.field(default_factory=list)
    options: pa.Array = None
    explain: bool = False
    # Each with the number of requests before it, and its offset.
    events: list[tuple[int, Settlement, int]] = dataclasses.field(default_factory=list)
    rejections: list[Rejection] = dataclasses.field(default_factory=list)
    sources: Sequence[ConsumerRecord] = ()  # all its records, but only if one of them has marks

    def ids(self) -> list[str]:
        """The name of each request."""
        return self.arrow.ids.to_pylist() if self.arrow else [f"{x}" for x in self.requests]

    def sent(self) -> Floats:
        """When each request's record was written, in seconds since 1970."""
        stamps = np.array([record.timestamp for record in self.records], np.float64)
        return np.broadcast_to(np.clip(stamps / 1000, 0, LATEST), self.batch.size)


def slack(problem: ProblemSpec) -> float:
    """How far apart in time the partitions of a job may be while they work off a backlog."""
    return min((problem.end - problem.start) / 200, 600.0) if problem.timed else math.inf


class _Draft:
    """A micro-batch in the making, of requests that were scanned and of others."""

    def __init__(self, scanned: Scan, problem: ProblemSpec, explain: bool = False) -> None:
        self.micro_batch = MicroBatch(explain=explain)
        self._scanned = scanned
        self._index = problem.index
        self._rows: list[int] = []  # in the scan, and after it in the others
        self._times: list[float | str | None] = []
        self._users: list[int] = []
        self._others: list[Message] = []

    def add(self, message: Message, record: ConsumerRecord, row: int, user: int) -> None:
        if not self._rows:
            self.micro_batch.time = message.seconds(math.inf)
        if not self._scanned.heads[row]:
            row = len(self._scanned.heads) + len(self._others)
            self._others.append(message)
        self._rows.append(row)
        self._times.append(message.time)
        self._users.append(user)
        self.micro_batch.records.append(record)
        self.micro_batch.requests.append(message.id)

    def sealed(self) -> Iterator[MicroBatch]:
        if not self.micro_batch.end:
            return
        (heads, batch, options) = self._scanned
        rows = np.array(self._rows, np.int64)
        own = rows[rows < len(heads)]
        batch, options = batch.take(own), options.take(batch.options_of(own))
        if self._others:
            ids = [_encode(x.id) for message in self._others for x in message.options or ()]
            options = pa.concat_arrays([options, pa.array(ids, options.type)])
            batch = concatenate([batch, to_batch(self._others, self._index)])
            order = np.argsort(np.argsort(rows))
            batch, options = batch.take(order), options.take(batch.options_of(order))
        users = np.array(self._users if any(self._users) else [], np.int64)
        self.micro_batch.batch = batch._replace(time=np.array(self._times, np.float64), user=users)
        self.micro_batch.options = options
        yield self.micro_batch


def micro_batches(
    records: Sequence[ConsumerRecord],
    problem: ProblemSpec,
    now: float,
    limit: int = sizes.DEFAULT_LIMIT_BYTES,
) -> Iterator[MicroBatch]:
    """Decode records, whose answers may each take `limit` bytes.

    `now` is the job's clock, by which a wild time is told from a true one.
    """
    decoded = _decoded(records, problem, now, limit)
    return _with_sources(decoded, records) if any_marked(records) else decoded


def _with_sources(
    decoded: Iterator[MicroBatch], records: Sequence[ConsumerRecord]
) -> Iterator[MicroBatch]:
    begin = 0
    for micro_batch in decoded:
        end = bisect.bisect_left(records, micro_batch.end, begin, key=attrgetter("offset"))
        if any_marked(records[begin:end]):
            micro_batch.sources = records[begin:end]
        begin = end
        yield micro_batch


def _decoded(
    records: Sequence[ConsumerRecord], problem: ProblemSpec, now: float, limit: int
) -> Iterator[MicroBatch]:
    span = slack(problem)
    zone = problem.zone
    timed = problem.timed
    small = (limit - sizes.OVERHEAD_BYTES) // sizes.MOST_GROWTH
    values = [
        unframed(x.value) if x.value and len(x.value) + len(x.key or b"") <= small else None
        for x in records
    ]
    draft = _Draft(scanned := scan(values, problem.index), problem)
    for row, (record, head) in enumerate(zip(records, scanned.heads, strict=True)):
        whole = None
        micro_batch = draft.micro_batch
        user = 0
        try:
            if record.headers and record.value is not None and is_arrow(record.headers):
                whole = _arrow_batch(record, problem, now, limit)
            else:
                if head:
                    message = Message(head.id, [], time=head.time, user=head.user)
                    message = message if head.time is None else check(message, zone)
                else:
                    message = decode(payload(record.value), zone)
                    if values[row] is None:
                        sizes.check_json(message, record.key, problem, limit)
                if message.user is not None and message.options is not None:
                    user = user_of(message, problem.has_user_caps)
                if message.options is not None and (timed or message.time is not None):
                    message.time = message.seconds(record.timestamp / 1000)
                    now = checked_time(message.time, record.timestamp / 1000, now)
        except Exception as error:
            micro_batch.rejections.append(Rejection(record, cause_of(error)))
        else:
            if whole:
                yield from draft.sealed()
                yield whole
                draft = _Draft(scanned, problem)
                continue
            if message.options is None:
                event = len(micro_batch.records), to_settlement(message), record.offset
                micro_batch.events.append(event)
            else:
                # An explanation is of the latest request decided, so that one travels alone.
                later = timed and message.seconds() > micro_batch.time + span
                if message.explain or micro_batch.explain or later:
                    yield from draft.sealed()
                    draft = _Draft(scanned, problem, message.explain)
                draft.add(message, record, row, user)
        draft.micro_batch.end = record.offset + 1
    yield from draft.sealed()


def _arrow_batch(
    record: ConsumerRecord, problem: ProblemSpec, now: float, limit: int
) -> MicroBatch:
    try:
        requests, _, bad = split_bad(read_message(record.value or b""), problem.index, problem.zone)
    except pa.ArrowException as error:
        raise InputError(f"not an Arrow stream of the log's columns: {error}") from None
    sizes.check_arrow(requests, len(bad), record.key, problem, limit)
    times = requests.batch.time
    micro_batch = MicroBatch(record.offset + 1, math.inf, requests.batch, requests, [record])
    if len(times) and (problem.timed or not np.isnan(times).all()):
        times[np.isnan(times)] = sent = record.timestamp / 1000
        checked_time(times.max(), sent, checked_time(times[0], sent, now))
        micro_batch.time = times[0]
    micro_batch.rejections = [Rejection(record, cause, row, request) for row, request, cause in bad]
    return micro_batch


def checked_time(time: float, sent: float, now: float) -> float:
    """A time far in the future would end every flight, day and hold, so it is refused."""
    limit = max(sent + DAY.seconds, now + DAY.late_s) if math.isfinite(now) else sent + _YEAR
    if time > min(limit, LATEST):
        raise InputError(
            f"time {time:.0f} is too far after the record's timestamp and the job's clock"
        )
    if time < EARLIEST:
        raise InputError(f"the record's timestamp, {sent * 1000:.0f}, is not in ms since 1970")
    return max(now, time)
