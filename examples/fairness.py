"""Jobs shared among three drivers, so that the one who earns least earns as much as possible."""

import math
import random

from shadowprice import Option, Problem, Request, replay

random.seed(1)
NEARBY = {"ana": 0.9, "ben": 0.6, "cy": 0.4}  # how often each driver can take a job
requests: list[Request] = []
for number in range(5000):
    fare = round(random.uniform(5, 30), 2)
    drivers = [name for name, chance in NEARBY.items() if random.random() < chance]
    options: list[Option] = [
        {"id": name, "reward": random.random(), "use": {name: fare}} for name in drivers
    ]
    requests.append({"id": number, "options": options})
problem = Problem(dict.fromkeys(NEARBY, math.inf), objectives=[{"kind": "max-min"}])

summary = replay(requests, problem, policy=["adaptive", "greedy"])
print("fares:", summary["spend"])
for run in summary["comparison"]:
    print(f"{run['policy']}: {run['ratio']:.1%} of the optimum")
