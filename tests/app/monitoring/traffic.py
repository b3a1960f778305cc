"""Two generated jobs for a console to show: an ad market, and a gateway of capped keys."""

import json
import time
from collections import Counter

import numpy as np

from tests.requests import request

MONDAY, HOUR = 1_772_409_600, 3600
DAILY_CAP = 10_000
KEYS = [f"key-{number}" for number in range(499)]
_CAMPAIGNS = [f"Campaign {number}" for number in range(1, 117)]
_TROUBLED = {
    "Niche Knits": "{ budget = 1200, floor = 1000 }",
    "Budget Buses": "800",
    "Capped Cola": "{ budget = 900, daily_cap = 40 }",
    "Paused Pizza": "700",
}


def _written(folder, head, resources):
    lines = [head, "[resources]", *(f"{json.dumps(name)} = {x}" for name, x in resources.items())]
    (path := folder / "problem.toml").write_text("\n".join(lines))
    return path


def _post(server, path, body):
    status, answer = server.call(path, body)
    assert status == 200, answer
    return answer


def market_problem(folder):
    budgets = np.random.default_rng(0).integers(60, 260, len(_CAMPAIGNS)).tolist()
    resources = dict(zip(_CAMPAIGNS, budgets, strict=True)) | _TROUBLED
    return _written(folder, "start = 2026-03-02\nlast_day = 2026-03-08", resources)


def send_market(server, hours=86):
    """Days and nights. Each request also offers a house ad, which Budget Buses cannot beat."""
    random = np.random.default_rng(1)
    names = [*_CAMPAIGNS, *_TROUBLED]
    chances = np.array([1.0] * len(_CAMPAIGNS) + [0.3, 4, 4, 4])
    for hour in range(hours):
        requests = []
        count = int(200 * (1 - 0.6 * np.cos(hour / 24 * 2 * np.pi)))
        for at in range(count):
            offered = random.choice(names, 4, replace=False, p=chances / chances.sum()).tolist()
            rewards = {x: 0.05 if x == "Budget Buses" else random.lognormal() for x in offered}
            options = [(0.1, {}), *((round(x, 2), {name: 1}) for name, x in rewards.items())]
            moment = MONDAY + HOUR * (hour + at / count)
            requests.append(request(f"{hour}-{at}", *options, time=moment))
        _post(server, "/decide", requests)
        time.sleep(0.005)  # so that the committer sees each hour
        if hour == 40:
            _post(server, "/edit", {"resource": "Paused Pizza", "paused": True})


def gateway_problem(folder, extra_key):
    caps = f"{{ budget = inf, daily_cap = {DAILY_CAP}, monthly_cap = {20 * DAILY_CAP} }}"
    return _written(folder, 'pacing = "asap"', dict.fromkeys([*KEYS, extra_key], caps))


def send_gateway(server, extra_key):
    """A morning's calls, of which a few keys make most. Give what each key was told it spent."""
    random = np.random.default_rng(2)
    keys = [extra_key, *random.permutation(KEYS).tolist()]
    chances = 1 / np.arange(1, len(keys) + 1)
    spend = Counter(dict.fromkeys(keys, 0))
    for hour in range(10):
        callers = random.choice(keys, 800, p=chances / chances.sum()).tolist()
        calls = [
            request(f"{hour}-{at}", (1, {key: 100}), time=MONDAY + HOUR * hour + 4 * at)
            for at, key in enumerate(callers)
        ]
        for decision in _post(server, "/decide", calls):
            spend.update(decision.get("use", {}))
    return dict(spend)
