"""Send a log's requests, and a file's events among them, to a job's topics."""

import itertools
import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from shadowprice.algos.base.errors import Failure, InputError
from shadowprice.algos.core.settlement import Settlement
from shadowprice.cluster.recovery.job_state import JobState
from shadowprice.cluster.recovery.shard_state import ShardState
from shadowprice.cluster.recovery.store import KafkaStore
from shadowprice.job.edit import send_edit
from shadowprice.stream.base.named_batch import MAX_MESSAGE_BYTES, NamedBatch
from shadowprice.stream.files.events import Event, Events, steady
from shadowprice.stream.kafka.adapters.kafka_python_keys import partition_of
from shadowprice.stream.kafka.consumer import Reader
from shadowprice.stream.kafka.producer import Sender
from shadowprice.stream.kafka.topics import Outgoing
from shadowprice.stream.messages.arrow import CONTENT_TYPE, write_message
from shadowprice.stream.messages.json import Message, Option
from shadowprice.stream.tables.convert import requests_table

_ARROW_REQUESTS = 4000
_ARROW_MESSAGES_A_SECOND = 20  # at a set rate
_SHORTEST_SLEEP_S = 0.002
_PATIENCE_S = 120.0
_encode = msgspec.json.Encoder().encode


class Feeder:
    """A JSON request's key is its user, or else its id. Its settlement has the same key.

    So a user's requests share a partition, with their settlements. Arrow messages are split alike.
    """

    def __init__(
        self,
        store: KafkaStore,
        names: Sequence[str],
        arrow: bool = False,
        rate: float | None = None,
    ) -> None:
        self._store = store
        self._names = list(names)
        self._arrow = arrow
        self._rate = rate
        self._arrow_names = pa.array(self._names, pa.string())
        with Reader(store.connection) as reader:
            self._partitions = sorted(reader.partitions(store.topics.requests))
        self._turns = itertools.cycle(self._partitions)
        self._keys: dict[str, bytes] = {}  # of the requests that events name
        self.requests = 0
        self.events = 0
        self._began = 0.0

    def feed(
        self, batches: Iterable[NamedBatch], events: Events, settled: Iterable[str] = ()
    ) -> None:
        """Send everything, and return once it is stored. Events name the requests in `settled`."""
        self._began = time.monotonic()
        self._keys = {name: name.encode() for name in settled}
        with Sender(self._store.connection) as sender:
            for named, times in steady(batches):
                due = list(events.among(times))
                records = self._arrow_records(named) if self._arrow else self._json_records(named)
                done = 0
                for position, event in due:
                    self._send(sender, itertools.islice(records, position - done))
                    self._send_event(sender, event)
                    done = position
                self._send(sender, records)
            for _, event in events.rest():
                self._send_event(sender, event)

    def _send(self, sender: Sender, records: Iterable[tuple[Outgoing, int]]) -> None:
        for record, count in records:
            if self._rate:
                due = self._began + self.requests / self._rate
                if (early_s := due - time.monotonic()) > _SHORTEST_SLEEP_S:
                    time.sleep(early_s)
            sender.send(record)
            self.requests += count

    def _json_records(self, named: NamedBatch) -> Iterator[tuple[Outgoing, int]]:
        topic = self._store.topics.requests
        for message in json_messages(named, self._names):
            key = f"{message.user or message.id}".encode()
            if message.id in self._keys:
                self._keys[f"{message.id}"] = key
            yield Outgoing(topic, None, key, _encode(message)), 1

    def _arrow_records(self, named: NamedBatch) -> Iterator[tuple[Outgoing, int]]:
        size = _ARROW_REQUESTS
        if self._rate:
            size = min(size, max(int(self._rate / _ARROW_MESSAGES_A_SECOND), 1))
        done = 0
        topic = self._store.topics.requests
        while done < named.batch.size:
            part = named.slice(done, min(done + size, named.batch.size))
            pieces = self._by_partition(part)
            values = [write_message(requests_table(x, self._arrow_names)) for x in pieces.values()]
            if (longest := max(map(len, values))) > MAX_MESSAGE_BYTES and size > 1:
                size = max(int(0.9 * part.batch.size * MAX_MESSAGE_BYTES / longest), 1)
                continue
            for (partition, piece), value in zip(pieces.items(), values, strict=True):
                yield Outgoing(topic, partition, None, value, [CONTENT_TYPE]), piece.batch.size
            done += part.batch.size

    def _by_partition(self, named: NamedBatch) -> dict[int, NamedBatch]:
        """Users go where Kafka's default partitioner puts their keys, and the rest take turns."""
        turn = next(self._turns)
        partitions = self._partitions
        if named.users is None:
            return {turn: named}
        users = named.users.fill_null("").dictionary_encode()
        homes = [
            partition_of(user.encode(), len(partitions)) if user else turn
            for user in users.dictionary.to_pylist()
        ]
        home = np.array(homes)[users.indices.to_numpy()]
        return {at: named.take(np.flatnonzero(home == at)) for at in dict.fromkeys(homes)}

    def _send_event(self, sender: Sender, event: Event) -> None:
        self.events += 1
        if isinstance(event, Settlement):
            kind: dict[str, Any] = {"void" if event.void else "settle": event.request}
            value = _encode(Message(**kind, use=event.use, time=event.time))
            key = self._keys.get(event.request) or event.request.encode()
            sender.send(Outgoing(self._store.topics.requests, None, key, value))
            return
        # An edit acts at once, so the job must first catch up with the requests before it.
        sender.flush()
        began = time.monotonic()
        edit = event.edit
        self._await_job(edit.place)
        try:
            send_edit(self._store, edit.keys, _PATIENCE_S, edit.id)
        except InputError as error:
            raise InputError(f"{edit.place}: {error}") from None
        self._began += time.monotonic() - began

    def _await_job(self, place: str) -> None:
        """Wait until the job has decided what has been sent, for as long as it makes progress."""
        ends = {at: end for at, (_, end) in self._store.request_bounds().items()}
        last_lag = None
        moved_at = time.monotonic()
        while time.monotonic() < moved_at + _PATIENCE_S:
            lag = self._lag(ends)
            if lag == 0:
                return
            if lag is not None and lag != last_lag:
                last_lag = lag
                moved_at = time.monotonic()
            time.sleep(0.25)
        raise Failure(f"{place}: this edit needs the job to be running, and it has stood still")

    def _lag(self, ends: Mapping[int, int]) -> int | None:
        """The offsets before these ends that are not yet decided. None if the job has never run."""
        changelogs = self._store.read()
        if (job := JobState.read(changelogs)) is None:
            return None
        offsets = ShardState.total(changelogs, job.shards).offsets
        return sum(max(end - offsets.get(at, 0), 0) for at, end in ends.items())


def json_messages(named: NamedBatch, names: Sequence[str]) -> Iterator[Message]:
    """Each request as a message."""
    first = named.batch.option_start[0]
    batch = named.batch.compact()
    labels = named.options[first : first + len(batch.reward)].to_pylist()
    uses = zip(map(names.__getitem__, batch.resource.tolist()), batch.amount.tolist(), strict=True)
    use_counts = np.diff(batch.use_start).tolist()
    options = (
        Option(label, reward, dict(itertools.islice(uses, count)))
        for label, reward, count in zip(labels, batch.reward.tolist(), use_counts, strict=True)
    )
    counts = np.diff(batch.option_start).tolist()
    times = batch.time.tolist()
    users = [None] * len(counts) if named.users is None else named.users.to_pylist()
    for name, count, at, user in zip(named.ids.to_pylist(), counts, times, users, strict=True):
        stamp = None if math.isnan(at) else datetime.fromtimestamp(at, UTC).isoformat()
        yield Message(name, list(itertools.islice(options, count)), time=stamp, user=user or None)
