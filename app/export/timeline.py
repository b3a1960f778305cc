"""The problem as it stood when the span began, and the edits that take it on from there."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from shadowprice.algos.base import validation
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.model.adjustments import adjustment_ticks
from shadowprice.algos.model.edit import Edit
from shadowprice.algos.model.edits import JOB_KEYS, Change, Moment
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.model.resource import KEYS, Resource
from shadowprice.durable.traffic import Changed, Filed
from shadowprice.export.events_file import EventsFile
from shadowprice.export.stage import Stage
from shadowprice.export.statement import Amounts, Statement
from shadowprice.stream.tables.dialect import Warnings

Parts = list[dict[str, Any]]
_ADJUSTMENT_KEYS = ("adjust", "time", "user")


class Timeline:
    """Each edit is tried as a replay would apply it, so that the export is sure to be accepted."""

    def __init__(
        self,
        statement: Statement,
        events: EventsFile,
        resources: dict[str, Resource],
        warnings: Warnings,
    ) -> None:
        """It adds each resource that it meets to `resources`."""
        self._statement = statement
        self._events = events
        self._resources = resources
        self._warnings = warnings
        self._problem: ProblemSpec
        self._first: ProblemSpec | None = None
        self.removed: set[str] = set()  # at any time, though a name may have been used again

    def follow(self, stage: Stage) -> tuple[ProblemSpec, set[str]]:
        """Go through the changes. Give the first problem, and every name that a replay knows."""
        span = stage.span
        for time, change in stage.changes():
            has_begun = time > span.start
            if has_begun and self._first is None:
                self._first = self._problem.copy()
            if isinstance(change, Filed):
                problem = change.problem()
                self._meet(list(problem.resources))
                if not has_begun:
                    self._problem = _without_removed(problem)
                elif time < span.end:
                    self._edit(time, list(_differences(self._problem, problem)))
                continue
            self._meet_added(change)
            self.removed.update(part["resource"] for part in change.parts() if part.get("remove"))
            if time < span.end:
                self._edit(time, [keys for part in change.parts() if (keys := _settings(part))])
            self._adjust(time, change, in_events=time < span.end)
        return self._first or self._problem, set(self._problem.names)

    def _meet(self, resources: list[Resource]) -> None:
        for resource in resources:
            self._resources.setdefault(resource.name, resource)

    def _meet_added(self, change: Changed) -> None:
        """Even one that comes after the span is in the books."""
        for part in change.parts():
            if part.get("add") and part["resource"] not in self._resources:
                edit = Edit.parse("an edit", _settings(part))
                self._meet(list(Change(self._problem, edit, Moment()).resources.values()))

    def _edit(self, time: float, parts: Parts) -> None:
        if not parts:
            return
        problem = self._problem
        try:
            change = Change(problem, Edit.parse("an edit", {"edits": parts}), Moment())
            if change.settings or not problem.can_put(change.resources.values()):
                self._problem = change.applied(problem)
            else:
                for resource in change.resources.values():
                    problem.put(resource)
        except InputError as error:
            self._warnings.add(f"left out, since a replay would refuse it: {error}")
            return
        if self._first is not None:
            self._events.add_edits(time, parts)
        elif change.removed:
            self._problem = _without_removed(self._problem)

    def _adjust(self, time: float, change: Changed, in_events: bool) -> None:
        """It counts in the day of its own date, and is replayed when it was made."""
        for part in change.parts():
            if "adjust" not in part or not (resource := self._resources.get(part["resource"])):
                continue
            given = change.dated if part.get("time") is None else part["time"]
            dated = validation.moment("an adjustment", "time", given, self._problem.zone)
            ticks = adjustment_ticks("an adjustment", resource, part["adjust"])
            self._statement.add(dated, resource.name, Amounts(adjustments=ticks))
            keys = {"resource": resource.name, "adjust": part["adjust"], "time": dated}
            if part.get("user") is not None:
                keys["user"] = part["user"]
            known = self._problem.get(resource.name)
            if in_events and known and not known.removed:
                self._events.add_adjustments(time, [keys])


def _settings(part: Mapping[str, Any]) -> dict[str, Any]:
    """A part without its adjustment, or nothing if that is all that it was."""
    keys = {key: value for key, value in part.items() if key not in _ADJUSTMENT_KEYS}
    return keys if keys.keys() - {"resource", "add"} else {}


def _without_removed(problem: ProblemSpec) -> ProblemSpec:
    removed = [name for name, at in problem.index.items() if problem.resources[at].removed]
    has_vacant = len(problem.index) < len(problem.names)
    return problem.without(removed)[0] if removed or has_vacant else problem


def _differences(old: ProblemSpec, new: ProblemSpec) -> Iterator[dict[str, Any]]:
    """The edits that stand for a changed problem file."""
    settings = {key: new.settings[key] for key in JOB_KEYS if key in new.settings}
    if changed := {key: x for key, x in settings.items() if old.settings.get(key) != x}:
        yield changed
    for resource in new.resources:
        before = old.get(resource.name)
        if before is None and not resource.removed:
            yield {"resource": resource.name, "add": True, **resource.settings()}
        elif before and not resource.removed and (keys := _changed_keys(before, resource)):
            yield {"resource": resource.name, **keys}


def _changed_keys(old: Resource, new: Resource) -> dict[str, Any]:
    """No edit can take back a start or a penalty."""
    values = {key: getattr(new, key) for key in KEYS if key != "last_day"}
    changed = {key: value for key, value in values.items() if value != getattr(old, key)}
    return {key: value for key, value in changed.items() if value not in (None, -math.inf)}
