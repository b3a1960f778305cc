"""Begin a new Kafka job where a stopped server's folder ends, in one transaction."""

import contextlib
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from shadowprice.algos.base.errors import Failure, InputError
from shadowprice.algos.core.holds import Holds
from shadowprice.algos.core.ledger import LEASE
from shadowprice.algos.runtime.local_processor import LocalProcessor
from shadowprice.cluster.recovery import job_state, trace_log
from shadowprice.cluster.recovery.coordinator import edit_digests, saved_prices
from shadowprice.cluster.recovery.job_state import JobState
from shadowprice.cluster.recovery.shard_state import (
    PartitionState,
    ShardState,
    Store,
    shard_name,
    state_records,
)
from shadowprice.durable import moved
from shadowprice.durable.folder import Folder
from shadowprice.durable.restore import restored
from shadowprice.job import opening
from shadowprice.stream.kafka.adapters.kafka_python_keys import partition_of
from shadowprice.stream.kafka.changelog import Changelogs


class Moved(NamedTuple):
    """What went into the job, and what could not."""

    requests: int
    spend: dict[str, float]
    held: dict[str, float]
    not_carried: list[str]


def move(folder: Folder, store: Store, firsts: Mapping[int, int]) -> Moved:
    """The job's partitions begin at the offsets in `firsts`. No server can use the folder again."""
    filed = folder.note("filed")
    if filed is None:
        raise InputError(f"{folder.path} holds no allocator")
    state, _ = restored(folder, retry_seconds=0)
    processor = state.processor
    processor.drop_vacant()
    entries = _entries(processor, filed["problem"], firsts)
    entries[trace_log.NAME] = state.trace.stored()
    # A job that is running must not be disturbed, and one that starts meanwhile must be noticed.
    _require_new(store.read(), store, folder.path)
    with contextlib.closing(store.fence(job_state.NAME)) as writer:
        changelogs = store.read()
        _require_new(changelogs, store, folder.path)
        records = []
        for name, entry in entries.items():
            records += changelogs.continued(name).snapshot(entry)
        # Before the commit, whose outcome may stay unknown: the budgets must never be in both.
        moved.mark(folder.path, store.topics.job)
        writer.commit(state_records(store.topics, records))
    held = {name: amount for name, amount in processor.held.items() if amount}
    return Moved(processor.requests, processor.spend, held, _not_carried(processor, folder))


def _require_new(changelogs: Changelogs, store: Store, path: Path) -> None:
    job = store.topics.job
    if JobState.read(changelogs) is None:
        return
    if moved.destination(path) == job:
        raise Failure(f"{path} has been moved to job {job} already")
    raise InputError(f"job {job} exists already; a folder can only be moved into a new job")


def _entries(
    processor: LocalProcessor, filed: dict[str, Any], firsts: Mapping[int, int]
) -> dict[str, object]:
    """The first snapshot of each changelog."""
    captured = processor.capture()
    problem = processor.problem
    view = processor.view(math.nan)
    job = JobState(filed, problem.stored(), shards=1, writers=1, revision=view.revision)
    shard = ShardState(
        memory=captured["memory"],
        reward=view.reward,
        counters=view.counters,
        partition_states=_partition_states(captured, processor.holds, firsts),
        books={key: counts[:, :LEASE] for key, counts in captured["books"].items()},
    )
    marks = [
        mark
        for receipt in processor.receipts.values()
        for mark in edit_digests(receipt.id, receipt.checksum)
    ]
    return {
        job_state.NAME: job.snapshot(),
        shard_name(0): shard.entry(),
        "prices": saved_prices(problem, captured["learned"]),
        "sample": captured["sample"],
        "adjustments": np.array(marks, np.int64),
        opening.NAME: opening.Opening.of(problem, shard)._asdict(),
    }


def _partition_states(
    captured: Mapping[str, Any], holds: Holds, firsts: Mapping[int, int]
) -> dict[int, PartitionState]:
    """A hold goes to the partition of its id. Users' counts have no names, so each gets all."""
    rows = holds.rows()
    homes = np.array([partition_of(request, len(firsts)) for request in rows.ids.encoded()])
    states = {}
    for partition, first in firsts.items():
        state = states[partition] = PartitionState(first, start=first)
        state.holds.add(rows.take(np.flatnonzero(homes == partition)))
        state.holds.unbilled.amounts.update({} if partition else holds.unbilled.amounts)
        state.users.load(captured["users"])
        state.timekeeper.load(captured["clock"])
    return states


def _not_carried(processor: LocalProcessor, folder: Folder) -> list[str]:
    problem = processor.problem
    held = processor.held
    notes = ["the answers kept for retries: a request that is sent again is decided again"]
    if problem.history is not None:
        notes.append("the history: `run` reads it again, from its --problem")
    if folder.has_recording():
        notes.append("the recording: `export --state` still reads it from the folder")
    if any(held[each.name] and each.user_cap < math.inf for each in problem.resources):
        notes.append(
            "which user an open hold belongs to: what it releases goes back to the budget, "
            "but may not go back to the user's cap"
        )
    return notes
