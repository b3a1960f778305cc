"""A checked problem: its resources, its span in requests or time, its objectives and its set."""

import copy
import dataclasses
import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import tzinfo
from itertools import chain
from operator import attrgetter
from typing import Any, Self

import numpy as np

from shadowprice.algos.base import validation
from shadowprice.algos.base.arrays import Floats, Indices, Ints
from shadowprice.algos.base.batch import UNKNOWN, Batch
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.base.native import native
from shadowprice.algos.base.shared_list import SharedList
from shadowprice.algos.model.columns import Columns
from shadowprice.algos.model.history import History
from shadowprice.algos.model.parse_terms import parse_terms
from shadowprice.algos.model.periods import DAY, MINUTE, PERIODS
from shadowprice.algos.model.resource import (
    CAPS,
    CHOICES,
    Resource,
    parse_resource,
    restore_resource,
)
from shadowprice.algos.model.span import overlaid, parse_span, require_sound_times

SETTINGS = (
    "horizon",
    "start",
    "end",
    "last_day",
    "timezone",
    "must_choose",
    "policy",
    "pacing",
    "clock",
    "objectives",
    "constraints",
)
CLOCKS = ("auto", "live", "requests")
_MOST_PUT = 1000  # resources. Beyond that, it is quicker to start afresh
# A resource as it was given: its place for errors, its name, and its budget or keys.
Entry = tuple[str, object, object]


