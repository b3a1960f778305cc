"""Live changes to a problem: set keys, add or remove a resource, or adjust its spend.

An edit sets the keys that it names, so repeating it is harmless. Only an adjustment adds up.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

from shadowprice.algos.base import validation
from shadowprice.algos.base.digest import digest
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.model.adjustments import adjusted, adjustment_ticks, user_adjusted
from shadowprice.algos.model.edit import Edit
from shadowprice.algos.model.periods import PERIODS, bounds
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.model.resource import CAPS, KEYS, Resource, parse_resource
from shadowprice.algos.model.span import bare_end_warnings, overlaid, require_sound_times

P = TypeVar("P", bound=ProblemSpec)

JOB_KEYS = ("horizon", "start", "end", "last_day", "pacing", "clock")
# What has been spent and held so far was counted by these.
FIXED_KEYS = ("decimals", "hold_seconds")
_ADJUSTMENT_KEYS = ("adjust", "time", "user")
_KNOWN_KEYS = ("resource", "add", "remove", *_ADJUSTMENT_KEYS, *KEYS, *JOB_KEYS)
_LISTED = 3  # warnings


class Moment(NamedTuple):
    """When an edit is made. The default is for a job that has not begun."""

    since: float = -math.inf  # a new cap counts from here, unless it has decided nothing yet
    dated: float = 0.0  # the time of an adjustment that gives none
    past: float = -math.inf  # the clock by which old windows are forgotten
    # Whether a stream may yet need a resource's last adjustments.
    unconfirmed: Callable[[str], bool] = lambda name: False


class Change:
    """What an edit would make of a problem. It is checked, but not made."""

    def __init__(self, problem: ProblemSpec, edit: Edit, moment: Moment) -> None:
        self._place = edit.place
        self._problem = problem
        self._moment = moment
        self.settings: dict[str, Any] = {}
        self.resources: dict[str, Resource] = {}
        self.adjusted: dict[str, None] = {}  # the resources whose spend it adds to, in order
        self.only_adjusts = True
        self.warnings = bare_end_warnings(edit.parts)
        for part in edit.parts:
            if not edit.stored:
                require_sound_times(part.place, part.keys)
            self._take(part.place, part.keys)
        self.warnings += uncounted(problem, self.resources.values(), moment.since)

    @property
    def removed(self) -> list[str]:
        """The resources that it removes."""
        return [name for name, resource in self.resources.items() if resource.removed]

    def applied(self, problem: P) -> P:
        """A changed copy of the problem."""
        resources = self.resources.values()
        return problem.changed(self._place, self.settings, resources, self._moment.since)

    def _take(self, place: str, given: Mapping[str, Any]) -> None:
        keys = dict(validation.table(place, given, _KNOWN_KEYS))
        name = keys.pop("resource", None)
        add = validation.flag(place, "add", keys.pop("add", False))
        time = keys.pop("time", None) if "adjust" in keys else None
        user = keys.pop("user", None) if "adjust" in keys else None
        if not validation.flag(place, "remove", keys.get("remove", False)):
            keys.pop("remove", None)
        _require_values(place, keys)
        if name is None:
            self._take_for_job(place, keys)
            return
        amount = keys.pop("adjust", None)
        self.only_adjusts &= not keys
        new = self._resource(place, name, keys, add)
        if amount is not None:
            new = self._adjusted(place, new, amount, time, user)
        self.resources[new.name] = new

    def _adjusted(
        self, place: str, resource: Resource, amount: object, time: object, user: object
    ) -> Resource:
        moment = self._moment
        zone = self._problem.zone
        ticks = adjustment_ticks(place, resource, amount)
        at = validation.moment(place, "time", moment.dated if time is None else time, zone)
        if resource.name not in self.adjusted and not moment.unconfirmed(resource.name):
            resource = dataclasses.replace(resource, user_adjustments=())
        self.adjusted[resource.name] = None
        resource = adjusted(resource, ticks, at, moment.past, self._problem)
        if user is None:
            return resource
        if user == "" or not isinstance(user, str | int) or isinstance(user, bool):
            raise InputError(f"{place}: user must be text or a whole number")
        if resource.user_cap == math.inf:
            self.warnings.append(f"{resource.name!r} has no user_cap, so `user` is ignored")
            return resource
        return user_adjusted(resource, digest(user), ticks, at)

    def _take_for_job(self, place: str, keys: Mapping[str, Any]) -> None:
        if not keys.keys() <= set(JOB_KEYS):
            raise InputError(f"{place}: name a resource; the job has only {', '.join(JOB_KEYS)}")
        self.only_adjusts = False
        self.settings = overlaid(self.settings, keys)

    def _resource(self, place: str, name: object, keys: Mapping[str, Any], add: bool) -> Resource:
        """The resource as these keys leave it."""
        problem = self._problem
        old = (self.resources.get(name) or problem.get(name)) if isinstance(name, str) else None
        if old is None and not add:
            error = validation.unknown(place, "resource", name, problem.index)
            if "budget" in keys:
                raise InputError(f"{error} (a new resource needs `add`)")
            raise error
        if old and keys == {"remove": True}:
            return _removed(place, problem, old)
        if "remove" in keys:
            raise InputError(f"{place}: remove goes with a resource's name and no other key")
        if old:
            return edited(place, problem, old, keys)
        return parse_resource(place, name, keys, problem.zone)


def apply_edit(place: str, problem: P, message: object) -> P:
    """The problem after an edit, for a job that has not begun."""
    return Change(problem, Edit.parse(place, message), Moment()).applied(problem)


def uncounted(problem: ProblemSpec, resources: Iterable[Resource], now: float) -> list[str]:
    """Warnings for the new caps of these resources that cannot count all their span's spend."""
    if now == -math.inf:
        return []
    texts = [
        f"the new {key} of {new.name!r} cannot count what {missed}"
        for new in resources
        for key in _new_caps(problem.get(new.name), new)
        if (missed := _missed_by(key, problem, now))
    ]
    if len(texts) > _LISTED:
        return [*texts[:_LISTED], f"the same goes for {len(texts) - _LISTED:,} more"]
    return texts


