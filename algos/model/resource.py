"""One resource's settings, and how they are checked."""

import dataclasses
import math
from collections.abc import Mapping
from datetime import tzinfo
from decimal import Decimal
from typing import Any, NamedTuple

from shadowprice.algos.base import validation
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.model.periods import PERIODS
from shadowprice.algos.model.span import SPAN_KEYS, parse_span

# The ledger counts ticks of 10^-decimals in 64 bits. This many stand for "no limit", and leave
# room for the sums that leases and refunds need.
UNLIMITED = 2**62
LARGEST_BUDGET = 2**60
# An amount this close to a tick, relative to its size, is that tick with floating-point noise.
NOISE = 2.0**-44
CAPS = (*(period.key for period in PERIODS), "user_cap")
LIMITS = ("budget", *CAPS)
CHOICES = {"pacing": ("even", "asap"), "overrun": ("clip", "bill")}


class Reported(NamedTuple):
    """The ticks that adjustments have added to one window's spend, and refunded."""

    window: int
    added: int = 0
    refunded: int = 0


class UserAdjustment(NamedTuple):
    """Signed ticks for one user's count. Each resource numbers its own, from 1."""

    number: int
    user: int
    time: float
    ticks: int


@dataclasses.dataclass(frozen=True, slots=True)
class Resource:
    """What the problem says about one resource. Times are seconds since 1970."""

    name: str
    budget: float
    decimals: int = 6
    floor: float = 0.0
    penalty: float | None = None
    quadratic_penalty: float | None = None
    start: float = -math.inf
    end: float = math.inf
    minute_cap: float = math.inf
    hourly_cap: float = math.inf
    daily_cap: float = math.inf
    weekly_cap: float = math.inf
    monthly_cap: float = math.inf
    user_cap: float = math.inf
    user_cap_seconds: float = math.inf
    pacing: str | None = None  # its own, if it does not go by the job's
    hold_seconds: float = 0.0
    overrun: str = "clip"
    paused: bool = False
    # Only edits set the rest. A removed resource is paused until its position can be given up.
    removed: bool = False
    vacant: bool = False  # it is removed, and its name is free for another
    adjustments: tuple[Reported, ...] = ()
    user_cap_epoch: int = 0  # how often a user cap was lifted, which ends its users' counts
    user_adjustments: tuple[UserAdjustment, ...] = ()  # those that a stream may not have yet
    user_adjusted: int = 0  # how many there have been
    job_pacing: str = dataclasses.field(default="even", compare=False)  # set by the problem
    named: tuple[str, ...] = dataclasses.field(default=(), compare=False)  # the keys it was given

    @property
    def asap(self) -> bool:
        """Whether it is to be spent as fast as requests come."""
        return (self.pacing or self.job_pacing) == "asap"

    @property
    def flighted(self) -> bool:
        """Whether it has a start or an end."""
        return self.start > -math.inf or self.end < math.inf

    @property
    def resolution(self) -> float:
        """The ticks in one of the user's units."""
        return 10.0**self.decimals

    def amount(self, ticks: int) -> float:
        """Ticks in the user's units."""
        return ticks / self.resolution

    def ticks(self, limit: float) -> int:
        """A budget or a cap in the ledger's integers, rounded down."""
        if math.isinf(limit):
            return UNLIMITED
        exact = Decimal(repr(limit)).scaleb(self.decimals)
        nearest = round(exact)
        return nearest if nearest - exact < min(nearest * NOISE, 0.01) else int(exact)

    def vacated(self) -> "Resource":
        """What keeps the position of a removed resource, once its name and its users are gone."""
        return dataclasses.replace(
            self, vacant=True, user_cap=math.inf, user_cap_seconds=math.inf, user_adjustments=()
        )

    def settings(self) -> dict[str, Any]:
        """The keys from which `parse_resource` builds this resource again."""
        # The default for decimals follows the budget, and a penalty needs its floor spelt out.
        needed = ["decimals", "floor"] if self.penalty or self.quadratic_penalty else ["decimals"]
        return {key: getattr(self, key) for key in needed} | self._unusual(_SETTINGS)

    def named_settings(self) -> dict[str, Any]:
        """The keys that it was given, as they were understood."""
        return {key: getattr(self, key) for key in self.named}

    def stored(self) -> dict[str, Any]:
        """What `restore_resource` builds it from."""
        return self.settings() | self._unusual(_FROM_EDITS)

    def _unusual(self, keys: tuple[str, ...]) -> dict[str, Any]:
        return {key: value for key in keys if (value := getattr(self, key)) != _DEFAULTS[key]}


