"""Why each option of the latest request won or lost."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Ints
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.base.jit import kernel
from shadowprice.algos.base.reasons import NO_BUDGET
from shadowprice.algos.core.fitting import BUDGET, CAP, CLOSED, FITS, USER_CAP, obstacle
from shadowprice.algos.core.frame import Frame
from shadowprice.algos.core.ledger import ticks
from shadowprice.algos.runtime.engine import Engine


class _Obstacle(NamedTuple):
    kind: int
    resource: int


def explain(
    engine: Engine,
    batch: Batch,
    choice: int,
    names: Sequence[str | int],
    all_leased: Callable[[], contextlib.AbstractContextManager[object]] = contextlib.nullcontext,
) -> list[dict[str, Any]]:
    """An entry for each option of the one request in `batch`, which the engine has just decided.

    A shard borrows only for an option that would win. So it judges the others with `all_leased`.
    """
    first = batch.option_start[0]
    surpluses = engine.frame.surplus
    bar = -math.inf if engine.problem.must_choose else 0.0
    best = surpluses[choice - first] if choice >= 0 else bar
    within_leases = _obstacles(engine.frame, batch, choice)
    with all_leased():
        within_limits = _obstacles(engine.frame, batch, choice)
    entries = []
    for at, name in enumerate(names):
        reward = float(batch.reward[first + at])
        surplus = float(surpluses[at])
        would_win = surplus > best or choice == NO_BUDGET
        found = within_leases[at] if would_win else within_limits[at]
        entry: dict[str, Any] = {"option": name, "reward": reward, "cost": reward - surplus}
        if math.isnan(surplus):
            entry.update(cost=None, verdict="unknown_resource")
        elif first + at == choice:
            entry.update(verdict="chosen")
        elif found.kind != FITS:
            resource = engine.problem.names[found.resource]
            entry.update(verdict=_verdict(engine, found), resource=resource)
        else:
            entry.update(verdict="priced_out" if surplus <= bar else "outbid")
        entries.append(entry)
    return entries


def _verdict(engine: Engine, found: _Obstacle) -> str:
    resource = engine.problem.resources[found.resource]
    if found.kind == CLOSED and resource.paused:
        return "removed" if resource.removed else "paused"
    if found.kind >= CAP:
        return engine.problem.periods[found.kind - CAP].key
    return {CLOSED: "out_of_flight", BUDGET: "no_budget", USER_CAP: "user_cap"}[found.kind]


def _obstacles(frame: Frame, batch: Batch, choice: int) -> list[_Obstacle]:
    found = np.zeros((batch.option_start[1] - batch.option_start[0], 2), np.int64)
    _find_obstacles(frame, batch, choice, found)
    return [_Obstacle(*row) for row in found.tolist()]


@kernel
def _find_obstacles(frame: Frame, batch: Batch, choice: int, found: Ints) -> None:
    """Each option's first obstacle and its resource, as they were before the choice was charged."""
    for at in range(len(found)):
        if math.isnan(frame.surplus[at]):
            continue
        option = batch.option_start[0] + at
        for use in range(batch.use_start[option], batch.use_start[option + 1]):
            resource = batch.resource[use]
            resolution = frame.rules[resource].resolution
            taken = ticks(_amount_used(batch, choice, resource), resolution)
            more = max(ticks(batch.amount[use], resolution) - taken, 0)
            found[at, 0] = obstacle(frame, resource, more, batch.time[0])
            found[at, 1] = resource
            if found[at, 0] != FITS:
                break


@kernel
def _amount_used(batch: Batch, option: int, resource: int) -> float:
    if option >= 0:
        for use in range(batch.use_start[option], batch.use_start[option + 1]):
            if batch.resource[use] == resource:
                return float(batch.amount[use])
    return 0.0
