"""How a job stands, from its state topic alone, so that it need not be running."""

import math
import time
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from shadowprice.algos.engine import Engine
from shadowprice.algos.ledger import LIFETIME, LIMIT, columns, day_of
from shadowprice.algos.resource import Resource
from shadowprice.cluster.coordinator import usable_prices
from shadowprice.cluster.job_state import JobState
from shadowprice.cluster.kafka_store import KafkaStore
from shadowprice.cluster.state import ShardState
from shadowprice.text import counts_text, figure, limited_table, share, table

_PULSE_S = 20.0
_SHOWN = 50


def status_of(store: KafkaStore) -> dict[str, Any]:
    """Spend is as committed. Prices and the job's clock are as last saved."""
    journals = store.read()
    job = JobState.require(journals, store.topics)
    state, problem = ShardState.total(journals, job.shards), job.problem
    engine = Engine(problem)
    for saved in journals.entries("prices"):
        engine.restore(usable_prices(saved, problem))
    engine.clock["requests"] = state.counters["requests"]
    for key, counts in state.books.items():
        columns(engine.ledger.book(key))[: len(counts), :LIMIT] = counts
    standing, now = engine.standing(), float(engine.clock["now"])
    dated = problem.capped and math.isfinite(now)
    today = engine.ledger.spend(day_of(now, problem.zone) if dated else max(engine.ledger.books))
    rows = zip(
        problem.resources, standing.spend, standing.held, standing.prices, today, strict=True
    )
    pulse = next(iter(journals.entries("pulse")), {"running": False})
    offsets = {partition: lane.offset for partition, lane in state.lanes.items()}
    return {
        "job": store.topics.job,
        "running": pulse["running"] and time.time() - pulse["at"] < _PULSE_S,
        "policy": problem.policy,
        "shards": job.shards,
        "revision": job.revision,
        "clock": datetime.fromtimestamp(now, UTC).isoformat() if math.isfinite(now) else None,
        "requests": state.counters.pop("requests", 0),
        "counts": dict(+state.counters),
        "reward": state.reward,
        "objective": state.reward + problem.terms.value(engine.ledger.spend(LIFETIME)),
        "spend": dict(zip(problem.names, standing.spend.tolist(), strict=True)),
        "resources": {
            each.name: _resource(engine, each, *map(float, rest)) for each, *rest in rows
        },
        "lag": {
            str(partition): max(end - offsets.get(partition, first), 0)
            for partition, (first, end) in store.request_bounds().items()
        },
    }


def _resource(
    engine: Engine, resource: Resource, spend: float, held: float, price: float, today: float
) -> dict[str, Any]:
    """Pace is spend over an even plan's. The projection carries on at the mean rate so far."""
    over, budget, now = _share_over(engine, resource), resource.budget, engine.clock["now"]
    if resource.paused or now >= resource.end:
        state, projected = "paused" if resource.paused else "ended", spend
    else:
        state = "waiting" if now < resource.start else "spent" if spend >= budget else "active"
        projected = max(min(spend / over, budget), spend) if over else math.inf
    figures = {
        "budget": budget,
        "spend": spend,
        "held": held,
        "daily_cap": resource.daily_cap,
        "today": today if math.isfinite(resource.daily_cap) else math.inf,
        "pace": spend / (over * budget) if over and 0 < budget < math.inf else math.inf,
        "price": price,
        "projected": projected,
    }
    return {"state": state} | {key: x if math.isfinite(x) else None for key, x in figures.items()}


def _share_over(engine: Engine, resource: Resource) -> float:
    problem, clock = engine.problem, engine.clock
    start, end = max(resource.start, problem.start), min(resource.end, problem.end)
    if math.isinf(end):
        return float(min(clock["requests"] / max(problem.horizon, 1), 1.0))
    start = start if math.isfinite(start) else clock["first"]
    if not start < clock["now"]:
        return 0.0
    return 1.0 if clock["now"] >= end else float((clock["now"] - start) / (end - start))


def as_text(status: Mapping[str, Any]) -> str:
    """The status for people."""
    running, counts = "running" if status["running"] else "not running", status["counts"]
    head = [
        ["job", f"{status['job']}: {running}, {status['policy']} on {status['shards']} shards"],
        ["requests", f"{status['requests']:,}" + (f" ({counts_text(counts)})" if counts else "")],
        ["reward", figure(status["reward"])],
        *([["clock", status["clock"]]] if status["clock"] else []),
    ]
    keys = ["spend", "budget", "held", "today", "daily_cap", "pace", "price", "projected"]
    resources = status["resources"]
    keys = [key for key in keys if key == "spend" or any(x[key] for x in resources.values())]
    rows = [
        [name, each["state"], *((share if key == "pace" else figure)(each[key]) for key in keys)]
        for name, each in resources.items()
    ]
    header = ["resource", "state", *(key.replace("_", " ") for key in keys)]
    lags = [[partition, f"{lag:,}"] for partition, lag in status["lag"].items()]
    return "\n\n".join(
        [
            table(head, "<<"),
            limited_table(header, rows, "<<" + ">" * len(keys), _SHOWN),
            limited_table(["partition", "lag"], lags, ">>", _SHOWN),
        ]
    )
