"""A Kafka job as the source of an export: its requests, joined with their committed answers.

The state is read first and marks how far to look, so the job may be running.
"""

import contextlib
import math
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

import msgspec
import pyarrow as pa
import pyarrow.compute as pc

from shadowprice.algos.base.errors import InputError
from shadowprice.cluster.recovery.store import KafkaStore
from shadowprice.durable.traffic import Asked, Ended
from shadowprice.export.control import changes_of
from shadowprice.export.sources import Books
from shadowprice.export.stage import Stage
from shadowprice.job.feed import json_messages
from shadowprice.job.opening import Opening
from shadowprice.job.stored import StoredJob
from shadowprice.stream.kafka.consumer import Reader
from shadowprice.stream.kafka.topics import ConsumerRecord
from shadowprice.stream.messages.arrow import is_arrow, read_message
from shadowprice.stream.messages.framing import payload
from shadowprice.stream.messages.json import Message, decode
from shadowprice.stream.messages.marks import changed_nothing
from shadowprice.stream.tables.convert import split_bad

_REPORT_EVERY = 1000  # records
# What an answer to a record that is not of this job may raise. The audit reports such records.
_FOREIGN = (KeyError, TypeError, ValueError, pa.ArrowException)


class _Choice(msgspec.Struct, gc=False):
    """What matters of a decision."""

    option: str | int | None
    time: float | None = None  # if the request's own was replaced


class _Answer(NamedTuple):
    """A decision, or with a `sequence` the record of an event."""

    offset: int
    wall: float
    sequence: int | None
    value: bytes


_choice = msgspec.json.Decoder(_Choice).decode


