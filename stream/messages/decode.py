"""Kafka records of one partition, decoded into micro-batches that are each decided in one batch."""

import bisect
import dataclasses
import math
from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from shadowprice.algos.base.arrays import Flags, Floats
from shadowprice.algos.base.batch import Batch, concatenate
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.base.jit import kernel
from shadowprice.algos.base.texts import Texts
from shadowprice.algos.base.validation import LATEST
from shadowprice.algos.core.settlement import NO_SETTLEMENTS, Settlements
from shadowprice.algos.core.voting import FAR_S
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.model.skew import slack
from shadowprice.stream.base.named_batch import NamedBatch
from shadowprice.stream.kafka.topics import ConsumerRecord
from shadowprice.stream.messages import sizes
from shadowprice.stream.messages.arrow import is_arrow, read_message
from shadowprice.stream.messages.framing import cause_of
from shadowprice.stream.messages.json_records import read_records, sent_at
from shadowprice.stream.messages.marks import any_marked
from shadowprice.stream.tables.convert import split_bad

_FIRST_FEW = 4  # requests, of which any can show that the first one's time was wrong
_NOTHING = concatenate([])
_NO_OPTIONS = pa.array([], pa.large_binary())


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
    # The ids of JSON requests, and as JSON those of the options of `batch.reward`.
    requests: list[str | int | None] = dataclasses.field(default_factory=list)
    options: pa.Array = dataclasses.field(default_factory=lambda: _NO_OPTIONS)
    explain: bool = False
    clamped: Sequence[int] = ()  # once it is decided: the requests whose times were replaced
    refusals: Sequence[tuple[int, int, float]] = ()  # and what was in the way of each `no_budget`
    events: Settlements = NO_SETTLEMENTS
    event_offsets: Sequence[int] = ()
    rejections: list[Rejection] = dataclasses.field(default_factory=list)
    sources: Sequence[ConsumerRecord] = ()  # all its records, but only if one of them has marks

    def ids(self) -> Texts:
        """The name of each request."""
        return self.arrow.id_texts() if self.arrow else Texts.of([f"{x}" for x in self.requests])

    def sent(self) -> Floats:
        """When each request's record was written, in seconds since 1970."""
        stamps = np.array([record.timestamp for record in self.records], np.float64)
        return np.resize(np.clip(stamps / 1000, 0, LATEST), self.batch.size)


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
    begin = 0
    for at in [at for at, record in enumerate(records) if record.headers]:
        record = records[at]
        if record.value is not None and is_arrow(record.headers):
            yield from _json_batches(records[begin:at], problem, limit)
            begin = at + 1
            try:
                yield _arrow_batch(record, problem, limit)
            except Exception as error:
                yield MicroBatch(record.offset + 1, rejections=[Rejection(record, cause_of(error))])
    yield from _json_batches(records[begin:], problem, limit)


def _json_batches(
    records: Sequence[ConsumerRecord], problem: ProblemSpec, limit: int
) -> Iterator[MicroBatch]:
    if not records:
        return
    read = read_records(records, problem, limit)
    rejected_rows = list(read.rejected)
    begin = 0
    first_row = 0
    longest_s = slack(problem)
    while first_row < len(records):
        end, time = _micro_batch_end(read.batch.time, read.explain, begin, longest_s)
        end_row = read.request_rows[end] if end < read.batch.size else len(records)
        events = _between(read.event_rows, first_row, end_row)
        settlements = read.events.take(np.arange(events.start, events.stop))
        rejected = rejected_rows[_between(rejected_rows, first_row, end_row)]
        yield MicroBatch(
            end=records[end_row - 1].offset + 1,
            time=time,
            batch=read.batch.slice(begin, end),
            records=[records[row] for row in read.request_rows[begin:end]],
            requests=read.ids[begin:end],
            options=read.options,
            explain=bool(begin < end and read.explain[begin]),
            events=settlements.at(settlements.rows["position"] - begin),
            event_offsets=[records[row].offset for row in read.event_rows[events]],
            rejections=[Rejection(records[row], read.rejected[row]) for row in rejected],
        )
        begin = end
        first_row = end_row


def _between(rows: Sequence[int], first: int, end: int) -> slice:
    return slice(bisect.bisect_left(rows, first), bisect.bisect_left(rows, end))


@kernel
def _micro_batch_end(times: Floats, explain: Flags, begin: int, slack: float) -> tuple[int, float]:
    """Where the micro-batch ends that begins at a request, and its time."""
    if begin == len(times):
        return begin, math.inf
    time = math.inf if math.isnan(times[begin]) else times[begin]
    for at in range(begin + 1, len(times)):
        # An explanation is of the latest request decided, so that one travels alone.
        if explain[at] or explain[begin]:
            return at, time
        # One wrong time must not make its partition wait for all the others.
        latest = time + slack
        if times[at] > latest and (times[at] < latest + FAR_S or times[at - 1] > latest):
            return at, time
        if at < begin + _FIRST_FEW and times[at] < time - FAR_S:
            time = times[at]
    return len(times), time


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
            times[untimed] = sent_at(record)
        micro_batch.time = times[:_FIRST_FEW].min()
    micro_batch.rejections = [Rejection(record, cause, row, request) for row, request, cause in bad]
    return micro_batch
