"""Answer a micro-batch whose records have marks: retries, probes and correlations.

It is decided whole, as any other, unless some record must be answered from memory. Only a record
whose id has come earlier in the batch waits for a later round. So each id keeps its order, and a
storm of retries takes two rounds.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import UTC
from typing import NamedTuple

import msgspec

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.core.hold_table import Status
from shadowprice.algos.core.settlement import Outcomes
from shadowprice.cluster.recovery.shard_state import PartitionState
from shadowprice.stream.kafka.topics import ConsumerRecord, Outgoing
from shadowprice.stream.messages import marks
from shadowprice.stream.messages.decode import MicroBatch, Rejection
from shadowprice.stream.messages.encode import RecordEncoder, rejection
from shadowprice.stream.messages.framing import cause_of, payload
from shadowprice.stream.messages.json import decode
from shadowprice.stream.messages.retries import check_retry


class Decided(NamedTuple):
    """What came of a micro-batch."""

    answers: list[Outgoing]
    outcomes: Outcomes


Decide = Callable[[MicroBatch], Decided]
Decode = Callable[[Sequence[ConsumerRecord]], Iterable[MicroBatch]]


class _Round(NamedTuple):
    fresh: list[ConsumerRecord]  # to be decided now
    later: list[ConsumerRecord]


class MarkedBatch:
    """One micro-batch, on its way through its partition's state."""

    def __init__(
        self,
        micro_batch: MicroBatch,
        state: PartitionState,
        encoder: RecordEncoder,
        counters: Counter[str],
    ) -> None:
        self._micro_batch = micro_batch
        self._state = state
        self._encoder = encoder
        self._topics = encoder.topics
        self._counters = counters
        # By offset: each JSON request's id, and the one that each event names.
        requests = zip(micro_batch.records, micro_batch.requests, strict=False)
        self._requests = {record.offset: f"{name}" for record, name in requests}
        named = micro_batch.events.requests.tolist()
        self._events = dict(zip(micro_batch.event_offsets, named, strict=True))
        self._retry_seconds: dict[int, float] = {}  # of the requests to be remembered
        self._answers: list[Outgoing] = []

    def answers(self, decide: Decide, decode_again: Decode) -> list[Outgoing]:
        """One for each record, and one for each hold that expired meanwhile. Call it once."""
        sources = self._micro_batch.sources
        self._forget(sources)
        pending = sources
        while pending:
            fresh, pending = self._sort(pending)
            whole = len(fresh) == len(sources)
            for micro_batch in [self._micro_batch] if whole else decode_again(fresh):
                answers, outcomes = decide(micro_batch)
                self._remember(answers, micro_batch.explain)
                self._state.retries.revoke(outcomes.given_back())
                self._answers += answers
        self._state.offset = self._micro_batch.end
        _correlate(self._answers, sources)
        return self._answers

    def _forget(self, sources: Sequence[ConsumerRecord]) -> None:
        """By when these were sent, since a retry may have waited long in a backlog."""
        sent = min(record.timestamp for record in sources) / 1000
        if early := self._state.retries.forget(min(sent, time.time())):
            self._counters["retries_forgotten"] += early

    def _sort(self, records: Sequence[ConsumerRecord]) -> _Round:
        """Answer what needs no decision, and say of the rest which can be decided together."""
        result = _Round([], [])
        touched: set[str | None] = set()
        put_off: set[str | None] = set()
        for record in records:
            name = self._requests.get(record.offset) or self._events.get(record.offset)
            try:
                asked = marks.marks_of(record)
                needs_memory = asked.probe or asked.retry_seconds is not None
                if name is not None and (name in put_off or (needs_memory and name in touched)):
                    put_off.add(name)
                    result.later.append(record)
                elif needs_memory and (answer := self._from_memory(record, asked)):
                    self._answers.append(answer)
                else:
                    touched.add(name)
                    result.fresh.append(record)
            except Exception as error:
                self._reject(record, cause_of(error))
        return result

    def _from_memory(self, record: ConsumerRecord, asked: marks.Marks) -> Outgoing | None:
        """The answer to a retry, or to a probe for a request that was decided elsewhere."""
        state = self._state
        if asked.probe and (name := self._events.get(record.offset)):
            known = name in state.retries.answers or state.holds.statuses([name]) != [Status.NONE]
            return None if known else self._encoder.elsewhere(record, name)
        if asked.retry_seconds is None:
            return None
        if self._micro_batch.arrow:
            raise InputError(f"the header {marks.RETRY_SECONDS} is for JSON requests, not Arrow")
        if (name := self._requests.get(record.offset)) is None:
            return None
        if remembered := state.retries.answers.get(name):
            check_retry(remembered, decode(payload(record.value), UTC))
            answer = self._encoder.repeat(record, name, remembered)
            self._counters["retries"] += 1
            return answer
        self._retry_seconds[record.offset] = asked.retry_seconds
        return None

    def _reject(self, record: ConsumerRecord, cause: str) -> None:
        self._answers.append(rejection(self._topics, self._encoder.limit, Rejection(record, cause)))
        self._counters["rejected"] += 1

    def _remember(self, answers: Iterable[Outgoing], explained: bool) -> None:
        decisions = {}
        seconds = 0.0
        for answer in answers:
            offset = _source_offset(answer)
            if offset in self._retry_seconds and answer.topic == self._topics.decisions:
                value = answer.value or b""
                decisions[self._requests[offset]] = _unexplained(value) if explained else value
                seconds = max(seconds, self._retry_seconds[offset])
        if decisions:
            self._state.retries.add(decisions, time.time() + seconds)


def _source_offset(answer: Outgoing) -> int:
    """That of the record which it answers, or -1 for an expiry."""
    for name, value in answer.headers:
        if name == "source":
            return int(value.partition(b":")[2])
    return -1


def _unexplained(decision: bytes) -> bytes:
    keys = msgspec.json.decode(decision, type=dict[str, msgspec.Raw])
    return msgspec.json.encode({k: x for k, x in keys.items() if not k.startswith("explanation")})


def _correlate(answers: Iterable[Outgoing], sources: Iterable[ConsumerRecord]) -> None:
    correlations: Mapping[int, bytes | None] = {x.offset: marks.correlation_of(x) for x in sources}
    for answer in answers:
        if correlation := correlations.get(_source_offset(answer)):
            answer.headers = [*answer.headers, (marks.CORRELATION, correlation)]