_DEFAULTS: dict[str, Any] = {field.name: field.default for field in dataclasses.fields(Resource)}
_FROM_EDITS = (
    "removed",
    "vacant",
    "adjustments",
    "user_cap_epoch",
    "user_adjustments",
    "user_adjusted",
)
_SETTINGS = tuple(
    key for key in _DEFAULTS if key not in ("name", "job_pacing", "named", *_FROM_EDITS)
)
KEYS = (*_SETTINGS, "last_day")


def parse_resource(place: str, name: object, given: object, zone: tzinfo) -> Resource:
    """A resource from its budget alone, or from a mapping of keys. None means the default."""
    if not isinstance(name, str) or not name or name.encode(errors="ignore").decode() != name:
        raise InputError(f"{place}: a resource's name must be text and not empty, got {name!r}")
    keys = given if isinstance(given, Mapping) else {"budget": given}
    validation.table(place, keys, KEYS, required=["budget"])
    values: dict[str, Any] = {
        key: _parse_value(place, key, value)
        for key, value in keys.items()
        if value is not None and key not in SPAN_KEYS
    }
    values |= parse_span(place, keys, zone)
    named = tuple(values)
    values["decimals"] = _decimals(place, values)
    resource = Resource(name, **values, named=named)
    if resource.floor > resource.budget:
        raise InputError(f"{place}: floor {resource.floor:g} is above budget {resource.budget:g}")
    _require_companions(place, resource)
    return resource


def _decimals(place: str, values: Mapping[str, Any]) -> int:
    """As given, or as many as the ledger's integers have room for, up to the default."""
    limits = (value for key, value in values.items() if key in LIMITS and value < math.inf)
    largest = max([1.0, *limits])
    fitting = math.floor(math.log10(LARGEST_BUDGET / largest))
    decimals: int = values.get("decimals", min(_DEFAULTS["decimals"], fitting))
    if decimals > fitting:
        raise InputError(
            f"{place}: {largest:g} is too large to count with {decimals} decimals; "
            f"set decimals to {fitting} or less"
        )
    return decimals


def _require_companions(place: str, resource: Resource) -> None:
    """Refuse a key that has no meaning without another. A floor of 0 will do, if it is named."""
    for key in ("penalty", "quadratic_penalty"):
        if getattr(resource, key) and "floor" not in resource.named:
            raise InputError(f"{place}: {key} needs a floor to fall short of")
    for key, needed in (("user_cap_seconds", "user_cap"), ("overrun", "hold_seconds")):
        if not _is_default(resource, key) and _is_default(resource, needed):
            raise InputError(f"{place}: {key} needs {needed}")


def restore_resource(place: str, name: object, stored: Any, zone: tzinfo) -> Resource:
    """The resource that `Resource.stored` described."""
    keys = dict(stored)
    edited = {key: keys.pop(key) for key in _FROM_EDITS if key in keys}
    for key, kind in (("adjustments", Reported), ("user_adjustments", UserAdjustment)):
        if key in edited:
            edited[key] = tuple(kind(*each) for each in edited[key])
    resource = parse_resource(place, name, keys, zone)
    return dataclasses.replace(resource, **edited) if edited else resource


def _is_default(resource: Resource, key: str) -> bool:
    return bool(getattr(resource, key) == _DEFAULTS[key])


def _parse_value(place: str, key: str, value: object) -> object:
    if key == "decimals":
        return validation.whole(place, key, value, -300, 18)
    if key == "paused":
        return validation.flag(place, key, value)
    if key in CHOICES:
        return validation.choice(place, key, value, CHOICES[key])
    if key == "user_cap_seconds":
        return validation.number(place, key, value, 1e-3, infinite=True)
    return validation.number(place, key, value, 0, infinite=key in LIMITS)
