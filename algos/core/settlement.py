"""Events that end holds, and what comes of them: one by one, and as tables of many."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints, Records
from shadowprice.algos.base.batch import UNKNOWN, ranges
from shadowprice.algos.base.texts import NO_TEXTS, Texts
from shadowprice.algos.core.hold_table import (
    AMOUNT,
    EVENT,
    EVENT_USE,
    NO_EVENT,
    OUTCOME,
    Fate,
    Status,
)

NAMES = tuple(status.name.lower() for status in Status)
SETTLED = "settled"
VOIDED = "voided"
EXPIRED = "expired"
# What an event is called when it changes nothing.
REPEATED = "repeated"
LATE = "late"
NO_SUCH_HOLD = "unknown"
EXTRAS = ("overrun", "clipped", "not_held")


_FATES = len(Fate)


class Settlement(NamedTuple):
    """An event. A resource that `use` leaves out is billed as it was held."""

    request: str
    void: bool = False
    use: dict[str, float] | None = None
    time: float = math.nan
    ignored: tuple[str, ...] = ()  # keys that it had in place of `use`


class Settlements(NamedTuple):
    """Events in order, each with its position among the requests of a batch."""

    requests: Texts
    rows: Records  # an EVENT for each
    names: Sequence[str]  # of their uses
    amounts: Floats
    ignored: Sequence[tuple[str, ...]]  # for each event

    @classmethod
    def of(cls, events: Sequence[Settlement], positions: Sequence[int] | int = 0) -> "Settlements":
        """The same events."""
        if not events:
            return NO_SETTLEMENTS
        return cls.from_columns(*zip(*events, strict=True)).at(positions)

    @classmethod
    def from_columns(
        cls,
        requests: Sequence[str],
        void: Sequence[bool],
        uses: Sequence[dict[str, float] | None],
        times: Sequence[object],
        ignored: Sequence[tuple[str, ...]],
    ) -> "Settlements":
        """From each field of a `Settlement`, for all of them. A time may be None."""
        given = [use or _NO_USE for use in uses]
        rows = np.zeros(len(given), EVENT)
        rows["time"] = times
        rows["void"] = void
        _lay_out(rows, np.fromiter(map(len, given), np.int64, len(given)))
        amounts = np.fromiter(chain.from_iterable(map(dict.values, given)), np.float64)
        return cls(Texts.of(requests), rows, list(chain.from_iterable(given)), amounts, ignored)

    @classmethod
    def join(cls, parts: Sequence["Settlements"]) -> "Settlements":
        """One copy of several."""
        parts = [NO_SETTLEMENTS, *parts]
        rows = np.concatenate([part.rows for part in parts])
        _lay_out(rows, rows["end_use"] - rows["first_use"])
        return cls(
            Texts.join([part.requests for part in parts]),
            rows,
            list(chain.from_iterable(part.names for part in parts)),
            np.concatenate([part.amounts for part in parts]),
            list(chain.from_iterable(part.ignored for part in parts)),
        )

    @property
    def size(self) -> int:
        """The number of events."""
        return len(self.rows)

    def at(self, positions: Ints | Sequence[int] | int) -> "Settlements":
        """The same events, each before the request at its position."""
        if not self.size:
            return self
        rows = self.rows.copy()
        rows["position"] = positions
        return self._replace(rows=rows)

    def take(self, events: Ints) -> "Settlements":
        """A copy of these events, in this order."""
        if not len(events):
            return NO_SETTLEMENTS
        rows = self.rows.take(events)
        uses = ranges(rows["first_use"], rows["end_use"])
        _lay_out(rows, rows["end_use"] - rows["first_use"])
        names = list(map(self.names.__getitem__, uses.tolist()))
        ignored = list(map(self.ignored.__getitem__, events.tolist()))
        return Settlements(self.requests.take(events), rows, names, self.amounts[uses], ignored)

    def uses(self, index: Mapping[str, int]) -> Records:
        """An EVENT_USE for each use. A resource that `index` lacks becomes UNKNOWN."""
        uses = np.zeros(len(self.names), EVENT_USE)
        if self.names:
            uses["resource"] = list(map(index.get, self.names, repeat(UNKNOWN)))
            uses["amount"] = self.amounts
        return uses

    def each(self) -> Iterator[Settlement]:
        """The events, one by one."""
        amounts = self.amounts.tolist()
        columns = self.rows[["time", "first_use", "end_use", "void"]].tolist()
        for at, (time, first, end, void) in enumerate(columns):
            use = dict(zip(self.names[first:end], amounts[first:end], strict=True))
            yield Settlement(self.requests[at], void, use or None, time, self.ignored[at])


def _lay_out(rows: Records, counts: Ints) -> None:
    """Have events' uses follow one another."""
    ends = counts.cumsum()
    rows["first_use"] = ends - counts
    rows["end_use"] = ends


_NO_USE: dict[str, float] = {}
NO_SETTLEMENTS = Settlements(NO_TEXTS, np.zeros(0, EVENT), (), np.zeros(0), ())


class Part(NamedTuple):
    """So much of a resource, in the user's units."""

    resource: str
    amount: float
    windows: tuple[int, ...] = ()  # in which it was charged, `by_code`


class Outcome(NamedTuple):
    """What became of a hold, or of an event. The amounts are in the order of `Fate`."""

    request: str
    outcome: str
    released: tuple[Part, ...] = ()
    overrun: tuple[Part, ...] = ()
    clipped: tuple[Part, ...] = ()
    not_held: tuple[Part, ...] = ()
    ignored: tuple[str, ...] = ()


class Outcomes(Sequence[Outcome]):
    """All that one batch gave rise to, in order. No `Outcome` is made until it is asked for."""

    def __init__(
        self,
        rows: Records,
        amounts: Records,
        ids: Texts = NO_TEXTS,
        resources: Sequence[str] = (),
        events: Settlements = NO_SETTLEMENTS,
        counts: Mapping[str, int] = {},
    ) -> None:
        self.rows = rows  # an OUTCOME for each
        self.amounts = amounts
        self.ids = ids  # by slot
        self.resources = resources
        self.events = events
        self.counts = counts  # under the names of a status

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, at: int) -> Outcome:  # type: ignore[override]
        slot, event, first, end, status, _ = self.rows.item(at)
        by_fate: list[tuple[Part, ...]] = [()] * _FATES
        for amount, resource, use, fate, windows in self.amounts[first:end].tolist():
            if fate == Fate.NOT_HELD:
                name = self.events.names[self.events.rows["first_use"].item(event) + use]
            else:
                name = self.resources[resource]
            charged_in = tuple(windows.tolist()) if fate <= Fate.OVERRUN else ()
            by_fate[fate] += (Part(name, amount, charged_in),)
        billed = status == Status.SETTLED and event != NO_EVENT
        ignored = self.events.ignored[event] if billed else ()
        return Outcome(self.ids[slot], NAMES[status], *by_fate[: Fate.MISSED], ignored=ignored)  # type: ignore[misc, arg-type]

    def __iter__(self) -> Iterator[Outcome]:
        return map(self.__getitem__, range(len(self.rows)))

    def given_back(self) -> list[str]:
        """The requests whose holds were voided or expired."""
        if not (self.counts.get("holds_voided") or self.counts.get("holds_expired")):
            return []
        status = self.rows["status"]
        slots = self.rows["slot"][(status == Status.VOIDED) | (status == Status.EXPIRED)]
        return self.ids.take(slots).tolist()


NO_OUTCOMES = Outcomes(np.zeros(0, OUTCOME), np.zeros(0, AMOUNT))
