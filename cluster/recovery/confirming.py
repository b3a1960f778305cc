"""Once every shard follows an edit: note what the audit will need, and acknowledge it."""

import math

from shadowprice.algos.model.adjustments import overdrawn, reported
from shadowprice.algos.model.periods import LIFETIME, PERIODS, Period, period_of
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.cluster.recovery.job_state import JobState
from shadowprice.cluster.sharding.dual import Confirmation
from shadowprice.stream.kafka.topics import Outgoing, Topics
from shadowprice.stream.messages.control import acknowledgement


def confirm(
    topics: Topics, job: JobState, confirmation: Confirmation
) -> tuple[set[str], list[Outgoing]]:
    """Retire the confirmed edits of a job. Give their resources, and their acknowledgements."""
    names = set()
    answers = []
    notes = []
    done = [edit for edit in job.pending if edit[1] <= confirmation.revision]
    job.pending = job.pending[len(done) :]
    for identity, revision, name, caps, warnings in done:
        if name is not None:
            names.add(name)
            resource = job.problem.resources[at := job.problem.index[name]]
            job.charged_at_edit[name] = charged = int(confirmation.charged[at])
            if job.adjusted_at.get(name) == revision:
                added, refunded = reported(resource, LIFETIME)
                notes += overdrawn(resource, charged - confirmation.released[at] + added - refunded)
            for period in (period for period in PERIODS if period.key in caps):
                job.retire_cap(name, _latest(period, confirmation, job.problem), caps[period.key])
        if identity is not None:
            answers.append(acknowledgement(topics, identity, revision, "", warnings + notes))
            notes = []
    return names, answers


def _latest(period: Period, confirmation: Confirmation, problem: ProblemSpec) -> int:
    """The last window of a period that any shard has reached."""
    keys = [key for key in confirmation.windows if key != LIFETIME and period_of(key) == period]
    if math.isfinite(confirmation.now):
        keys.append(period.window(confirmation.now, problem.zone))
    return max(keys, default=period.earliest)
