"""The job's own changelog: which run owns it, its problem as filed and as edited, and the edits."""

import copy
import dataclasses
import functools
from collections import ChainMap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from shadowprice.algos.base.errors import Failure
from shadowprice.algos.base.shared_list import SharedList
from shadowprice.algos.model.periods import DAY, period_of
from shadowprice.algos.model.problem import ProblemSpec, restore_problem
from shadowprice.algos.model.resource import CAPS, Resource
from shadowprice.stream.kafka.changelog import Changelogs
from shadowprice.stream.kafka.topics import Topics

NAME = "job"
_FORMER_CAPS_KEPT = 64
_BY_RESOURCE = ("charged_at_edit", "former_caps", "user_cap_since", "adjusted_at")


class PendingEdit(NamedTuple):
    """What the shards have yet to confirm: one resource of an edit, or after those its id."""

    id: str | None
    revision: int
    resource: str | None
    former_caps: dict[str, float]  # those that the edit changed, as they were before
    warnings: list[str]

    @classmethod
    def restored(cls, stored: Sequence[Any]) -> "PendingEdit":
        """From its stored fields. Version 1 had only a daily cap, and no warnings."""
        if len(stored) == len(cls._fields):
            return cls(*stored)
        identity, revision, resource, cap = stored
        return cls(identity, revision, resource, {} if cap is None else {DAY.key: cap}, [])


