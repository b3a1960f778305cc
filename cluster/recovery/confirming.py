"""Once every shard follows an edit: note what the audit will need, and acknowledge it."""

import math

from shadowprice.algos.model.adjustments import overdrawn, reported
from shadowprice.algos.model.periods import LIFETIME, PERIODS, Period, period_of
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.cluster.recovery.job_state import JobState, PendingEdit
from shadowprice.cluster.sharding.dual import Confirmation
from shadowprice.stream.kafka.topics import Outgoing, Topics
from shadowprice.stream.messages.control import acknowledgement


def confirm(
    topics: Topics, job: JobState, confirmation: Confirmation
) -> tuple[set[str], list[Outgoing]]:
    """Retire the confirmed edits of a job. Give their resources, and their acknowledgements."""
    names = set()
    answers = []
    notes: list[str] = []
    done = [edit for edit in job.pending if edit.revision <= confirmation.revision]
    job.pending = job.pending[len(done) :]
    for edit in done:
        if edit.resource is not None:
            names.add(edit.resource)
            notes += _retire(job, edit.resource, edit, confirmation)
        if edit.id is not None:
            answers.append(
                acknowledgement(topics, edit.id, edit.revision, "", edit.warnings + notes)
            )
            notes = []
    return names, answers


def _retire(job: JobState, name: str, edit: PendingEdit, confirmation: Confirmation) -> list[str]:
    """Note how a resource stood when its edit was confirmed. Give the warnings that this shows."""
    at = job.problem.index[name]
    resource = job.problem.resources[at]
    charged = job.charged_at_edit[name] = int(confirmation.charged[at])
    for period in PERIODS:
        if period.key in edit.former_caps:
            last_window = _latest(period, confirmation, job.problem)
            job.retire_cap(name, last_window, edit.former_caps[period.key])
    if job.adjusted_at.get(name) != edit.revision:
        return []
    added, refunded = reported(resource, LIFETIME)
    spend = charged - int(confirmation.released[at]) + added - refunded
    return overdrawn(name, resource.amount(spend))


def _latest(period: Period, confirmation: Confirmation, problem: ProblemSpec) -> int:
    """The last window of a period that any shard has reached."""
    keys = [key for key in confirmation.windows if key != LIFETIME and period_of(key) == period]
    if math.isfinite(confirmation.now):
        keys.append(period.window(confirmation.now, problem.zone))
    return max(keys, default=period.earliest)
