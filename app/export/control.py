"""A Kafka job's problem and its applied edits, from its state and its control topic."""

import math
from collections import deque
from collections.abc import Iterator

import msgspec

from shadowprice.algos.model.edit import Edit
from shadowprice.algos.model.problem import ProblemSpec, restore_problem
from shadowprice.cluster.recovery.coordinator import EDIT_IDS_KEPT
from shadowprice.cluster.recovery.job_state import JobState
from shadowprice.durable.traffic import Changed, Filed
from shadowprice.stream.kafka.consumer import Reader
from shadowprice.stream.kafka.topics import Topics
from shadowprice.stream.messages.control import decode_edit, pop_id
from shadowprice.stream.messages.marks import marks_of


def changes_of(reader: Reader, topics: Topics, job: JobState) -> Iterator[Changed | Filed]:
    """The problem, and then the edits. The topic is read twice, so that they need no memory."""
    rejected = set(_rejected_offsets(reader, topics))
    edited: dict[str | None, bool] = {}  # whether an edit adds it, by resource or None for the job
    for _, edit in _applied(reader, topics, job, rejected):
        for keys in (part.keys for part in edit.parts):
            if keys.keys() - {"resource", "adjust", "time", "user"}:
                edited.setdefault(keys.get("resource"), bool(keys.get("add")))
    yield Filed.of(0.0, _first_problem(job, edited))
    for sent, edit in _applied(reader, topics, job, rejected):
        yield Changed.of(sent, sent, edit)


def _first_problem(job: JobState, edited: dict[str | None, bool]) -> ProblemSpec:
    """The last run's file, for what the edits change. For the rest, the live problem.

    That has the effect of edits which retention has deleted, or which came before a move.
    """
    filed = dict(job.filed["resources"])
    resources = filed.copy()
    for name, live in job.live["resources"]:
        if name not in edited or not (name in filed or edited[name]):
            resources[name] = live
    settings = (job.filed if None in edited else job.live)["settings"]
    stored = {"settings": settings, "resources": resources.items()}
    return restore_problem("the job's problem", stored, -math.inf)


def _rejected_offsets(reader: Reader, topics: Topics) -> Iterator[int]:
    for partition in reader.partitions(topics.rejected):
        for record in reader.scan(topics.rejected, partition, settled=True):
            try:
                value = msgspec.json.decode(record.value or b"")
                if value["topic"] == topics.control:
                    yield value["offset"]
            except (KeyError, TypeError, ValueError):
                continue  # The audit reports a record that is not the job's.


def _applied(
    reader: Reader, topics: Topics, job: JobState, rejected: set[int]
) -> Iterator[tuple[float, Edit]]:
    """Each with the time when it was sent. A repeat is told by the coordinator's rule."""
    latest: deque[str] = deque(maxlen=EDIT_IDS_KEPT)
    for_good = set()
    for record in reader.scan(topics.control, 0, end=job.control_offset):
        if record.offset in rejected or (message := decode_edit(record.value)) is None:
            continue
        identity = pop_id(message) or f"offset-{record.offset}"
        if identity in for_good or identity in latest:
            continue
        edit = Edit.parse("the edit", message)
        latest.append(identity)
        if edit.adjusts or marks_of(record).retry_seconds is not None:
            for_good.add(identity)
        yield record.timestamp / 1000, edit
