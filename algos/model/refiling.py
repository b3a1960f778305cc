"""A job that starts again with a changed problem file.

Only the keys that the file has changed are applied, as an edit would be. So live edits outlast a
restart unless the file changes the same key, and removals always do. The history is the file's.
"""

import logging
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from shadowprice.algos.base.batch import UNKNOWN
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.model.edits import edited, uncounted
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.model.resource import Resource

log = logging.getLogger(__name__)

_LISTED = 10


class Refiled(NamedTuple):
    """The live problem under the new file, and what there is to say about that."""

    problem: ProblemSpec
    changes: list[str]
    warnings: list[str]

    def say(self, place: str) -> None:
        """Log it, once the job has taken it up."""
        if self.changes:
            log.warning("%s: the file has changed the job: %s", place, _listed(self.changes, "; "))
        for warning in self.warnings:
            log.warning("%s: %s", place, warning)


def carry_over(
    live: ProblemSpec, before: ProblemSpec, after: ProblemSpec, now: float = -math.inf
) -> Refiled:
    """The live problem, changed as its file changed from `before` to `after`."""
    place = after.place
    _refuse_losses(live, before, after)
    settings = _difference(before.settings, after.stored_settings())
    resources = []
    for new in after.resources:
        old = live.get(new.name)
        was = before.get(new.name)
        if old is None and was is None:
            resources.append(new)
        elif old and not old.removed and new != was and (keys := _refiled_keys(old, was, new)):
            resources.append(edited(f"{place}, resource {new.name!r}", live, old, keys))
    problem = live.changed(place, settings, resources, now)
    # A job keeps its resources' positions, whatever the file's order.
    positions = np.array([problem.index.get(name, UNKNOWN) for name in after.names], np.int32)
    problem.history = after.history and after.history.renumbered(positions)
    warnings = uncounted(live, resources, now) + named_in_vain(problem, after)
    return Refiled(problem, _changes(live, problem, resources), warnings)


def named_in_vain(live: ProblemSpec, filed: ProblemSpec) -> list[str]:
    """A warning if a file names resources that an edit has removed."""
    kept = {resource.name for resource in live.resources if not resource.removed}
    removed = [repr(name) for name in filed.names if name not in kept]
    if not removed:
        return []
    return [f"it names {_listed(removed)}, which an edit has removed and a file cannot bring back"]


def _refuse_losses(live: ProblemSpec, before: ProblemSpec, after: ProblemSpec) -> None:
    """Refuse a file under which spend that has been counted would lose its meaning."""
    for name in before.names:
        kept = live.get(name)
        if name not in after.index and kept and not kept.removed:
            raise InputError(
                f"{after.place}: the job has resource {name!r} and this file does not; keep it, "
                f"with paused = true, or first remove it with `shadowprice set {name} --remove`"
            )
    if before.settings.get("timezone") != after.settings.get("timezone"):
        raise InputError(
            f"{after.place}: the job counts days in {before.zone} and this file says {after.zone}; "
            "keep the timezone, or start another job"
        )


def _refiled_keys(old: Resource, was: Resource | None, new: Resource) -> dict[str, Any]:
    """What a file changes of a live resource, which the last file described as `was`."""
    if was is None:
        return new.named_settings()
    keys = _difference(was.settings(), new.settings())
    if old.pacing and not was.pacing and was.asap == new.asap:
        keys.pop("pacing", None)  # the file only spells out what it meant before
    return keys


def _changes(old: ProblemSpec, new: ProblemSpec, resources: list[Resource]) -> list[str]:
    changed = _difference(old.stored_settings(), new.stored_settings())
    texts = [_change("the job's", key, value) for key, value in changed.items()]
    for resource in resources:
        if (was := old.get(resource.name)) is None:
            texts.append(f"{resource.name!r} is added")
            continue
        changed = _difference(was.settings(), resource.settings())
        texts += [_change(f"{resource.name!r}:", key, value) for key, value in changed.items()]
    return texts


def _change(owner: str, key: str, value: object) -> str:
    return f"{owner} {key} is now {'its default' if value is None else value!s:.80}"


def _listed(texts: list[str], separator: str = ", ") -> str:
    listed = separator.join(texts[:_LISTED])
    return f"{listed}, and {len(texts) - _LISTED:,} more" if len(texts) > _LISTED else listed


def _difference(before: Mapping[str, Any], after: Mapping[str, Any]) -> dict[str, Any]:
    return {key: after.get(key) for key in {**before, **after} if before.get(key) != after.get(key)}
