"""The one run that owns a job: it takes the job over, applies edits, and saves the prices."""

import logging
import math
import time
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.core.ledger import CHARGED, CLOSED
from shadowprice.algos.core.policy import Arrays
from shadowprice.algos.core.sample import Sample
from shadowprice.algos.model.edit import Edit
from shadowprice.algos.model.edits import Change, Moment
from shadowprice.algos.model.periods import LIFETIME
from shadowprice.algos.model.problem import ProblemSpec, restore_problem
from shadowprice.algos.model.refiling import Refiled, carry_over
from shadowprice.algos.model.revisions import Revisions
from shadowprice.algos.policies.registry import make_policy, policy_class
from shadowprice.algos.runtime.capturing import learned_of
from shadowprice.algos.runtime.engine import Standing
from shadowprice.algos.runtime.processor import IdReused
from shadowprice.algos.runtime.sampler import stored_sample
from shadowprice.cluster.recovery import job_state
from shadowprice.cluster.recovery.confirming import confirm
from shadowprice.cluster.recovery.job_state import JobState
from shadowprice.cluster.recovery.shard_loop import ShardProgress
from shadowprice.cluster.recovery.shard_state import (
    PartitionState,
    ShardState,
    Store,
    Superseded,
    shard_name,
    state_records,
)
from shadowprice.cluster.recovery.trace_log import TraceLog
from shadowprice.cluster.recovery.user_refunds import RefundLog
from shadowprice.cluster.sharding.dual import Confirmation
from shadowprice.stream.base.digests import digest
from shadowprice.stream.kafka.changelog import Changelogs, Record
from shadowprice.stream.kafka.topics import ConsumerRecord, Outgoing
from shadowprice.stream.messages.control import acknowledgement, decode_edit, pop_id
from shadowprice.stream.messages.decode import Rejection
from shadowprice.stream.messages.encode import rejection
from shadowprice.stream.messages.framing import cause_of
from shadowprice.stream.messages.marks import marks_of

log = logging.getLogger(__name__)

EDIT_IDS_KEPT = 500
_LOGGED_CHARACTERS = 1000
_REPEATED = "an edit with this id has been applied before, so this one changed nothing"


