"""Kafka records of one partition, decoded into micro-batches that are each decided in one batch."""

import bisect
import dataclasses
import math
from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import NamedTuple, cast

import msgspec
import numpy as np
import pyarrow as pa

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.base.batch import ANONYMOUS, Batch, concatenate
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.base.validation import EARLIEST, LATEST
from shadowprice.algos.core.settlement import Settlement
from shadowprice.algos.core.voting import FAR_S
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
from shadowprice.stream.messages.scan import Head, Scan, scan
from shadowprice.stream.tables.convert import split_bad

_FIRST_FEW = 4  # requests, of which any can show that the first one's time was wrong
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
    clamped: Sequence[int] = ()  # once it is decided: the requests whose times were replaced
    refusals: Sequence[tuple[int, int, float]] = ()  # and what was in the way of each `no_budget`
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
        return np.resize(np.clip(stamps / 1000, 0, LATEST), self.batch.size)


def slack(problem: ProblemSpec) -> float:
    """How far apart in time the partitions of a job may be while they work off a backlog."""
    return min((problem.end - problem.start) / 200, 600.0) if problem.timed else math.inf


class _Draft:
    """A micro-batch in the making, of requests that were scanned and of others."""

    def __init__(self, scanned: Scan, problem: ProblemSpec, explain: bool = False) -> None:
        self.micro_batch = MicroBatch(explain=explain)
        self._scanned = scanned
        self._index = problem.index
        self._slack = slack(problem)
        self._rows: list[int] = []  # in the scan, and after it in the others
        self._times: list[float | str | None] = []
        self._users: list[int] = []
        self._others: list[Message] = []

    def add(self, message: Message, record: ConsumerRecord, row: int, user: int) -> None:
        time = message.seconds(math.inf)
        belied = len(self._rows) < _FIRST_FEW and time < self.micro_batch.time - FAR_S
        if not self._rows or belied:
            self.micro_batch.time = time
        if not self._scanned.heads[row]:
            row = len(self._scanned.heads) + len(self._others)
            self._others.append(message)
        self._rows.append(row)
        self._times.append(message.time)
        self._users.append(user)
        self.micro_batch.records.append(record)
        self.micro_batch.requests.append(message.id)

    def ends_before(self, message: Message) -> bool:
        """Whether a request must begin another micro-batch."""
        # An explanation is of the latest request decided, so that one travels alone.
        if message.explain or self.micro_batch.explain:
            return True
        latest = self.micro_batch.time + self._slack
        if not message.seconds() > latest:
            return False
        # One wrong time must not make its partition wait for all the others.
        return message.seconds() < latest + FAR_S or cast(float, self._times[-1]) > latest

    def sealed(self) -> Iterator[MicroBatch]:
        if not self.micro_batch.end:
            return
        (heads, batch, options) = self._scanned
        rows = np.array(self._rows, np.int64)
        own = rows[rows < len(heads)]
        options = options.take(batch.options_of(own))
        batch = batch.take(own)
        if self._others:
            ids = [_encode(x.id) for message in self._others for x in message.options or ()]
            options = pa.concat_arrays([options, pa.array(ids, options.type)])
            batch = concatenate([batch, to_batch(self._others, self._index)])
            order = np.argsort(np.argsort(rows))
            options = options.take(batch.options_of(order))
            batch = batch.take(order)
        users = np.array(self._users if any(self._users) else [], np.int64)
        self.micro_batch.batch = batch._replace(time=np.array(self._times, np.float64), user=users)
        self.micro_batch.options = options
        yield self.micro_batch


def micro_batches(
    records: Sequence[ConsumerRecord],
    problem: ProblemSpec,
    limit: int = sizes.DEFAULT_LIMIT_BYTES,
) -> Iterator[MicroBatch]:
    """Decode records, whose answers may each take `limit` bytes."""
    decoded = _decoded(records, problem, limit)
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
    records: Sequence[ConsumerRecord], problem: ProblemSpec, limit: int
) -> Iterator[MicroBatch]:
    small = (limit - sizes.OVERHEAD_BYTES) // sizes.MOST_GROWTH
    values = [
        unframed(x.value) if x.value and len(x.value) + len(x.key or b"") <= small else None
        for x in records
    ]
    draft = _Draft(scanned := scan(values, problem.index), problem)
    for row, (record, head) in enumerate(zip(records, scanned.heads, strict=True)):
        whole = None
        try:
            if record.headers and record.value is not None and is_arrow(record.headers):
                whole = _arrow_batch(record, problem, limit)
            else:
                message = _message(record, head, problem, limit if values[row] is None else None)
                is_request = message.options is not None
                has_user = is_request and message.user is not None
                user = user_of(message, problem.has_user_caps) if has_user else ANONYMOUS
        except Exception as error:
            draft.micro_batch.rejections.append(Rejection(record, cause_of(error)))
        else:
            if whole:
                yield from draft.sealed()
                yield whole
                draft = _Draft(scanned, problem)
                continue
            if is_request and draft.ends_before(message):
                yield from draft.sealed()
                draft = _Draft(scanned, problem, message.explain)
            if is_request:
                draft.add(message, record, row, user)
            else:
                event = len(draft.micro_batch.records), to_settlement(message), record.offset
                draft.micro_batch.events.append(event)
        draft.micro_batch.end = record.offset + 1
    yield from draft.sealed()


def _message(
    record: ConsumerRecord, head: Head | None, problem: ProblemSpec, limit: int | None
) -> Message:
    """A JSON record's checked message. A `limit` is given if its answer might pass that."""
    if head:
        message = Message(head.id, [], time=head.time, user=head.user)
        if head.time is not None:
            return check(message, problem.zone)
    else:
        message = decode(payload(record.value), problem.zone)
        if limit is not None:
            sizes.check_json(message, record.key, problem, limit)
    if problem.timed and message.time is None and message.options is not None:
        message.time = _sent(record)
    return message


def _sent(record: ConsumerRecord) -> float:
    seconds = record.timestamp / 1000
    if not EARLIEST <= seconds <= LATEST:
        raise InputError(f"the record's timestamp, {record.timestamp}, is not in ms since 1970")
    return seconds


def _arrow_batch(record: ConsumerRecord, problem: ProblemSpec, limit: int) -> MicroBatch:
    try:
        requests, _, bad = split_bad(read_message(record.value or b""), problem.index, problem.zone)
    except pa.ArrowException as error:
        raise InputError(f"not an Arrow stream of the log's columns: {error}") from None
    sizes.check_arrow(requests, len(bad), record.key, problem, limit)
    times = requests.batch.time
    micro_batch = MicroBatch(record.offset + 1, math.inf, requests.batch, requests, [record])
    untimed = np.isnan(times)
    if len(times) and (problem.timed or not untimed.all()):
        if untimed.any():
            times[untimed] = _sent(record)
        micro_batch.time = times[:_FIRST_FEW].min()
    micro_batch.rejections = [Rejection(record, cause, row, request) for row, request, cause in bad]
    return micro_batch
