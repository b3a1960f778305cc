"""Live changes to a problem: set keys, add or remove a resource, or adjust its spend.

An edit sets the keys that it names, so repeating it is harmless. Only an adjustment adds up.
"""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from shadowprice.algos.base import validation
from shadowprice.algos.base.batch import UNKNOWN
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.model.adjustments import adjusted
from shadowprice.algos.model.periods import PERIODS, bounds
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.model.resource import CAPS, KEYS, Resource, parse_resource
from shadowprice.algos.model.span import bare_end_warnings, overlaid

P = TypeVar("P", bound=ProblemSpec)

JOB_KEYS = ("horizon", "end", "last_day", "pacing")
# What has been spent and held so far was counted by these.
FIXED_KEYS = ("decimals", "hold_seconds")
_LISTED = 3  # warnings


class Change:
    """What an edit, or a list of `edits`, would make of a problem. It is checked, but not made.

    `now` is the job's clock, if it has one. `sent` is the time of an adjustment that gives none,
    and stands in for the clock of a job that has `begun`.
    """

    def __init__(
        self, place: str, problem: ProblemSpec, edit: object, now: float, sent: float, begun: bool
    ) -> None:
        self._place = place
        self._problem = problem
        self._now = now
        self._sent = sent
        self._since = now if now > -math.inf or not begun else sent
        self.settings: dict[str, Any] = {}
        self.resources: dict[str, Resource] = {}
        self.adjusts = False
        self.only_adjusts = True
        edits = [(place, edit)]
        if isinstance(edit, Mapping) and "edits" in edit:
            listed = validation.table(place, edit, ["edits"])["edits"]
            if not isinstance(listed, list) or not listed:
                raise InputError(f"{place}: edits must be a list of at least one edit")
            edits = [(f"{place}, {_title(n, each)}", each) for n, each in enumerate(listed, 1)]
        for each in edits:
            self._take(*each)
        self.warnings = bare_end_warnings(edits) + uncounted(
            problem, self.resources.values(), self._since
        )

    def applied(self, problem: P) -> P:
        """A changed copy of the problem."""
        return problem.changed(self._place, self.settings, self.resources.values(), self._since)

    def _take(self, place: str, edit: object) -> None:
        known = ("resource", "add", "remove", "adjust", "time", *KEYS, *JOB_KEYS)
        keys = dict(validation.table(place, edit, known))
        problem = self._problem
        name = keys.pop("resource", None)
        add = validation.flag(place, "add", keys.pop("add", False))
        time = keys.pop("time", None) if "adjust" in keys else None
        if not validation.flag(place, "remove", keys.get("remove", False)):
            keys.pop("remove", None)
        if not keys:
            raise InputError(f"{place}: the edit changes nothing; name a key such as budget")
        for key, value in keys.items():
            if value is None:
                raise InputError(f"{place}: {key} needs a value")
        amount = keys.pop("adjust", None) if name is not None else None
        self.only_adjusts &= not keys
        if name is None:
            if not keys.keys() <= set(JOB_KEYS):
                raise InputError(
                    f"{place}: name a resource; the job has only {', '.join(JOB_KEYS)}"
                )
            self.settings = overlaid(self.settings, keys)
            return
        old = (self.resources.get(name) or problem.get(name)) if isinstance(name, str) else None
        if old is None and not add:
            error = validation.unknown(place, "resource", name, problem.names)
            raise InputError(f"{error}{' (a new resource needs `add`)' * ('budget' in keys)}")
        if old and keys == {"remove": True}:
            new = _removed(place, problem, old)
        elif "remove" in keys:
            raise InputError(f"{place}: remove goes with a resource's name and no other key")
        elif old:
            new = _edited(place, problem, old, keys)
        else:
            new = parse_resource(place, name, keys, problem.zone)
        if amount is not None:
            at = self._sent if time is None else time
            self.adjusts = True
            new = adjusted(place, new, amount, at, self._now, problem.zone)
        self.resources[new.name] = new


def apply_edit(place: str, problem: P, edit: object) -> P:
    """The problem after an edit, for a job that has not begun."""
    return Change(place, problem, edit, -math.inf, 0.0, begun=False).applied(problem)