class ProblemSpec:
    """Only its sole owner may `put` a resource in place. Anyone else gets a `changed` copy."""

    def __init__(
        self,
        place: str,
        settings: Mapping[str, Any],
        entries: Iterable[Entry],
        stored: bool = False,
    ) -> None:
        """From what the user gave, or from what was `stored` of that."""
        parse = restore_resource if stored else _given_resource
        if not stored:
            require_sound_times(place, settings)
        self.place = place
        self.history: History | None = None
        self.zone = validation.parse_zone(place, settings.get("timezone"))
        self._validate(settings, [parse(*entry, self.zone) for entry in entries])
        # By the name of each period whose spend is known: since when.
        self.counted_from = {x.name: -math.inf for x in (*self.periods, *self.tallied)}

    def _validate(self, settings: Mapping[str, Any], resources: Sequence[Resource]) -> None:
        self._take_settings(settings)
        self._take_resources(resources)
        self._take_features()

    def _take_settings(self, settings: Mapping[str, Any]) -> None:
        place = self.place
        given = {key: value for key, value in settings.items() if value is not None}
        validation.table(place, given, SETTINGS)
        if "horizon" in given:
            given["horizon"] = validation.whole(place, "horizon", given["horizon"], 0)
        given |= parse_span(place, given, self.zone)
        given.pop("last_day", None)
        if "timezone" in given:
            given["timezone"] = str(self.zone)
        self.settings: dict[str, Any] = given
        self.horizon: float = given.get("horizon", math.inf)
        self.start: float = given.get("start", -math.inf)
        self.end: float = given.get("end", math.inf)
        self.must_choose = validation.flag(place, "must_choose", given.get("must_choose", False))
        self.policy: str = given.get("policy", "adaptive")
        if not isinstance(self.policy, str):
            raise InputError(f"{place}: policy must be a name, got {self.policy!r}")
        self.pacing = validation.choice(
            place, "pacing", given.get("pacing", "even"), CHOICES["pacing"]
        )
        self.clock = validation.choice(place, "clock", given.get("clock", "auto"), CLOCKS)

    def _take_resources(self, resources: Sequence[Resource]) -> None:
        place = self.place
        if all(resource.removed for resource in resources):
            raise InputError(f"{place}: there are no resources; give at least one, with a budget")
        self.resources = SharedList(map(self._with_defaults, resources))
        self._columns = Columns()
        self.names = [resource.name for resource in resources]
        self.index = {each.name: at for at, each in enumerate(resources) if not each.vacant}
        objectives = self.settings.get("objectives", ())
        constraints = self.settings.get("constraints", ())
        self.terms, self.labels = parse_terms(place, resources, objectives, constraints)

    def _take_features(self) -> None:
        resources = self.resources
        self._features = Counter(chain.from_iterable(map(_features, resources)))
        self.periods = tuple(period for period in PERIODS if period.key in self._features)
        self.has_caps = bool(self.periods)
        self.has_user_caps = "user_cap" in self._features
        self.has_holds = "hold_seconds" in self._features
        self.flighted = "flight" in self._features
        # The floors are the first rows of the terms.
        self.floors = sum(resource.floor > 0 for resource in resources)
        # Whether any limit has its deadline in time, and whether requests need times.
        self.dated = math.isfinite(self.end) or self.has_caps or self.flighted
        self.timed = self.dated or self.has_holds or "user_cap_seconds" in self._features
        # These have no cap yet. Their spend is counted all the same, for one that may be added.
        self.tallied = tuple(x for x in PERIODS if self.timed and x not in (MINUTE, *self.periods))

    def _with_defaults(self, resource: Resource) -> Resource:
        if resource.job_pacing == self.pacing:
            return resource
        return dataclasses.replace(resource, job_pacing=self.pacing)

    @property
    def history_by_time(self) -> bool:
        """Whether a history is laid over the job by its times, and not by its count."""
        return self.dated and self.history is not None and self.history.timed

    @property
    def bounded(self) -> bool:
        """Whether the job as a whole has an end, in time or in requests."""
        return math.isfinite(self.end) or math.isfinite(self.horizon)

    def unpaced(self) -> list[str]:
        """The resources with a budget to be spread evenly, and no span to spread it over."""
        if self.bounded:
            return []
        return [
            each.name
            for each in self.resources
            if not each.asap
            and 0 < each.budget < math.inf == each.end
            and not any(getattr(each, period.key) < math.inf for period in self.periods)
        ]

    def column(self, key: str) -> Floats:
        """One numeric setting of every resource."""
        return self._columns.get(key, self.resources, attrgetter(key), np.float64)

    def get(self, name: str) -> Resource | None:
        """The resource of this name, if there is one."""
        return self.resources[self.index[name]] if name in self.index else None

    def limits(self, key: str) -> Ints:
        """A budget or a cap of every resource, in ticks."""
        return self._columns.get(
            (key, "ticks"), self.resources, lambda each: each.ticks(getattr(each, key)), np.int64
        )

    def changed(
        self,
        place: str,
        settings: Mapping[str, Any],
        resources: Iterable[Resource] = (),
        now: float = -math.inf,
    ) -> Self:
        """A copy with these settings, and with these resources replaced or put at the end."""
        changed = list(resources)
        if not settings and self.can_put(changed):
            return self.with_put(changed)
        listed = list(self.resources)
        for resource in changed:
            at = self.index.get(resource.name, len(listed))
            listed[at : at + 1] = [resource]
        return self._with(place, overlaid(self.settings, settings), listed, now)

    def _with(
        self, place: str, settings: Mapping[str, Any], resources: list[Resource], now: float
    ) -> Self:
        other = copy.copy(self)
        other.place = place
        other._validate(settings, resources)
        other.place = self.place
        names = (period.name for period in (*other.periods, *other.tallied))
        other.counted_from = {name: self.counted_from.get(name, now) for name in names}
        return other

    def without(self, names: Iterable[str]) -> tuple[Self, Indices]:
        """A copy that lacks these and the vacant resources, and each one's position or UNKNOWN."""
        kept = self.column("vacant") == 0
        kept[[self.index[name] for name in names]] = False
        positions = np.where(kept, np.cumsum(kept) - 1, UNKNOWN).astype(np.int32)
        resources = [self.resources[at] for at in np.flatnonzero(kept).tolist()]
        other = self._with(self.place, self.settings, resources, math.inf)
        if self.history:
            other.history = self.history.renumbered(positions)
        return other, positions

    def can_put(self, resources: Collection[Resource]) -> bool:
        """Whether adding or replacing a few resources leaves all else about the job as it is."""
        if len(resources) > _MOST_PUT:
            return False
        features = self._features.copy()
        for new in resources:
            old = self.get(new.name)
            epoch = old.user_cap_epoch if old else 0
            if not self._keeps_terms(old, new) or new.user_cap_epoch != epoch:
                return False
            features.subtract(_features(old) if old else ())
            features.update(_features(new))
        return (+features).keys() == self._features.keys()

    def _keeps_terms(self, old: Resource | None, new: Resource) -> bool:
        """An objective or a constraint may depend on budgets, and may cover what is added."""
        only_floors = self.terms.size == self.floors
        if old is None:
            return only_floors and not new.floor
        return _floor_of(old) == _floor_of(new) and (only_floors or old.budget == new.budget)

    def with_put(self, resources: Iterable[Resource]) -> Self:
        """A copy that has resources which it `can_put`."""
        resources = list(resources)
        same_names = all(each.name in self.index and not each.vacant for each in resources)
        other = self._copy_but_names() if same_names else self.copy()
        for resource in resources:
            other.put(resource)
        return other

    def copy(self) -> Self:
        """An equal problem, for a new owner."""
        other = self._copy_but_names()
        other.names = self.names.copy()
        other.index = self.index.copy()
        return other

    def _copy_but_names(self) -> Self:
        """Only the names and their index take long to copy, and few edits change them."""
        other = copy.copy(self)
        other.resources = SharedList(self.resources)
        other._features = self._features.copy()
        other._columns = self._columns.copy()
        return other

    def put(self, resource: Resource) -> int:
        """Add or replace a resource that it `can_put`, in constant time. Give its position."""
        at = self.index.setdefault(resource.name, len(self.names))
        resource = self._with_defaults(resource)
        if resource.vacant:
            del self.index[resource.name]
        if at < len(self.resources):
            self._features.subtract(_features(self.resources[at]))
        self._features.update(_features(resource))
        self.resources.put(at, resource)
        self.names[at : at + 1] = [resource.name]
        self._columns.outdate(at)
        return at

    def in_flight(self, batch: Batch) -> Batch:
        """The batch with every use made UNKNOWN that a pause or a flight rules out."""
        batch = batch.compact()
        time = batch.by_use(batch.time)
        opens = self.openings()[batch.resource]
        closes = self.column("end")[batch.resource]
        closed = (time < opens) | (time >= closes) | (opens == math.inf)
        return batch._replace(resource=np.where(closed, np.int32(UNKNOWN), batch.resource))

    def openings(self) -> Floats:
        """When each resource's flight starts: never, while it is paused."""
        return np.where(self.column("paused") > 0, math.inf, self.column("start"))

    def stored_settings(self) -> dict[str, Any]:
        """A copy of the job's own keys, as plain data."""
        settings: dict[str, Any] = _storable(native(self.place, self.settings))
        return settings

    def stored(self) -> dict[str, Any]:
        """Plain data that `restore_problem` turns back into an equal problem."""
        return {
            "settings": self.stored_settings(),
            "resources": [[resource.name, resource.stored()] for resource in self.resources],
            "counted_from": self.counted_from,
        }


