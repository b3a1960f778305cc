"""Ad delivery: a week of two guaranteed contracts and a capped campaign, beside an exchange."""

import math
import random
from collections.abc import Iterator
from datetime import datetime, timedelta

from shadowprice import Option, Problem, Request, replay

problem = Problem(
    {
        # Counted in impressions. Each one that a contract lacks at the end costs 2.
        "acme": {"budget": 4000, "floor": 4000, "penalty": 2},
        "bolt": {"budget": 1500, "floor": 1500, "penalty": 2, "last_day": "2026-03-04"},
        # Counted in dollars.
        "cola": {"budget": 1400, "daily_cap": 250},
        # A second resource of the same campaign: at most 2 impressions a user in any 24 hours.
        "cola views": {"budget": math.inf, "user_cap": 2, "user_cap_seconds": 86_400},
    },
    start="2026-03-02",
    last_day="2026-03-08",
    timezone="Europe/Paris",
)


def impressions() -> Iterator[Request]:
    for hour in range(7 * 24):
        count = round(120 * (1 - 0.7 * math.cos((hour - 3) * math.pi / 12)))  # quiet at night
        for second in sorted(random.sample(range(3600), count)):
            options: list[Option] = [
                {"id": "exchange", "reward": random.lognormvariate(-0.5, 0.7)},
                {"id": "acme", "reward": random.random(), "use": {"acme": 1}},
                {"id": "bolt", "reward": random.random(), "use": {"bolt": 1}},
                {
                    "id": "cola",
                    "reward": 2 * random.random(),
                    "use": {"cola": 0.8, "cola views": 1},
                },
            ]
            yield {
                "id": f"{hour}-{second}",
                "time": datetime(2026, 3, 2) + timedelta(hours=hour, seconds=second),
                "user": f"user-{random.randrange(2000)}",
                "options": options,
            }


random.seed(1)
summary = replay(impressions(), problem, policy=["adaptive", "greedy"])
print("delivered:", {name: round(spend) for name, spend in summary["spend"].items()})
for run in summary["comparison"]:
    print(f"{run['policy']}: {run['ratio']:.1%} of the optimum")