class Coordinator:
    """After an error in a commit, `reclaim` must succeed before anything else is called."""

    def __init__(
        self, store: Store, filed: ProblemSpec, shards: int, firsts: Mapping[int, int]
    ) -> None:
        """Take the job over. A new job starts its partitions at the offsets in `firsts`."""
        self._store = store
        self._limit = store.answer_limit()
        self._followed = -1  # the revision that all of this run's shards have committed
        # A file that will be refused must not disturb a run that is going on.
        _carried(JobState.read(store.read()), filed, -math.inf)
        # 1. Fence the old coordinator and claim the job. No older shard can start after this.
        self._writer = store.fence(job_state.NAME)
        changelogs = self._open(store.read())
        self._saved = next(iter(changelogs.entries("prices")), None)
        self.sample = stored_sample(filed.policy, changelogs.entries("sample"))
        old = JobState.read(changelogs)
        now = self._now(time.time()) if old and old.shards else -math.inf
        refiled = _carried(old, filed, now)
        self.job = job = old or JobState(filed.stored(), filed.stored())
        job.run += 1
        job.writers = max(job.writers, shards)
        self._commit(self._changelog.snapshot(job.snapshot()))
        # 2. Fence every shard, so that what is read next is final.
        for shard in range(job.writers if old else 0):
            store.fence(shard_name(shard)).close()
        changelogs = store.read()
        total = ShardState.total(changelogs, job.shards)
        self.is_new = not job.shards
        if self.is_new:
            total.partition_states = {
                partition: PartitionState(first, start=first) for partition, first in firsts.items()
            }
        # 3. Take up the file's changes, drop what has been removed, and deal the partitions out
        # again, in one commit.
        live = refiled.problem
        changed = [new for new in live.resources if new != (job.problem.get(new.name) or new)]
        job.follow(live, changed)
        charged, released, _ = total.page(LIFETIME, len(live.names)).T
        confirmation = Confirmation(job.revision, charged, released, tuple(total.books), now)
        _, answers = confirm(store.topics, job, confirmation)
        records = self._drop_removed(total)
        if shards == job.shards and len(job.problem.names) == len(live.names):
            states = [ShardState.read(changelogs, shard) for shard in range(shards)]
        else:
            states = _dealt(total, job.writers, shards)
            for shard, state in enumerate(states):
                records += changelogs.continued(shard_name(shard)).snapshot(state.entry())
        # What each shard had committed, for those who watch the run before its shards serve.
        self.inherited = [ShardProgress.of(state) for state in states[:shards]]
        job.shards = shards
        job.filed = filed.stored()
        self._history = job.problem.history
        self._commit([*records, *self._changelog.snapshot(job.snapshot())], answers)
        self.revisions = Revisions(self.problem, job.revision)
        refiled.say(filed.place)

    def _drop_removed(self, total: ShardState) -> list[Record]:
        """Give up the positions of removed resources that hold nothing. No shard is running."""
        live = self.job.problem
        counts = total.books[LIFETIME]
        names = [
            each.name
            for each, row in zip(live.resources, counts, strict=True)
            if each.removed and (not each.hold_seconds or row[CHARGED] == row[CLOSED])
        ]
        if not names:
            return []
        problem, positions = live.without(names)
        self.job.drop(names, problem)
        total.renumber(positions)
        learned = (
            learned_of(usable_prices(self._saved, live), problem, positions >= 0)
            if self._saved
            else None
        )
        return self._keep(learned, self.sample.renumbered(positions))

    def _now(self, otherwise: float) -> float:
        """The job's clock, as last saved."""
        now = float(self._saved["learned"]["clock.now"][0]) if self._saved else -math.inf
        return now if math.isfinite(now) else otherwise

    def prices(self) -> Arrays | None:
        """What was last saved of the dual, as far as it fits the live problem."""
        return usable_prices(self._saved, self.job.problem) if self._saved else None

    @property
    def problem(self) -> ProblemSpec:
        """The live problem, with the history that this run was given."""
        self.job.problem.history = self._history
        return self.job.problem

    def _open(self, changelogs: Changelogs) -> Changelogs:
        self._changelog = changelogs.continued(job_state.NAME)
        self._prices = changelogs.continued("prices")
        self._pulse = changelogs.continued("pulse")
        self._samples = changelogs.continued("sample")
        # The digests of every adjustment, and of every edit of a front, so none is applied again.
        self._adjustments = changelogs.continued("adjustments")
        self._refunds = RefundLog(changelogs)
        self.traces = TraceLog(changelogs)
        entries = changelogs.entries("adjustments")
        self._adjusted = {each for entry in entries for each in entry.tolist()}
        return changelogs

    def _commit(self, records: Iterable[Record], others: Iterable[Outgoing] = ()) -> None:
        self._writer.commit([*state_records(self._store.topics, records), *others])

    def reclaim(self) -> None:
        """Get a new writer, and drop what was not committed. Raises Superseded for an old run."""
        self._writer.close()
        # Look before fencing, so as not to disturb a successor.
        self._own(self._store.read())
        self._writer = self._store.fence(job_state.NAME)
        self.job = self._own(self._open(self._store.read()))
        self.revisions.advance(self.problem, self.job.revision, None)

    def _own(self, changelogs: Changelogs) -> JobState:
        job = JobState.read(changelogs)
        if job is None or job.run != self.job.run:
            raise Superseded(
                f"another run has taken over job {self._store.topics.job}, so this one stops"
            )
        return job

    def edit(self, records: Iterable[ConsumerRecord]) -> None:
        """Apply or reject these records of the control topic, and commit that."""
        job = self.job.draft()
        topics = self._store.topics
        names: set[str] = set()
        answers: list[Outgoing] = []
        adjusted: set[int] = set()
        for record in records:
            job.control_offset = record.offset + 1
            identity = _nameless(record)
            try:
                if (message := decode_edit(record.value)) is not None:
                    given = pop_id(message)
                    identity = given or identity
                    edit = Edit.parse("the edit", message | {"id": given})
                    names |= self._apply(job, identity, edit, record, adjusted)
            except Exception as error:
                cause = cause_of(error)
                log.warning("edit %s is rejected: %s", identity, cause)
                answers.append(acknowledgement(topics, identity, cause=cause))
                answers.append(rejection(topics, self._limit, Rejection(record, cause)))
        self._enact(job, names, answers, adjusted)

    def _apply(
        self, job: JobState, identity: str, edit: Edit, record: ConsumerRecord, adjusted: set[int]
    ) -> set[str]:
        """Apply an edit to a draft, unless its id is known. Give the resources that it changed."""
        # A front asks for the server's rule: an id is kept for good, and stands for one edit.
        strict = marks_of(record).retry_seconds is not None
        digests = edit_digests(identity, edit.checksum())
        same_id, same_edit = (each in self._adjusted or each in adjusted for each in digests)
        if strict and same_id and not same_edit:
            raise IdReused.of(edit)
        if same_id or identity in job.edit_ids:
            job.acknowledge_later(identity, [] if strict and same_edit else [_REPEATED])
            return set()
        sent = record.timestamp / 1000
        change = Change(job.problem, edit, self._moment(job, sent))
        edit.require_id_to_adjust()
        _refuse_reuse(edit.place, job, change.resources)
        after = change.applied(job.problem)
        simple = not change.settings and job.problem.can_put(change.resources.values())
        if not (simple and policy_class(after.policy).extends()):
            make_policy(after)  # which refuses what the policy cannot work with
        job.follow(after, change.resources.values(), identity, change.warnings)
        job.edit_ids = [*job.edit_ids, identity][-EDIT_IDS_KEPT:]
        if edit.adjusts or strict:
            adjusted.update(digests)
        log.info("edit %s: %s", identity, edit.to_log()[:_LOGGED_CHARACTERS])
        for warning in change.warnings:
            log.warning("edit %s: %s", identity, warning)
        return set(change.resources)

    def _moment(self, job: JobState, sent: float) -> Moment:
        learned = self._saved["learned"] if self._saved else {}
        return Moment(
            since=self._now(sent),
            dated=sent,
            past=float(learned.get("clock.past", [-math.inf])[0]),
            unconfirmed=lambda name: job.adjusted_at.get(name, -1) > self._followed,
        )

    def acknowledge(self, confirmation: Confirmation) -> None:
        """Answer the edits that every shard now follows."""
        self._followed = max(self._followed, confirmation.revision)
        if any(edit.revision <= confirmation.revision for edit in self.job.pending):
            job = self.job.draft()
            self._enact(job, *confirm(self._store.topics, job, confirmation))

    def _enact(
        self, job: JobState, names: set[str], answers: list[Outgoing], adjusted: Iterable[int] = ()
    ) -> None:
        """The dual is told whatever `job` says, so that changes only after the commit."""
        records = self._changelog.change(job.change(names), job.snapshot)
        records += self._refunds.records(self.job.problem, job.problem, names)
        if marks := list(adjusted):
            records += self._adjustments.change(
                np.array(marks), lambda: np.array([*self._adjusted, *marks])
            )
        self._commit(records, answers)
        job.committed()
        self.job = job
        self.revisions.advance(self.problem, job.revision, names)
        self._adjusted.update(marks)

    def save(
        self,
        now: float,
        learned: Arrays | None = None,
        running: bool = True,
        standing: Standing | None = None,
        sample: Sample | None = None,
    ) -> None:
        """Show that the run is alive, which also finds out if it is fenced, and keep the prices."""
        records = self._pulse.snapshot({"at": now, "running": running})
        if standing:
            records += self.traces.records(self.job.problem.names, standing, now)
        self._commit(records + self._keep(learned, sample))

    def _keep(self, learned: Arrays | None, changes: Sample | None) -> list[Record]:
        records = []
        if learned:
            self._saved = saved_prices(self.job.problem, learned)
            records += self._prices.snapshot(self._saved)
        if changes and changes.blocks:
            self.sample = self.sample.updated(changes)
            records += self._samples.change(changes.stored(), self.sample.stored)
        return records

    def close(self) -> None:
        """Drop the writer."""
        self._writer.close()


