"""The users' counts of one stream: their table's room, the problem's caps, and what is stored."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from shadowprice.algos.base.arrays import Indices, Records, grown
from shadowprice.algos.core.user_table import (
    ACCOUNT,
    DROPS,
    FIELDS,
    HEAD,
    LIMIT,
    USE,
    UserTable,
    add_all,
    credits_of,
    nearest_use,
    sweep,
)
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.model.resource import UNLIMITED, Resource

_LEAST_LATE_S = 60.0
_MOST_LATE_S = 3600.0
_ROOM = 4096
_MOST_LOAD = 0.75
_MOST_PUT = 20  # resources. With more, it is quicker to make the whole table again


class Users:
    """The counts of one ordered stream. Those of a Kafka partition are `tracked`, as holds are."""

    def __init__(self, tracked: bool = False) -> None:
        head = np.zeros(1, HEAD)
        head["now"] = head["forgotten"] = -math.inf
        arrays = np.zeros(1, ACCOUNT), np.zeros(1, USE), np.zeros(0, USE)
        self.table = UserTable(head, np.zeros(0, LIMIT), *arrays)
        self._changes: list[Records] | None = [] if tracked else None
        self._loaded: list[Records] = []  # until a problem says what they mean
        self._epochs: dict[int, int] = {}  # of the counts, by resource, where that is not 0
        self._adjusted: dict[int, int] = {}  # by resource: its users' adjustments applied so far
        self.problem: ProblemSpec | None = None

    def follow(self, problem: ProblemSpec) -> None:
        """Take up a problem's caps."""
        self.problem = problem
        lifted = np.flatnonzero(problem.column("user_cap_epoch")).tolist()
        self._enter({at: problem.resources[at].user_cap_epoch for at in lifted})
        limits = np.zeros(len(problem.resources) if problem.has_user_caps else 0, LIMIT)
        if len(limits):
            _set(limits, problem.limits("user_cap"), problem.column("user_cap_seconds"))
        self.table = self.table._replace(limits=limits)
        while self._loaded:
            self._apply(self._loaded.pop(0))
        for at in np.flatnonzero(problem.column("user_adjusted")).tolist():
            self._adjust(at, problem.resources[at])

    def keep_up(self, problem: ProblemSpec) -> None:
        """`follow` a later copy of its problem, by only the resources that have changed."""
        earlier = self.problem
        if earlier is problem:
            return
        changed = _only_put(earlier, problem) if earlier else None
        if changed is None:
            self.follow(problem)
            return
        for at in changed:
            self.put(problem, at)
        self.problem = problem

    def _adjust(self, at: int, resource: Resource) -> None:
        """Apply each adjustment of a user's count once, however often the problem is followed."""
        for each in resource.user_adjustments:
            if each.number > self._adjusted.get(at, 0):
                self._adjusted = self._adjusted | {at: each.number}
                if each.ticks > 0:
                    self.amend(each.user, at, each.time, each.ticks)
                else:
                    self._refund(each.user, at, each.time, -each.ticks)

    def _refund(self, user: int, resource: int, time: float, ticks: int) -> None:
        """Take from the user's uses, the nearest in time first. The rest is a credit."""
        while ticks:
            used_at, used = nearest_use(self.table, user, resource, time)
            if not used:
                self.amend(credits_of(user), resource, time, ticks)
                return
            self.amend(user, resource, used_at, -min(used, ticks))
            ticks -= min(used, ticks)

    def _enter(self, epochs: dict[int, int]) -> None:
        """Forget the counts of each resource whose cap has been lifted since they were made."""
        ended = [at for at, epoch in epochs.items() if epoch > self._epochs.get(at, 0)]
        self._epochs = self._epochs | {at: epochs[at] for at in ended}
        if ended:
            self._flush()
            for parts in (self._loaded, self._changes or []):
                parts[:] = [uses[~np.isin(uses["resource"], ended)] for uses in parts]
            limits = self.table.limits
            limits["cap"][[at for at in ended if at < len(limits)]] = UNLIMITED
            self._rebuild(0)

    def put(self, problem: ProblemSpec, at: int) -> None:
        """`follow`, in constant time, for a problem that differs only in one resource."""
        self.problem = problem
        resource = problem.resources[at]
        if problem.has_user_caps:
            self.table = self.table._replace(limits=grown(self.table.limits, len(problem.names)))
            cap = resource.ticks(resource.user_cap)
            _set(self.table.limits[at : at + 1], cap, resource.user_cap_seconds)
            self._adjust(at, resource)

    def reserve(self, charges: int) -> None:
        """Make room for at least so many charges, and for taking them back."""
        self._flush()
        charges = max(charges, _ROOM)
        self._make_room(charges, (1 + DROPS) * charges)
        if len(self.table.journal) < (1 + DROPS) * charges:
            self.table = self.table._replace(journal=np.zeros((1 + DROPS) * charges, USE))
        self.table.head["room"] = charges

    def take_back(self, head: Records) -> None:
        """Undo the charges since `reserve`, given a copy of the head as it left that."""
        table = self.table
        add_all(table, table.journal[: table.head["journaled"][0]][::-1].copy(), -1)
        table.head["now"] = head["now"]
        table.head["forgotten"] = head["forgotten"]
        table.head["journaled"] = table.head["room"] = 0

    def amend(self, user: int, resource: int, time: float, ticks: int) -> None:
        """Add to what a request was charged, or take from it."""
        self._flush()
        change = np.array([(user, time, ticks, resource, 0)], USE)
        self._apply(change)
        if self._changes is not None:
            self._changes.append(change)

    def stored(self, whole: bool = True) -> dict[str, Any]:
        """The clock, and all uses or the changes since `committed`. Nothing, if there are none."""
        self._flush()
        head = self.table.head[0]
        uses = self.table.uses[1 : head["uses"] + 1]
        parts = [*self._loaded, uses[uses["ticks"] > 0]] if whole else self._changes or []
        if not any(map(len, parts)) and head["now"] == -math.inf and not self._adjusted:
            return {}
        columns = {x: np.concatenate([uses[x][:0], *(p[x] for p in parts)]) for x, _ in FIELDS}
        return {
            "now": float(head["now"]),
            "forgotten": float(head["forgotten"]),
            "adjusted": self._adjusted,
            "epochs": self._epochs,
            **columns,
        }

    def committed(self) -> None:
        """The changes so far are stored."""
        self._changes = []

    def load(self, stored: Mapping[str, Any], positions: Indices | None = None) -> None:
        """Apply what `stored` gave, with the resources at new positions if those are given."""
        if stored:
            self.table.head["now"] = stored["now"]
            self.table.head["forgotten"] = stored.get("forgotten", -math.inf)
            uses = np.zeros(len(stored["user"]), USE)
            for name, _ in FIELDS:
                uses[name] = stored[name]
            epochs = stored["epochs"]
            self._adjusted = stored.get("adjusted", {})
            if positions is not None:
                uses["resource"] = positions[uses["resource"]]
                epochs = _renumbered(epochs, positions)
                self._adjusted = _renumbered(self._adjusted, positions)
            self._enter(epochs)
            self._loaded.append(uses[uses["resource"] >= 0])
            if self.problem:
                self.follow(self.problem)

    def _flush(self) -> None:
        head = self.table.head[0]
        if head["journaled"] and self._changes is not None:
            self._changes.append(self.table.journal[: head["journaled"]].copy())
        head["journaled"] = 0

    def _apply(self, changes: Records) -> None:
        self._make_room(len(changes), len(changes))
        add_all(self.table, changes, 1)

    def _make_room(self, accounts: int, uses: int) -> None:
        table = self.table
        head = self.table.head[0]
        head["room"] = 0  # a frame that still has the old table must stop the loop
        crowded = head["accounts"] + accounts > _MOST_LOAD * len(table.accounts)
        if crowded or head["uses"] + uses >= len(table.uses):
            self._rebuild(uses)

    def _rebuild(self, more: int) -> None:
        """Keep what still matters, with room to grow."""
        self._flush()
        self.table.head["room"] = 0
        kept, accounts = sweep(self.table)
        head = self.table.head.copy()
        uses = self.table.uses
        head["accounts"] = head["uses"] = 0
        # A frame may still refer to the old arrays, so their memory is given back by hand.
        self.table.accounts.resize(1, refcheck=False)
        if not 1.3 * kept + 2 * more < len(uses) < 4 * kept + 4 * more:
            uses = np.zeros(3 * kept + 2 * more + 1, USE)
            uses[: kept + 1] = self.table.uses[: kept + 1]
            self.table.uses.resize(1, refcheck=False)
        blank = np.zeros(int((1.8 * accounts + more) / _MOST_LOAD) + 1, ACCOUNT)
        self.table = self.table._replace(head=head, accounts=blank, uses=uses)
        add_all(self.table, uses[1 : kept + 1], 1)


def _only_put(earlier: ProblemSpec, later: ProblemSpec) -> list[int] | None:
    """The positions of the few resources that differ, unless that takes more than `put`."""
    changed = later.resources.changed_since(earlier.resources)
    if changed is None or len(changed) > _MOST_PUT or later.has_user_caps != earlier.has_user_caps:
        return None
    ever_lifted = any(later.resources[at].user_cap_epoch for at in changed)
    return None if ever_lifted else changed


def _renumbered(values: Mapping[int, int], positions: Indices) -> dict[int, int]:
    return {int(positions[at]): value for at, value in values.items() if positions[at] >= 0}


def _set(limits: Records, cap: Any, span: Any) -> None:
    limits["cap"] = cap
    limits["span"] = span
    limits["late"] = np.where(np.isinf(span), math.inf, np.clip(span, _LEAST_LATE_S, _MOST_LATE_S))
