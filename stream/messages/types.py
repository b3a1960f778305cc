"""The public types of messages and keywords. At run time each is a plain dict.

The OpenAPI description is made from them. This module imports nothing heavy, for a client's sake.
"""

from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from typing import TYPE_CHECKING, Annotated, Literal, NotRequired, TypedDict
from uuid import UUID

import msgspec

# A Python caller may pass more than JSON can carry.
if TYPE_CHECKING:
    Id = str | int | UUID
    Time = date | str | float
    Day = date | str
    Limit = float
    Many = Iterable
else:
    Id = Annotated[str, msgspec.Meta(min_length=1)] | int
    Time = str | float
    Day = str
    Limit = float | Literal["inf"]
    Many = list

Use = Mapping[str, Annotated[float, msgspec.Meta(ge=0)]]
Pacing = Literal["even", "asap"]
Clock = Literal["auto", "live", "requests"]
Reason = Literal["no_options", "priced_out", "no_budget", "unknown_resource", "stale"]


class Option(TypedDict):
    """One way to serve a request: what it earns, and what it uses of each resource."""

    id: Id
    reward: float
    use: NotRequired[Use]


class Request(TypedDict):
    """Options, of which at most one is chosen. `time` is ISO 8601, or seconds since 1970."""

    id: Id
    options: Many[Option]
    time: NotRequired[Time | None]
    user: NotRequired[Id | None]
    explain: NotRequired[bool]


class Explanation(TypedDict):
    """How one option fared. `resource` names the one that was in its way."""

    option: str | int
    reward: float
    cost: float | None
    verdict: str
    resource: NotRequired[str]


class _Windows(TypedDict, total=False):
    """For each period with a cap, the label of the window that was charged."""

    minute: str
    hour: str
    day: str
    week: str
    month: str


class Decision(_Windows):
    """The chosen `option` with its `reward` and `use`, or no option and the `reason`."""

    request: str | int
    option: str | int | None
    reward: NotRequired[float]
    use: NotRequired[dict[str, float]]
    reason: NotRequired[Reason]
    # With `no_budget`: the limit in the way, and if waiting helps, until when in ISO 8601.
    resource: NotRequired[str]
    limit: NotRequired[str]
    retry_at: NotRequired[str]
    time: NotRequired[float]  # at which it counts, if its own was too far from the clock
    explanation: NotRequired[list[Explanation]]


class Amount(_Windows):
    """So much of one resource."""

    resource: str
    amount: float


class Settlement(TypedDict):
    """What became of a hold, or of an event that named one."""

    request: str
    outcome: str
    released: list[Amount]
    overrun: NotRequired[list[Amount]]
    clipped: NotRequired[list[Amount]]
    not_held: NotRequired[list[Amount]]
    ignored: NotRequired[list[str]]


class ResourceKeys(TypedDict, total=False):
    """The keys of a resource. A new one needs its `budget`."""

    budget: Limit
    decimals: int
    floor: float
    penalty: float
    quadratic_penalty: float
    start: Time
    end: Time
    last_day: Day
    minute_cap: Limit
    hourly_cap: Limit
    daily_cap: Limit
    weekly_cap: Limit
    monthly_cap: Limit
    user_cap: Limit
    user_cap_seconds: Limit
    pacing: Pacing
    hold_seconds: float
    overrun: Literal["clip", "bill"]
    paused: bool


class EditKeys(ResourceKeys, total=False):
    """What `set` takes: a resource's keys, or the job's dates, `horizon`, `pacing` or `clock`."""

    id: Id
    add: bool
    horizon: int
    clock: Clock


class Reading(TypedDict, total=False):
    """How to read a log or a table of budgets, where it does not say so itself."""

    columns: Mapping[str, str | Sequence[str]]
    encoding: str
    delimiter: str
    decimal: Literal[".", ","]
    dates: Literal["dmy", "mdy", "ymd"]
    epoch: Literal["s", "ms", "us", "ns", "excel"]
    timezone: str
    wide: bool
    format: Literal["parquet", "csv", "tsv", "jsonl", "arrow"]
    regroup: bool
    sort: bool


# The library has calls in place of the rest, which are only sent or received as JSON.


class Settle(TypedDict):
    """Bill a request's hold, or the amounts in `use`."""

    settle: Id
    use: NotRequired[Use | None]
    time: NotRequired[Time | None]


class Void(TypedDict):
    """Give back all of a request's hold."""

    void: Id
    time: NotRequired[Time | None]


class Adjustment(TypedDict):
    """Add a signed amount to a resource's spend and a `user`'s count, once for each `id`."""

    id: Id
    resource: str
    adjust: float
    time: NotRequired[Time | None]
    user: NotRequired[Id | None]


class Edit(EditKeys, total=False):
    """Change, add or remove a resource, or change the job. A list of `edits` applies whole."""

    resource: str
    remove: bool
    adjust: float
    time: Time | None
    user: Id | None
    edits: list["Edit"]


class Ack(TypedDict):
    """The revision of the problem in which an edit took effect."""

    ack: str | None
    status: Literal["applied"]
    revision: int
    warning: NotRequired[str]


class Explained(TypedDict):
    """How each option of a request would fare."""

    request: str | int
    explanation: list[Explanation]


class Refusal(TypedDict):
    """Why a call was refused."""

    cause: str