def uncounted(problem: ProblemSpec, resources: Iterable[Resource], now: float) -> list[str]:
    """Warnings for the new caps of these resources that cannot count all their span's spend."""
    capped = [
        (key, new.name)
        for new in (resources if now > -math.inf else ())
        for key in CAPS
        if (old := problem.get(new.name)) and getattr(new, key) < math.inf == getattr(old, key)
    ]
    gaps = {"user_cap": "each user has used so far"}
    for period in PERIODS if capped else ():
        start, _ = bounds(period.window(now, problem.zone), problem.zone)
        if problem.counted_from.get(period.name, now) >= start:
            gaps[period.key] = f"this {period.name} has spent so far"
    texts = [
        f"the new {x} of {name!r} cannot count what {gaps[x]}" for x, name in capped if x in gaps
    ]
    more = [f"the same goes for {len(texts) - _LISTED:,} more"] * (len(texts) > _LISTED)
    return texts[:_LISTED] + more


def carry_over(
    live: ProblemSpec, before: ProblemSpec, after: ProblemSpec, now: float = -math.inf
) -> ProblemSpec:
    """The live problem, changed as its file changed from `before` to `after`.

    Live edits outlast a restart unless the file changes the same key, and removals always do.
    The history is the file's.
    """
    place = after.place
    for name in before.names:
        if name not in after.index and (kept := live.get(name)) and not kept.removed:
            raise InputError(
                f"{place}: the job has resource {name!r} and this file does not; keep it, "
                f"with paused = true, or first remove it with `shadowprice set {name} --remove`"
            )
    settings = _difference(before.settings, after.stored()["settings"])
    if "timezone" in settings:
        raise InputError(
            f"{place}: the job counts days in {before.zone} and this file says {after.zone}; "
            "keep the timezone, or start another job"
        )
    resources = []
    for new in after.resources:
        old = live.get(new.name)
        was = before.get(new.name)
        if old is None:
            resources += [new] * (was is None)
        elif new != (was or old) and not old.removed:
            keys = _difference((was or old).settings(), new.settings())
            if was and old.pacing and not was.pacing and was.asap == new.asap:
                keys.pop("pacing", None)  # the file only spells out what it meant before
            resources.append(_edited(f"{place}, resource {new.name!r}", live, old, keys))
    problem = live.changed(place, settings, resources, now)
    # A job keeps its resources' positions, whatever the file's order.
    positions = np.array([problem.index.get(name, UNKNOWN) for name in after.names], np.int32)
    problem.history = after.history and dataclasses.replace(
        after.history, batch=after.history.batch.renumbered(positions)
    )
    return problem


def _title(number: int, edit: object) -> str:
    name = edit.get("resource") if isinstance(edit, Mapping) else None
    return f"number {number}" if name is None else f"resource {name!r}"


def _difference(before: Mapping[str, Any], after: Mapping[str, Any]) -> dict[str, Any]:
    return {key: after.get(key) for key in {**before, **after} if before.get(key) != after.get(key)}


def _edited(place: str, problem: ProblemSpec, old: Resource, keys: Mapping[str, Any]) -> Resource:
    if old.removed:
        raise InputError(f"{place}: {old.name!r} has been removed; add one of another name")
    if keys.get("user_cap") == math.inf:
        keys = {"user_cap_seconds": None, **keys}
    new = parse_resource(place, old.name, overlaid(old.settings(), keys), problem.zone)
    counting = max(old.user_cap, new.user_cap) < math.inf
    for key in (*FIXED_KEYS, *["user_cap_seconds"] * counting):
        if getattr(new, key) != getattr(old, key):
            raise InputError(
                f"{place}: {key} is {getattr(old, key):g} and cannot become {getattr(new, key):g}; "
                "keep it, or add another resource"
            )
    epoch = old.user_cap_epoch + (old.user_cap < math.inf == new.user_cap)
    return dataclasses.replace(new, adjustments=old.adjustments, user_cap_epoch=epoch)


def _removed(place: str, problem: ProblemSpec, old: Resource) -> Resource:
    terms = problem.terms
    if problem.index.get(old.name) in terms.row_resource[terms.row_start[problem.floors] :]:
        raise InputError(
            f"{place}: an objective or a constraint covers {old.name!r}; pause it instead"
        )
    return dataclasses.replace(
        old, removed=True, paused=True, floor=0.0, penalty=None, quadratic_penalty=None
    )