@dataclasses.dataclass
class JobState:
    """A change holds the small fields whole, and of the problem only what an edit touched."""

    filed: dict[str, Any]  # the problem as the last run was given it
    live: dict[str, Any]
    run: int = 0
    shards: int = 0
    writers: int = 0  # the most shards that any run has had, or has been about to have
    revision: int = 0
    control_offset: int = 0
    edit_ids: list[str] = dataclasses.field(default_factory=list)  # the latest applied
    pending: list[PendingEdit] = dataclasses.field(default_factory=list)
    # For the audit. By resource: what it had been charged when its last edit was confirmed, each
    # cap that it no longer has, after the last window in which it had it, the revision since
    # which its user cap has not been higher, and that of its last adjustment.
    charged_at_edit: dict[str, int] = dataclasses.field(default_factory=dict)
    former_caps: dict[str, list[list[Any]]] = dataclasses.field(default_factory=dict)
    user_cap_since: dict[str, int] = dataclasses.field(default_factory=dict)
    adjusted_at: dict[str, int] = dataclasses.field(default_factory=dict)
    removed: list[str] = dataclasses.field(default_factory=list)  # and gone from the problem

    @classmethod
    def read(cls, changelogs: Changelogs) -> "JobState | None":
        """The state as of the last commit, or None for a job that has never run."""
        entries = changelogs.entries(NAME)
        if not entries:
            return None
        job = cls(**entries[0])
        resources = dict(job.live["resources"])
        for change in entries[1:]:
            resources.update(change.pop("resources"))
            job.live["settings"] = change.pop("settings")
            if "counted_from" in change:
                job.live["counted_from"] = change.pop("counted_from")
            for field in _BY_RESOURCE:
                getattr(job, field).update(change.pop(field, {}))
            job = dataclasses.replace(job, **change)
        job.live["resources"] = list(resources.items())
        job.pending = [PendingEdit.restored(each) for each in job.pending]
        return job

    @classmethod
    def require(cls, changelogs: Changelogs, topics: Topics) -> "JobState":
        """The state of a job that must have run."""
        job = cls.read(changelogs)
        if job is None:
            raise Failure(f"job {topics.job} has never run: {topics.state} is empty")
        return job

    @functools.cached_property
    def problem(self) -> ProblemSpec:
        """The live problem, without its history."""
        return restore_problem("the job's problem", self.live)

    def follow(
        self,
        problem: ProblemSpec,
        changed: Iterable[Resource],
        identity: str | None = None,
        warnings: Sequence[str] = (),
    ) -> None:
        """Make this the live problem, as a new revision that the shards have yet to confirm."""
        before = self.problem
        self.problem = problem
        changed = list(changed)
        self.live = self._stored(before, problem, changed)
        self.revision += 1
        for new in changed:
            old = before.get(new.name) or new
            caps = {
                key: getattr(old, key) for key in CAPS if getattr(old, key) != getattr(new, key)
            }
            if caps.pop("user_cap", 0) > new.user_cap or old.user_cap_epoch != new.user_cap_epoch:
                self.user_cap_since[new.name] = self.revision
            if new.adjustments != old.adjustments:
                self.adjusted_at[new.name] = self.revision
            self.pending.append(PendingEdit(None, self.revision, new.name, caps, []))
        if identity is not None:
            self.acknowledge_later(identity, warnings)

    def _stored(
        self, before: ProblemSpec, problem: ProblemSpec, changed: list[Resource]
    ) -> dict[str, Any]:
        """The problem's `stored`, in which only what has changed is worked out again."""
        listed = SharedList(self.live["resources"])
        added = sum(each.name not in before.index for each in changed)
        if not changed or len(listed) + added != len(problem.resources):
            return problem.stored()
        for each in sorted(changed, key=lambda each: problem.index[each.name]):
            listed.put(problem.index[each.name], [each.name, each.stored()])
        settings = problem.stored_settings()
        return {"settings": settings, "resources": listed, "counted_from": problem.counted_from}

    def acknowledge_later(self, identity: str, warnings: Sequence[str]) -> None:
        """Have an edit answered once every shard follows the live problem."""
        self.pending.append(PendingEdit(identity, self.revision, None, {}, list(warnings)))

    def drop(self, names: list[str], problem: ProblemSpec) -> None:
        """Forget all but the names of these resources, which the problem no longer has."""
        self.follow(problem, ())
        self.removed = [*self.removed, *names]
        for field in _BY_RESOURCE:
            kept = getattr(self, field).items()
            setattr(self, field, {name: x for name, x in kept if name in problem.index})

    def draft(self) -> "JobState":
        """A copy to change. It writes to nothing of this one's until it is `committed`."""
        draft = copy.copy(self)
        draft.pending = self.pending.copy()
        for field in _BY_RESOURCE:
            setattr(draft, field, ChainMap({}, getattr(self, field)))
        return draft

    def committed(self) -> None:
        """This draft takes the place of the state that it was made from."""
        for field in _BY_RESOURCE:
            changes, values = getattr(self, field).maps
            values.update(changes)
            setattr(self, field, values)

    def retire_cap(self, name: str, last_window: int, cap: float) -> None:
        """Remember a cap. The oldest of a period are merged, into the higher of them."""
        former = self.former_caps.get(name, [])
        period = period_of(last_window)
        caps = [*(each for each in former if period_of(each[0]) == period), [last_window, cap]]
        if len(caps) > _FORMER_CAPS_KEPT:
            caps[:2] = [[max(pair) for pair in zip(*caps[:2], strict=True)]]
        self.former_caps[name] = [each for each in former if period_of(each[0]) != period] + caps

    def snapshot(self) -> dict[str, Any]:
        """Everything."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        by_resource = {field: dict(getattr(self, field)) for field in _BY_RESOURCE}
        live = self.live | {"resources": list(self.live["resources"])}
        return fields | by_resource | {"live": live}

    def change(self, names: set[str]) -> dict[str, Any]:
        """What edits and their confirmations can alter, for these resources."""
        positions = sorted(self.problem.index[name] for name in names)
        change = {
            "revision": self.revision,
            "control_offset": self.control_offset,
            "edit_ids": self.edit_ids,
            "pending": self.pending,
            "settings": self.live["settings"],
            "resources": [self.live["resources"][at] for at in positions],
            "counted_from": self.live["counted_from"],
        }
        for field in _BY_RESOURCE:
            values = getattr(self, field)
            change[field] = {name: values[name] for name in names if name in values}
        return change
