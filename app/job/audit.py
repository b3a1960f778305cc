"""Check a job from the outside: its committed answers against its requests, state and budgets.

The state is read first and marks how far to look, so a job that is running can be audited.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.model.periods import PERIODS
from shadowprice.cluster.recovery.job_state import JobState
from shadowprice.cluster.recovery.shard_state import PartitionState, ShardState
from shadowprice.cluster.recovery.store import ANSWER_ROLES, KafkaStore
from shadowprice.cluster.recovery.user_refunds import UserRefund, user_refunds
from shadowprice.job.opening import Opening
from shadowprice.job.spend_audit import SpendAudit
from shadowprice.job.user_audit import Charge, UserAudit
from shadowprice.stream.kafka.consumer import Reader
from shadowprice.stream.kafka.topics import ConsumerRecord
from shadowprice.stream.messages.arrow import is_arrow, read_message
from shadowprice.stream.messages.framing import payload
from shadowprice.stream.messages.json import decode, user_of
from shadowprice.stream.messages.marks import changed_nothing
from shadowprice.stream.tables.convert import split_bad

_LISTED = 20
_PAGE = 4096


def audit_of(store: KafkaStore) -> dict[str, Any]:
    """Audit a job in Kafka."""
    topics = store.topics
    changelogs = store.read()
    job = JobState.require(changelogs, topics)
    state = ShardState.total(changelogs, job.shards)
    audit = Audit(job, state, Opening.read(changelogs), user_refunds(changelogs))
    whole = True
    with Reader(store.connection) as reader:
        for role in ANSWER_ROLES:
            topic = getattr(topics, role)
            for place, (first, _) in reader.bounds(
                [(topic, x) for x in reader.partitions(topic)]
            ).items():
                whole &= first == 0
                for record in reader.scan(*place, settled=True):
                    audit.answer(role, record, topics.requests)
        for partition, (first, _) in store.request_bounds().items():
            partition_state = state.partition_states.get(partition, PartitionState())
            if (first := max(first, partition_state.start)) < partition_state.offset:
                for record in reader.scan(
                    topics.requests, partition, first, partition_state.offset
                ):
                    audit.request(record, whole)
    if audit.ahead:
        later = ShardState.total(store.read(), job.writers).partition_states
        for partition, offset in audit.ahead.items():
            if offset >= later.get(partition, PartitionState()).offset:
                audit.find(
                    "doubled",
                    f"partition {partition} offset {offset} is answered, and still to be decided",
                )
    return audit.result(whole)


class Audit:
    """Show it every answer, then every request, and ask for the `result`."""

    def __init__(
        self, job: JobState, state: ShardState, opening: Opening, refunds: Iterable[UserRefund] = ()
    ) -> None:
        self._state = state
        self._opening = opening
        self._problem = job.problem
        self._spend = SpendAudit(job, state, opening, self.find)
        self._users = UserAudit(job, refunds, self.find)
        # By partition: the answers to each offset, counted in pages.
        self._answers: dict[tuple[int, int], Any] = defaultdict(lambda: np.zeros(_PAGE, np.int32))
        self._refused_whole: set[tuple[int, int]] = set()
        self._reward = 0.0
        self.decisions = 0
        self.ahead: dict[int, int] = {}  # and the last one that the state does not cover
        self.counts: Counter[str] = Counter()
        self.findings: list[str] = []

    def find(self, kind: str, text: str) -> None:
        """Put a fault on record."""
        self.counts[kind] += 1
        if self.counts[kind] <= _LISTED:
            self.findings.append(f"{kind}: {text}")

    def _lane(self, partition: int) -> PartitionState:
        return self._state.partition_states.get(partition) or PartitionState()

    def _answered(self, record: ConsumerRecord, count: int = 1) -> bool:
        """Count an answer to its source, and say whether the state covers it."""
        partition, offset = _place(record, "source")
        if offset >= self._lane(partition).offset:
            self.ahead[partition] = max(self.ahead.get(partition, 0), offset)
            return False
        self._answers[partition, offset // _PAGE][offset % _PAGE] += count
        return True

    def _charge(
        self, record: ConsumerRecord, use: Mapping[str, Any], name: str, amount: float, n: int = 1
    ) -> None:
        """Count a use `n` times. `use` has the labels of its windows, and perhaps its request."""
        revision = int(dict(record.headers).get("revision") or -1)
        ticks = self._spend.add("charged", name, amount, use, n, revision)
        if "request" in use:
            source = _place(record, "source")
            self._users.charged(
                source, revision, Charge(f"{use['request']}", name, n * ticks, use.get("time"))
            )

    def answer(self, role: str, record: ConsumerRecord, requests_topic: str) -> None:
        """Take in a record of the decisions, the settlements or the rejected topic."""
        try:
            if role == "decisions" and is_arrow(record.headers):
                self._arrow_decisions(record)
                return
            if changed_nothing(record):
                self._answered(record)
                return
            value = msgspec.json.decode(record.value or b"")
            if role == "decisions":
                self._decision(record, value)
            elif role == "settlements":
                self._outcome(record, value)
            elif value["topic"] == requests_topic and "end_offset" not in value:
                self._answered(record)
                if "row" not in value:
                    self._refused_whole.add(_place(record, "source"))
        except (KeyError, TypeError, ValueError, pa.ArrowException) as error:
            where = f"{record.topic} partition {record.partition} offset {record.offset}"
            self.find("foreign", f"{where} is not an answer of this job ({error!r})")

    def _decision(self, record: ConsumerRecord, value: Any) -> None:
        if self._answered(record):
            self.decisions += 1
            self._reward += value.get("reward", 0)
            for name, amount in value.get("use", {}).items():
                self._charge(record, value, name, amount)

    def _arrow_decisions(self, record: ConsumerRecord) -> None:
        table = pa.ipc.open_stream(record.value).read_all()
        ids = table["request"].to_numpy(zero_copy_only=False)
        first = np.append(True, ids[1:] != ids[:-1])
        count = int(dict(record.headers)["requests"] or b"")
        if self._answered(record, count):
            self.decisions += count
            self._reward += float(table["reward"].to_numpy()[first].sum())
            keys = ["resource", "amount", *(period.name for period in PERIODS)]
            if self._problem.has_user_caps:
                keys += ["request", "time"]
            columns = [name for name in keys if name in table.column_names]
            for use in table.group_by(columns).aggregate([([], "count_all")]).to_pylist():
                if name := use["resource"]:
                    self._charge(record, use, name, use["amount"], use["count_all"])

    def _outcome(self, record: ConsumerRecord, value: Any) -> None:
        partition, number = _place(record, "sequence")
        if value["outcome"] != "expired":
            self._answered(record)
        if number < self._lane(partition).outcomes:
            for each in value["released"]:
                ticks = self._spend.add("released", each["resource"], each["amount"], each)
                self._users.released(partition, value["request"], each["resource"], ticks)
            for each in value.get("overrun", ()):
                self._spend.add("overrun", each["resource"], each["amount"], each)

    def request(self, record: ConsumerRecord, whole: bool = True) -> None:
        """Check that a record is answered once. Unless answers are `whole`, it may have none."""
        partition = record.partition
        offset = record.offset
        expected = 1
        if is_arrow(record.headers) and (partition, offset) not in self._refused_whole:
            try:
                good, _, bad = split_bad(read_message(record.value or b""), {}, self._problem.zone)
                expected = good.batch.size + len(bad)
            except (InputError, pa.ArrowException):
                expected = 1
        found = self._answers[partition, offset // _PAGE][offset % _PAGE]
        if found > expected or (whole and found < expected):
            text = f"partition {partition} offset {offset} has {found} answers, not {expected}"
            self.find("missing" if found < expected else "doubled", text)
        if self._users.wants((partition, offset)):
            self._users.requests((partition, offset), self._requests_of(record))

    def _requests_of(self, record: ConsumerRecord) -> Iterator[tuple[str, int, float]]:
        zone = self._problem.zone
        sent = record.timestamp / 1000
        if is_arrow(record.headers):
            named = split_bad(read_message(record.value or b""), {}, zone)[0]
            times = np.nan_to_num(named.batch.time, nan=sent).tolist()
            yield from zip(named.ids.to_pylist(), named.batch.user.tolist(), times, strict=False)
        else:
            message = decode(payload(record.value), zone)
            yield f"{message.id}", user_of(message, capped=False), message.seconds(sent)

    def result(self, whole: bool) -> dict[str, Any]:
        """Compare the sums. Unless the answers are `whole`, only the state's can be checked."""
        spend = self._spend.result(whole)
        requests = self._state.counters["requests"] - self._opening.requests
        if whole:
            self._users.check()
        if whole and self.decisions != requests:
            self.find("mismatch", f"{self.decisions} decisions, and the state counts {requests}")
        return {
            "clean": not self.counts,
            "whole": whole,
            "decisions": self.decisions,
            "reward": self._reward,
            **spend,
            "lost": self._state.counters["lost"],
            "faults": dict(self.counts),
            "findings": self.findings,
        }


def _place(record: ConsumerRecord, header: str) -> tuple[int, int]:
    partition, _, number = (dict(record.headers)[header] or b"").partition(b":")
    return int(partition), int(number)