class KafkaSource:
    """What retention has left of a job's topics."""

    def __init__(self, store: KafkaStore) -> None:
        self._store = store
        self._topics = store.topics
        changelogs = store.read()
        self._stored = stored = StoredJob(changelogs, store.topics)
        self._partitions = stored.state.partition_states
        self.books = Books.of(stored.processor, dict(stored.state.unbilled))
        self.is_whole = Opening.read(changelogs) == Opening()
        self._done = 0
        self._records = 1

    def stage(self, stage: Stage) -> Iterator[float]:
        stage.db.execute("CREATE TABLE answers (stream, offset, wall, sequence, value)")
        topics = self._topics
        with Reader(self._store.connection) as reader:
            answered = [topics.decisions, topics.settlements, topics.rejected, topics.control]
            bounds = reader.bounds([(x, at) for x in answered for at in reader.partitions(x)])
            starts = {
                at: max(first, self._partitions[at].start)
                for at, (first, _) in self._store.request_bounds(reader).items()
                if at in self._partitions
            }
            self.is_whole &= not any(first for first, _ in bounds.values())
            self.is_whole &= all(x == self._partitions[at].start for at, x in starts.items())
            self._records += sum(end - first for first, end in bounds.values())
            self._records += sum(
                max(self._partitions[at].offset - x, 0) for at, x in starts.items()
            )
            for change in changes_of(reader, topics, self._stored.job):
                stage.add_change(change)
            for place in bounds:
                if place[0] in (topics.decisions, topics.settlements):
                    yield from self._stage_answers(stage, reader.scan(*place, settled=True))
            stage.db.execute("CREATE INDEX by_source ON answers (stream, offset)")
            for at, first in starts.items():
                records = reader.scan(topics.requests, at, first, self._partitions[at].offset)
                yield from self._stage_requests(stage, at, records)
        stage.db.execute("DROP TABLE answers")

    def _progress(self) -> Iterator[float]:
        self._done += 1
        if not self._done % _REPORT_EVERY:
            yield self._done / self._records

    def _stage_answers(self, stage: Stage, records: Iterable[ConsumerRecord]) -> Iterator[float]:
        for record in records:
            if not changed_nothing(record):
                with contextlib.suppress(*_FOREIGN):
                    self._stage_answer(stage, record)
            yield from self._progress()

    def _stage_answer(self, stage: Stage, record: ConsumerRecord) -> None:
        """An expiry answers no record, so it has nothing to be joined with."""
        headers = dict(record.headers)
        wall = record.timestamp / 1000
        value = record.value or b""
        sequence = None
        if record.topic == self._topics.settlements:
            partition, sequence = _place(headers["sequence"])
            if sequence >= self._partitions[partition].outcomes:
                return
            if "source" not in headers:
                stage.add_outcome(
                    partition, None, sequence, Ended(wall, msgspec.json.decode(value))
                )
                return
        source = _place(headers["source"])
        values = _arrow_choices(value) if is_arrow(record.headers) else [value]
        rows = ((*source, wall, sequence, each) for each in values)
        stage.db.executemany("INSERT INTO answers VALUES (?, ?, ?, ?, ?)", rows)

    def _stage_requests(
        self, stage: Stage, partition: int, records: Iterable[ConsumerRecord]
    ) -> Iterator[float]:
        """A record without an answer was rejected or a retry, or its answer is no longer kept."""
        query = """
            SELECT offset, wall, sequence, value FROM answers WHERE stream = ?
            ORDER BY offset, rowid
        """
        answers = map(_Answer._make, stage.db.execute(query, [partition]))
        groups = ((offset, list(each)) for offset, each in groupby(answers, lambda x: x.offset))
        offset, group = next(groups, (math.inf, []))
        for record in records:
            while offset < record.offset:
                offset, group = next(groups, (math.inf, []))
            if offset == record.offset:
                self._stage_record(stage, record, group)
            yield from self._progress()
        for _ in groups:
            pass  # since no table can be dropped while a query is open

    def _stage_record(self, stage: Stage, record: ConsumerRecord, answers: list[_Answer]) -> None:
        sent = record.timestamp / 1000
        # Retention may have taken the first part of an Arrow answer, and never the last.
        pairs = list(zip(reversed(self._messages(record)), reversed(answers), strict=False))
        for message, answer in reversed(pairs):
            if answer.sequence is not None:
                ended = Ended.of(answer.wall, msgspec.json.decode(answer.value), message)
                stage.add_outcome(record.partition, record.offset, answer.sequence, ended)
                continue
            choice = _choice(answer.value)
            time = message.seconds(sent) if choice.time is None else choice.time
            chosen = next((x for x in message.options or () if x.id == choice.option), None)
            asked = Asked.of(answer.wall, time, message, chosen)
            stage.add_request(record.partition, record.offset, time, asked)

    def _messages(self, record: ConsumerRecord) -> list[Message]:
        """Those of a record that the job has accepted."""
        problem = self.books.problem
        try:
            if not is_arrow(record.headers):
                return [decode(payload(record.value), problem.zone)]
            table = read_message(record.value or b"")
        except InputError as error:
            place = f"{record.topic} partition {record.partition} offset {record.offset}"
            raise InputError(f"{place} has an answer, but cannot be read now: {error}") from None
        names = _resources_in(table) or problem.names
        named = split_bad(table, {name: at for at, name in enumerate(names)}, problem.zone).good
        # An unknown resource has the last position, and one that has no name is left out later.
        messages = list(json_messages(named, [*names, ""]))
        for message, time in zip(messages, named.batch.time.tolist(), strict=True):
            message.time = None if math.isnan(time) else time
        return messages


def _place(header: bytes | None) -> tuple[int, int]:
    partition, _, number = (header or b"").partition(b":")
    return int(partition), int(number)


def _arrow_choices(value: bytes) -> list[bytes]:
    """Each request's decision as JSON, from a table with a row for each use."""
    table = pa.ipc.open_stream(value).read_all()
    columns = [name for name in ("request", "option", "time") if name in table.column_names]
    by_request = groupby(table.select(columns).to_pylist(), lambda row: row["request"])
    return [msgspec.json.encode(next(rows)) for _, rows in by_request]


def _resources_in(table: pa.Table) -> list[str]:
    """Every name in the long form, even one that the job did not know."""
    if "resource" not in table.column_names:
        return []
    return list(pc.unique(table["resource"].cast(pa.string())).drop_null().to_pylist())
