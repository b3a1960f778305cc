"""Buy enough survey answers from each group at the least cost. A cost is a negative reward."""

import math
import random

from shadowprice import Option, Problem, Request, replay

random.seed(1)
QUOTAS = {"young": 600, "old": 500, "rural": 400}
requests: list[Request] = []
for number in range(5000):
    groups = [random.choice(["young", "old"]), *(["rural"] if random.random() < 0.2 else [])]
    option: Option = {"id": "buy", "reward": -random.uniform(1, 5), "use": dict.fromkeys(groups, 1)}
    requests.append({"id": number, "options": [option]})
problem = Problem({name: {"budget": math.inf, "floor": floor} for name, floor in QUOTAS.items()})

summary = replay(requests, problem, policy=["adaptive", "greedy"])
print("answers:", summary["spend"])
print(f"the least cost in hindsight is {-summary['optimum']:,.0f}")
for run in summary["comparison"]:
    print(f"{run['policy']}: cost {-run['objective']:,.0f}, {run['distance']:.0f} from the quotas")