def _given_resource(place: str, name: object, keys: object, zone: tzinfo) -> Resource:
    require_sound_times(place, keys)
    return parse_resource(place, name, keys, zone)


def _features(resource: Resource) -> list[str]:
    """What a resource has that the whole job must provide for."""
    if resource.vacant:
        return []
    features = [key for key in (*CAPS, "user_cap_seconds") if getattr(resource, key) < math.inf]
    if resource.hold_seconds:
        features.append("hold_seconds")
    if resource.flighted:
        features.append("flight")
    if not resource.removed:
        features.append("live")
    return features


def _floor_of(resource: Resource) -> tuple[object, ...]:
    """All that the terms and the policies take from a resource's floor."""
    if not resource.floor:
        return ()
    return resource.floor, resource.penalty, resource.quadratic_penalty, resource.end


def restore_problem(place: str, stored: Mapping[str, Any], now: float = -math.inf) -> ProblemSpec:
    """The problem that `ProblemSpec.stored` described. `now` is the job's clock."""
    entries = ((place, name, keys) for name, keys in stored["resources"])
    problem = ProblemSpec(place, stored["settings"], entries, stored=True)
    # Version 1 counted only days, and only in a job with a daily cap.
    known = stored.get("counted_from", {DAY.name: -math.inf} if problem.has_caps else {})
    problem.counted_from = {name: known.get(name, now) for name in problem.counted_from}
    return problem


def _storable(value: Any) -> Any:
    """Native data with floats for the whole numbers that MessagePack has no room for."""
    if isinstance(value, dict):
        return {key: _storable(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_storable(item) for item in value]
    return float(value) if isinstance(value, int) and abs(value) >= 2**63 else value
