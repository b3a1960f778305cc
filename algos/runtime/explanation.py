"""Why each option of the latest request won or lost."""

import math
from collections.abc import Sequence
from typing import Any

from shadowprice.algos.base.batch import Batch
from shadowprice.algos.base.reasons import NO_BUDGET
from shadowprice.algos.core.ledger import ticks
from shadowprice.algos.core.user_table import allows
from shadowprice.algos.runtime.engine import Engine


def explain(
    engine: Engine, batch: Batch, choice: int, names: Sequence[str | int]
) -> list[dict[str, Any]]:
    """An entry for each option of the one request in `batch`, which the engine has just decided."""
    first = batch.option_start[0]
    surpluses = engine.frame.surplus
    bar = -math.inf if engine.problem.must_choose else 0.0
    best = surpluses[choice - first] if choice >= 0 else bar
    entries = []
    for option, name in enumerate(names, first):
        reward = float(batch.reward[option])
        surplus = float(surpluses[option - first])
        cost = reward - surplus
        resource = None
        if math.isnan(surplus):
            verdict = "unknown_resource"
        elif option == choice:
            verdict = "chosen"
        else:
            # A shard's lease says nothing about the room for an option that would not have won.
            contended = surplus > best or choice == NO_BUDGET
            verdict, resource = _obstacle(engine, batch, option, choice, contended) or (
                "priced_out" if surplus <= bar else "outbid",
                None,
            )
        entry = {"option": name, "reward": reward, "cost": None if math.isnan(cost) else cost}
        entries.append(
            {**entry, "verdict": verdict, **({"resource": resource} if resource else {})}
        )
    return entries


def _uses(batch: Batch, option: int) -> dict[int, float]:
    uses = slice(batch.use_start[option], batch.use_start[option + 1]) if option >= 0 else slice(0)
    return dict(zip(batch.resource[uses].tolist(), batch.amount[uses].tolist(), strict=True))


def _obstacle(
    engine: Engine, batch: Batch, option: int, choice: int, contended: bool
) -> tuple[str, str] | None:
    frame = engine.frame
    time = batch.time[0]
    taken = _uses(batch, choice)
    for position, amount in _uses(batch, option).items():
        resource = engine.problem.resources[position]
        resolution = engine.ledger.resolution[position]
        if resource.paused:
            return "removed" if resource.removed else "paused", resource.name
        if time < resource.start or time >= resource.end:
            return "out_of_flight", resource.name
        needed = ticks(amount, resolution) - ticks(taken.get(position, 0.0), resolution)
        if not contended or needed <= 0:
            continue
        limits = ("budget", *(period.key for period in engine.problem.periods))
        for key, book in zip(limits, (frame.life, *frame.capped), strict=False):
            entry = book[position]
            limited = key == "budget" or getattr(resource, key) < math.inf
            if limited and needed > entry["lease"] - entry["charged"]:
                return "no_budget" if key == "budget" else key, resource.name
        if resource.user_cap < math.inf and not allows(engine.users.table, position, needed, time):
            return "user_cap", resource.name
    return None
