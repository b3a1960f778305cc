"""The audit of spend: the answers' sums against the state's, and against every limit.

Spend that passes a limit is a fault only if decisions took it there. What the user reported, as
an adjustment or a billed overrun, is listed apart.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from shadowprice.algos.core.ledger import CHARGED, RELEASED, ticks
from shadowprice.algos.model.adjustments import reported
from shadowprice.algos.model.periods import LIFETIME, PERIODS, label, period_of, remembered
from shadowprice.algos.model.resource import Resource
from shadowprice.cluster.recovery.job_state import JobState
from shadowprice.cluster.recovery.shard_state import ShardState
from shadowprice.formatting import figure
from shadowprice.job.opening import Opening

Entry = tuple[int, str]  # a window and a resource
_LISTED = 20


class SpendAudit:
    """`find` puts a fault on record, by its kind and its text."""

    def __init__(
        self, job: JobState, state: ShardState, opening: Opening, find: Callable[[str, str], None]
    ) -> None:
        self._job = job
        self._state = state
        self._problem = job.problem
        self._find = find
        self._removed = set(job.removed)
        self._sums: dict[str, Counter[Entry]] = {
            kind: Counter() for kind in ("charged", "released", "overrun", "noisy")
        }
        self._informed: set[Entry] = set()  # charged by a shard that knew of every adjustment
        self._passed: list[str] = []
        self._opening = {
            (each.window, each.resource): each
            for each in opening.balances
            if each.resource not in self._removed
        }
        for entry, balance in self._opening.items():
            self._sums["charged"][entry] += balance.charged
            self._sums["released"][entry] += balance.released

    def add(
        self,
        kind: str,
        name: str,
        amount: float,
        labels: Mapping[str, Any],
        n: int = 1,
        revision: int = -1,
    ) -> int:
        """Count an amount `n` times, in the windows that the labels name. Give its ticks."""
        if name in self._removed:
            return 0
        resolution = self._resource(name).resolution
        counted = ticks(float(amount), resolution)
        zone = self._problem.zone
        windows = (x.labelled(labels[x.name], zone) for x in PERIODS if labels.get(x.name))
        for key in (LIFETIME, *windows):
            self._sums[kind][key, name] += n * counted
            if counted and revision >= self._job.adjusted_at.get(name, 0):
                self._informed.add((key, name))
            # A job that the first release began was charged a tick for floating-point noise.
            if counted / resolution < amount:
                self._sums["noisy"][key, name] += n
        return counted

    def result(self, whole: bool) -> dict[str, Any]:
        """Compare the sums. Unless the answers are `whole`, only the state's can be checked."""
        stated = dict(self._stated())
        sums = self._sums
        for entry in sorted({*stated, *(each for kind in sums.values() for each in kind)}):
            key = entry[0]
            resource = self._resource(entry[1])
            charged, released, overrun = (
                sums[x][entry] for x in ("charged", "released", "overrun")
            )
            kept = stated.get(entry, (0, 0))
            limit = self._limit(key, resource)
            known = remembered(key, self._state.memory)
            # A window without a cap is tallied in the state, and not named in the answers.
            if known and (key == LIFETIME or limit < math.inf):
                self._compare(entry, (charged, released - overrun), kept, whole)
            if entry in self._opening and max(charged, kept[0]) == self._opening[entry].charged:
                continue  # It was all charged before the job began, under the limits of that time.
            if whole:
                self._check(key, resource, limit, charged, released, overrun)
            elif known:
                unknown = max(kept[0] - kept[1], 0) if resource.overrun == "bill" else 0
                self._check(key, resource, limit, kept[0], kept[1] + unknown, unknown)
        by_name = {
            each.name: [each.amount(x) for x in self._totals(each)]
            for each in self._problem.resources
        }
        passed = self._passed[:_LISTED]
        if len(self._passed) > _LISTED:
            passed.append(f"and {len(self._passed) - _LISTED:,} more")
        return {
            "spend": {name: spend for name, (spend, _, _) in by_name.items()},
            "overruns": {name: x for name, (_, x, _) in by_name.items() if x},
            "adjustments": {name: x for name, (_, _, x) in by_name.items() if x},
            "passed_by_reports": passed,
            "removed": self._job.removed,
        }

    def _resource(self, name: str) -> Resource:
        return self._problem.resources[self._problem.index[name]]

    def _totals(self, resource: Resource) -> tuple[int, int, int]:
        """Its spend in ticks, and the parts of that which overruns and adjustments make."""
        charged, released, overrun, _ = (x[LIFETIME, resource.name] for x in self._sums.values())
        added, refunded = reported(resource, LIFETIME)
        return charged - released + overrun + added - refunded, overrun, added - refunded

    def _stated(self) -> Iterator[tuple[Entry, tuple[int, int]]]:
        for key, counts in self._state.books.items():
            for at in np.flatnonzero(counts.any(axis=1)):
                pair = int(counts[at, CHARGED]), int(counts[at, RELEASED])
                yield (key, self._problem.names[at]), pair

    def _compare(
        self, entry: Entry, counted: tuple[int, int], kept: tuple[int, int], whole: bool
    ) -> None:
        more = kept[0] - counted[0]
        noisy = self._sums["noisy"][entry]
        if more < 0 or (whole and (more > noisy or kept[1] != counted[1])):
            resolution = self._resource(entry[1]).resolution
            a, b = (figure((x - y) / resolution) for x, y in (counted, kept))
            self._find("mismatch", f"{self._title(*entry)}: decisions give {a}, the state {b}")

    def _limit(self, key: int, resource: Resource) -> float:
        """The budget, or the highest cap since a window began: a late request meets the latest."""
        if key == LIFETIME:
            return resource.budget
        period = period_of(key)
        former = self._job.former_caps.get(resource.name, ())
        caps = (cap for last, cap in former if last >= key and period_of(last) == period)
        return float(max([getattr(resource, period.key), *caps]))

    def _check(
        self, key: int, resource: Resource, limit: float, charged: int, released: int, overrun: int
    ) -> None:
        """Spend may pass a budget that was cut, if nothing was charged after the cut."""
        job = self._job
        name = resource.name
        if any(edit.resource == name for edit in job.pending):
            return
        added, refunded = reported(resource, key)
        decided = charged - released - refunded
        spent = decided + added + overrun
        text = f"{self._title(key, name)}: {resource.amount(spent)!r} of {figure(limit)}"
        stopped = key == LIFETIME and charged <= job.charged_at_edit.get(name, 0)
        # An adjustment is an edit, so any charge since the last edit had to allow for them all.
        informed = key == LIFETIME or (key, name) in self._informed
        known = decided + added if informed else decided
        if key == LIFETIME and resource.paused and not stopped:
            self._find("overspent", f"{name} was charged while it was paused")
        elif known > resource.ticks(limit) and not stopped:
            self._find("overspent", text)
        elif spent > resource.ticks(limit) and added + overrun:
            self._passed.append(text)

    def _title(self, key: int, name: str) -> str:
        if key == LIFETIME:
            return name
        period = period_of(key).name
        text = label(key, self._problem.zone)
        return f"{name} on {text}" if period == "day" else f"{name} in the {period} of {text}"