def _new_caps(old: Resource | None, new: Resource) -> list[str]:
    if old is None:
        return []
    return [key for key in CAPS if getattr(new, key) < getattr(old, key) == math.inf]


def _missed_by(cap: str, problem: ProblemSpec, now: float) -> str | None:
    """The spend that a new cap knows nothing of, if there is any."""
    if cap == "user_cap":
        return "each user has used so far"
    period = next(period for period in PERIODS if period.key == cap)
    start, _ = bounds(period.window(now, problem.zone), problem.zone)
    if problem.counted_from.get(period.name, now) >= start:
        return f"this {period.name} has spent so far"
    return None


def edited(place: str, problem: ProblemSpec, old: Resource, keys: Mapping[str, Any]) -> Resource:
    """A resource with these keys changed. None stands for a key's default."""
    if old.removed:
        raise InputError(f"{place}: {old.name!r} has been removed; add one of another name")
    if keys.get("user_cap") == math.inf:
        keys = {"user_cap_seconds": None, **keys}
    new = parse_resource(place, old.name, overlaid(old.settings(), keys), problem.zone)
    fixed = list(FIXED_KEYS)
    if old.user_cap < math.inf and new.user_cap < math.inf:
        fixed.append("user_cap_seconds")
    for key in fixed:
        if getattr(new, key) != getattr(old, key):
            raise InputError(
                f"{place}: {key} is {getattr(old, key):g} and cannot become {getattr(new, key):g}; "
                "keep it, or add another resource"
            )
    lifted = old.user_cap < new.user_cap == math.inf
    return dataclasses.replace(
        new,
        adjustments=old.adjustments,
        user_cap_epoch=old.user_cap_epoch + 1 if lifted else old.user_cap_epoch,
        user_adjustments=() if lifted else old.user_adjustments,
        user_adjusted=old.user_adjusted,
    )


def _require_values(place: str, keys: Mapping[str, Any]) -> None:
    if not keys:
        raise InputError(f"{place}: the edit changes nothing; name a key such as budget")
    for key, value in keys.items():
        if value is None:
            raise InputError(f"{place}: {key} needs a value")


def _removed(place: str, problem: ProblemSpec, old: Resource) -> Resource:
    terms = problem.terms
    covered = terms.row_resource[terms.row_start[problem.floors] :]
    if problem.index.get(old.name) in covered:
        raise InputError(
            f"{place}: an objective or a constraint covers {old.name!r}; pause it instead"
        )
    return dataclasses.replace(
        old, removed=True, paused=True, floor=0.0, penalty=None, quadratic_penalty=None
    )
