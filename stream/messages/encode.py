"""Kafka messages on the way out: decisions, rejections and what became of holds.

Each has the header `source`, `PARTITION:OFFSET` of the record that it answers.
"""

import base64
from collections.abc import Iterator, Sequence
from itertools import accumulate, repeat
from typing import Any

import msgspec
import pyarrow as pa

from shadowprice.algos.base.arrays import Ints
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.core.hold_table import NO_EVENT
from shadowprice.algos.core.settlement import Outcomes
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.stream.base.named_batch import NamedBatch
from shadowprice.stream.kafka.topics import ConsumerRecord, Outgoing, Topics
from shadowprice.stream.messages import marks
from shadowprice.stream.messages.answers import window_columns
from shadowprice.stream.messages.arrow import CONTENT_TYPE, answers_table, write_message
from shadowprice.stream.messages.bulk_answers import decision_values, outcome_values, with_keys
from shadowprice.stream.messages.decode import MicroBatch, Rejection
from shadowprice.stream.messages.sizes import DEFAULT_LIMIT_BYTES, OVERHEAD_BYTES

_encode = msgspec.json.Encoder().encode
_ARROW_BYTES = 800_000
_QUOTED_BYTES = 150_000
_CAUSE_CHARACTERS = 2000
_ESCAPE_BYTES = 6  # the most that a character takes in JSON


