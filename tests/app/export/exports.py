"""Seeded traffic with everything that a statement has to account for, and reading an export."""

import csv
import json
from collections import Counter, defaultdict
from decimal import Decimal

import numpy as np
import pyarrow.parquet as pq

from shadowprice import replay
from tests.requests import request

MONDAY, DAY = 1_772_409_600, 86_400
PROBLEM = """
policy = "greedy"
timezone = "America/New_York"
start = 2026-03-01T00:00:00
last_day = 2026-03-08

[resources]
plain = { budget = 150, daily_cap = 50, user_cap = 9 }
clipped = { budget = 400, hold_seconds = 3600 }
billed = { budget = 1e4, hold_seconds = 3600, overrun = "bill", decimals = 2 }
"=odd name" = inf
"""
NAMES = ["plain", "clipped", "billed", "=odd name", "added", "stranger"]


def script(seed, count=600):
    """Requests over three days, each hold's events some time later, and a few edits."""
    random = np.random.default_rng(seed)
    timed = []
    for number in range(count):
        time = MONDAY + number * 3 * DAY // count
        options = [
            (round(random.random(), 3), {x: round(random.uniform(0.1, 3), 3) for x in used})
            for size in random.integers(0, 3, random.integers(0, 4))
            for used in [random.choice(NAMES, size, replace=False).tolist()]
        ]
        name, user = f"q{number}", f"person-{random.integers(20)}@example.test"
        timed.append((time, request(name, *options, time=time, user=user)))
        for delay in np.sort(random.choice([50, 1000, 2000, 9000], random.integers(3), False)):
            use = {x: round(random.uniform(0, 4), 2) for x in random.choice(NAMES[1:3], 1).tolist()}
            event = [{"void": name}, {"settle": name}, {"settle": name, "use": use}]
            event = event[random.choice(3, p=[0.2, 0.2, 0.6])] | {"time": time + int(delay)}
            timed.append((event["time"], event))
    refund = {"resource": "plain", "adjust": -2.5, "time": MONDAY + 3600}
    timed += [
        (MONDAY + 40_000, {"id": "e1", "resource": "added", "add": True, "budget": 40}),
        (MONDAY + 2 * DAY + 7, {"id": "e2", "resource": "clipped", "budget": 500}),
        (MONDAY + 2 * DAY + 9, {"id": "e3", "user": "person-3@example.test", **refund}),
    ]
    return [message for _, message in sorted(timed, key=lambda pair: pair[0])]


def statement(folder):
    """Each column's amounts, by resource and day."""
    columns = defaultdict(lambda: defaultdict(Counter))
    with (folder / "statement.csv").open(newline="") as file:
        for row in csv.DictReader(file):
            name, day = row.pop("resource").removeprefix("'"), row.pop("day")
            for column, text in row.items():
                columns[column][name][day] = Decimal(text)
    return columns


def totals(folder, *columns):
    """By resource, the sum of some columns, where that is not zero."""
    table, sums = statement(folder), Counter()
    for column in columns:
        sums.update({name: days.total() for name, days in table[column].items()})
    return {name: float(total) for name, total in sums.items() if total}


def nonzero(amounts):
    return {name: amount for name, amount in amounts.items() if amount}


def served(folder):
    """By request, the option that the log marks, or None."""
    choices = {}
    for row in pq.read_table(folder / "log").to_pylist():
        if row["served"] or row["request"] not in choices:
            choices[row["request"]] = row["option"] if row["served"] else None
    return choices


def events(folder):
    return [json.loads(line) for line in (folder / "events.jsonl").read_text().splitlines()]


def replayed(folder, **more):
    return replay(folder / "log", folder / "problem.toml", events=folder / "events.jsonl", **more)
