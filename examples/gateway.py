"""A gateway to a paid model, with tokens by the minute and dollars by the month. It takes a minute.

Each prompt goes to the paid model, or to a free one that answers less well. A call is held at its
estimate, and settled some seconds later at what it really cost: a third more, on average.
"""

import json
import math
import tempfile
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from shadowprice import Problem, ResourceKeys, replay

NEW_YEAR = datetime(2026, 1, 1, tzinfo=UTC).timestamp()
DOLLARS_PER_TOKEN = 1e-5


Resources = dict[str, ResourceKeys]
Events = list[dict[str, Any]]


class Entry(NamedTuple):
    """A call, or with `real` amounts its settlement. In order, a settlement comes first."""

    time: float
    is_call: bool
    name: str
    real: dict[str, float]


def gateway(
    days: int = 90, per_day: int = 2000, start: float = NEW_YEAR, seed: int = 0
) -> tuple[Resources, pa.Table, Events]:
    """The resources, the log, and a settlement for each request in order of time."""
    random = np.random.default_rng(seed)
    minutes = start + 60 * np.arange(1440 * days)
    weekend = (minutes // 86_400 + 3) % 7 >= 5
    rate = np.exp(1.5 * np.cos(2 * np.pi * (minutes / 86_400 - 14 / 24))) * (1 - weekend / 2)
    rate *= np.repeat(random.lognormal(0, 0.1, days), 1440)
    times = np.repeat(minutes, random.poisson(rate / rate.mean() * per_day / 1440))
    times = np.sort(times + 60 * random.random(len(times))).round(3)
    count = len(times)
    ids = np.arange(count).astype(str)
    tokens = np.ceil(random.lognormal(7, 0.5, count))
    real = np.ceil(tokens * random.lognormal(0.2, 0.4, count))
    quality = 0.5 + 0.5 * random.beta(2, 3, count)
    none = np.full(count, np.nan)

    def rows(*columns: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.column_stack(columns).ravel()

    log = pa.table(
        {
            "request": np.repeat(ids, 3),
            "time": np.repeat(times, 3),
            "option": ["paid", "paid", "free"] * count,
            "reward": rows(quality, quality, np.full(count, 0.5)),
            "resource": ["tokens", "dollars", None] * count,
            "amount": pa.array(rows(tokens, _dollars(tokens), none), from_pandas=True),
        }
    )
    ends = (times + 1 + real / 200).clip(max=times + 100).round(3)
    events = [
        {"settle": name, "time": end, "use": {"tokens": used, "dollars": cost}}
        for end, name, used, cost in sorted(
            zip(*(x.tolist() for x in (ends, ids, real, _dollars(real))), strict=True)
        )
    ]
    billed: ResourceKeys = {"budget": math.inf, "hold_seconds": 120, "overrun": "bill"}
    resources: Resources = {
        "tokens": billed | {"minute_cap": 2.5 * per_day},
        "dollars": billed | {"monthly_cap": 0.15 * per_day},
    }
    return resources, log, events


def _dollars(tokens: NDArray[np.float64]) -> NDArray[np.float64]:
    return (tokens * DOLLARS_PER_TOKEN).round(6)


def books(
    resources: Resources, log: pa.Table, events: Events, paid: set[str]
) -> tuple[dict[str, float], int]:
    """Each month's bill, and how many of the paid calls were let in past a cap."""
    names, times, amounts = (log[key].to_pylist() for key in ("request", "time", "amount"))
    calls = {names[at]: at for at in range(0, len(names), 3) if names[at] in paid}
    entries = [Entry(times[at], True, name, {}) for name, at in calls.items()]
    entries += [Entry(x["time"] // 1 + 1, False, x["settle"], x["use"]) for x in events]
    minutes: dict[float, float] = defaultdict(float)
    months: dict[str, float] = defaultdict(float)
    passed = 0
    for entry in sorted(entry for entry in entries if entry.name in calls):
        at = calls[entry.name]
        minute = times[at] // 60
        month = f"{datetime.fromtimestamp(times[at], UTC):%Y-%m}"
        tokens, dollars = amounts[at : at + 2]
        if not entry.is_call:
            minutes[minute] += entry.real["tokens"] - tokens
            months[month] += entry.real["dollars"] - dollars
            continue
        minutes[minute] += tokens
        months[month] += dollars
        too_fast = minutes[minute] > resources["tokens"]["minute_cap"]
        if too_fast or months[month] > resources["dollars"]["monthly_cap"] + 1e-6:
            passed += 1
    return months, passed


def run(
    resources: Resources, log: pa.Table, events: Events, **options: Any
) -> tuple[dict[str, Any], set[str]]:
    """Replay the log with its events. Gives the summary, and the requests that were paid for."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "events.jsonl")
        file.write_text("".join(json.dumps(event) + "\n" for event in events))
        out = Path(folder, "out.parquet")
        problem = Problem(resources)
        summary = replay(log, problem, events=file, decisions=out, optimum=False, **options)
        decisions = pq.read_table(out, filters=[("option", "=", "paid")])
    return summary, set(decisions["request"].to_pylist())


if __name__ == "__main__":
    resources, log, events = gateway()
    summary, paid = run(resources, log, events)
    months, passed = books(resources, log, events, paid)
    print(f"{len(paid):,} of {len(events):,} prompts went to the paid model, {passed} past a cap")
    for month, bill in months.items():
        print(f"{month}: ${bill:.2f}, {bill / resources['dollars']['monthly_cap']:.2%} of the cap")