class RecordEncoder:
    """Builds the records of one job. A decision goes to the partition of its request's number."""

    def __init__(
        self, topics: Topics, decision_partitions: int, limit: int = DEFAULT_LIMIT_BYTES
    ) -> None:
        self.topics = topics
        self._partitions = decision_partitions
        self.limit = limit  # the bytes that the topics take in one record
        self._names: tuple[ProblemSpec, pa.Array] | None = None

    def decisions(
        self,
        problem: ProblemSpec,
        partition: int,
        micro_batch: MicroBatch,
        choice: Ints,
        explanation: list[dict[str, Any]] | None = None,
        revision: int = 0,
    ) -> list[Outgoing]:
        """A record for each JSON request, or one for an Arrow message.

        Under any cap, each names the oldest revision of the problem that it may have followed.
        """
        more = []
        if problem.has_caps or problem.has_user_caps:
            more.append(("revision", b"%d" % revision))
        topic = self.topics.decisions
        target = partition % self._partitions
        batch = micro_batch.batch
        records = micro_batch.records
        if micro_batch.arrow:
            source = _source(partition, records[0].offset)
            key = records[0].key or source[1]
            headers = (source, CONTENT_TYPE)
            timed = bool(micro_batch.clamped)
            room = min(self.limit - OVERHEAD_BYTES - len(key), _ARROW_BYTES)
            return [
                Outgoing(topic, target, key, value, [*headers, ("requests", b"%d" % n), *more])
                for value, n in self._arrow(problem, micro_batch.arrow, choice, room, timed)
            ]
        keys = [x.key for x in records]
        if not all(keys):
            pairs = zip(keys, micro_batch.requests, strict=True)
            keys = [key or f"{request}".encode() for key, request in pairs]
        values = decision_values(problem, micro_batch, choice)
        for at in micro_batch.clamped:
            values[at] = with_keys(values[at], {"time": batch.time.item(at)})
        if explanation is not None:
            room = self.limit - OVERHEAD_BYTES - len(keys[0] or b"") - len(values[0])
            values[0] = with_keys(values[0], _fitted(explanation, room))
        place = b"%d:%%d" % partition
        sources = [[("source", place % record.offset), *more] for record in records]
        return list(map(Outgoing, repeat(topic), repeat(target), keys, values, sources))

    def repeat(self, retry: ConsumerRecord, request: str, decision: bytes) -> Outgoing:
        """A decision that has been given before. Raises InputError if it would not fit."""
        key = retry.key or request.encode()
        if len(key) + len(decision) + OVERHEAD_BYTES > self.limit:
            raise InputError(f"with this key, its answer would be over {self.limit:,} bytes")
        headers = [_source(retry.partition, retry.offset), (marks.REPEAT, b"")]
        target = retry.partition % self._partitions
        return Outgoing(self.topics.decisions, target, key, decision, headers)

    def elsewhere(self, probe: ConsumerRecord, request: str) -> Outgoing:
        """The answer to a probe for a request that its partition does not know."""
        value = _encode({"request": request, "outcome": marks.ELSEWHERE, "released": []})
        headers = [_source(probe.partition, probe.offset), (marks.ELSEWHERE, b"")]
        return Outgoing(self.topics.settlements, None, request.encode(), value, headers)

    def _arrow(
        self, problem: ProblemSpec, requests: NamedBatch, choice: Ints, room: int, timed: bool
    ) -> Iterator[tuple[bytes, int]]:
        if not len(choice):
            return
        if not self._names or self._names[0] is not problem:
            self._names = problem, pa.array(problem.names, pa.string())
        table, request = answers_table(requests, choice, self._names[1])
        for name, column in window_columns(problem, requests.batch.time):
            table = table.append_column(name, column.take(request))
        if timed:
            table = table.append_column("time", pa.array(requests.batch.time[request]))
        if table.nbytes <= room or len(choice) == 1:
            yield write_message(table), len(choice)
            return
        for begin, end in ((0, len(choice) // 2), (len(choice) // 2, len(choice))):
            yield from self._arrow(
                problem, requests.slice(begin, end), choice[begin:end], room, timed
            )

    def outcomes(
        self,
        problem: ProblemSpec,
        partition: int,
        first: int,
        outcomes: Outcomes,
        offsets: Sequence[int],
    ) -> list[Outgoing]:
        """A partition's outcomes, numbered from `first`. `offsets` are those of their events.

        An expiry answers no record, so it has no source.
        """
        place = b"%d:%%d" % partition
        headers = [
            [("sequence", place % number)]
            if event == NO_EVENT
            else [("sequence", place % number), ("source", place % offsets[event])]
            for number, event in enumerate(outcomes.rows["event"].tolist(), first)
        ]
        keys = outcomes.ids.take(outcomes.rows["slot"].copy()).encoded()
        values = outcome_values(problem, outcomes, list(map(bytes.decode, keys)))
        topic = self.topics.settlements
        return list(map(Outgoing, repeat(topic), repeat(None), keys, values, headers))


def _fitted(explanation: list[dict[str, Any]], room: int) -> dict[str, Any]:
    """As many entries as fit, from the first on, and the number of the rest."""
    sizes = accumulate(len(_encode(entry)) + 1 for entry in explanation)
    kept = sum(size <= room for size in sizes)
    omitted = {"explanation_omitted": len(explanation) - kept} if kept < len(explanation) else {}
    return {"explanation": explanation[:kept], **omitted}


def rejection(topics: Topics, limit: int, rejected: Rejection) -> Outgoing:
    """The place and the cause, and the message itself if all of it was refused."""
    record = rejected.record
    room = max(limit - OVERHEAD_BYTES, 0) // _ESCAPE_BYTES
    value: dict[str, Any] = {key: getattr(record, key) for key in ("topic", "partition", "offset")}
    cause = _clipped(rejected.cause, min(room // 2, _CAUSE_CHARACTERS))
    if rejected.row is not None:
        request = rejected.request and _clipped(rejected.request, room // 2)
        value |= {"row": rejected.row, "request": request}
    value["cause"] = cause
    if rejected.row is None:
        whole = record.value or b""
        quoted = whole[: min(max(room - len(cause), 0), _QUOTED_BYTES)]
        try:
            value["message"] = quoted.decode()
        except UnicodeDecodeError:
            value["message_base64"] = base64.b64encode(quoted).decode()
        if len(quoted) < len(whole):
            value["message_bytes"] = len(whole)
    # A compacted topic refuses a record without a key.
    source = _source(record.partition, record.offset)
    return Outgoing(topics.rejected, None, source[1], _encode(value), [source])


def _clipped(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[:most]}..."


def loss(topics: Topics, partition: int, begin: int, end: int) -> Outgoing:
    """The note that requests were deleted before they were read."""
    value = {"topic": topics.requests, "partition": partition, "offset": begin, "end_offset": end}
    key = _source(partition, begin)[1]
    return Outgoing(topics.rejected, None, key, _encode(value | {"cause": "lost to retention"}))


def _source(partition: int, offset: int) -> tuple[str, bytes]:
    return "source", b"%d:%d" % (partition, offset)