def edit_digests(identity: str, checksum: int) -> tuple[int, int]:
    """What is kept for good of an edit: the digest of its id, and that of its id and its keys."""
    return digest(identity), digest(f"{identity}\0{checksum}")


def saved_prices(problem: ProblemSpec, learned: Arrays) -> dict[str, Any]:
    """An entry of the changelog of prices."""
    return {"policy": problem.policy, "rows": problem.terms.size, "learned": learned}


def usable_prices(saved: Mapping[str, Any], problem: ProblemSpec) -> Arrays:
    """The part of a saved policy that still fits the problem: at least the clock."""
    same_policy = saved["policy"] == problem.policy
    same_rows = saved["rows"] == problem.terms.size
    return {
        key: value
        for key, value in saved["learned"].items()
        if key.startswith("clock.") or (same_policy and (same_rows or not key.startswith("rows.")))
    }


def _carried(job: JobState | None, filed: ProblemSpec, now: float) -> Refiled:
    if job is None:
        return Refiled(filed, [], [])
    place = "the job's problem"
    job.problem = restore_problem(place, job.live, now)
    refiled = carry_over(job.problem, restore_problem(place, job.filed), filed, now)
    _refuse_reuse(filed.place, job, refiled.problem.index)
    make_policy(refiled.problem)  # the file's policy may not suit the live edits
    return refiled


def _refuse_reuse(place: str, job: JobState, names: Mapping[str, object]) -> None:
    """The audit knows a resource only by its name."""
    for name in job.removed:
        if name in names:
            raise InputError(f"{place}: {name!r} has been removed; add one of another name")


def _nameless(record: ConsumerRecord) -> str:
    return f"offset-{record.offset}"


def _dealt(total: ShardState, writers: int, shards: int) -> list[ShardState]:
    """New states: shard 0 takes all that was counted, and each shard its own partitions."""
    partition_states = total.partition_states
    states = [total, *(ShardState(memory=total.memory) for _ in range(1, writers))]
    for shard, state in enumerate(states):
        state.partition_states = {
            at: partition_state
            for at, partition_state in partition_states.items()
            if at % shards == shard
        }
    return states
