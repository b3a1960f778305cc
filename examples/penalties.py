"""Guaranteed contracts beside an exchange: each view that a contract lacks at the end costs 1.5."""

import random

from shadowprice import Problem, Request, replay

random.seed(1)
requests: list[Request] = [
    {
        "id": number,
        "options": [
            {"id": contract, "reward": random.random(), "use": {contract: 1}},
            {"id": "exchange", "reward": random.lognormvariate(0, 0.5)},
        ],
    }
    for number, contract in enumerate(random.choices(["acme", "bolt"], k=5000))
]
problem = Problem(
    {
        "acme": {"budget": 1500, "floor": 1400, "penalty": 1.5},
        "bolt": {"budget": 1000, "floor": 900, "penalty": 1.5},
    }
)

summary = replay(requests, problem, policy=["adaptive", "greedy"])
print("delivered:", summary["spend"])
for run in summary["comparison"]:
    print(f"{run['policy']}: {run['ratio']:.1%} of the optimum")
