"""A target return on spend: as much revenue as can be had at 4 dollars for each one spent."""

import math
import random

from shadowprice import Allocator, Option, Problem

OFFERS = 10_000
TARGET = 4
# Revenue is a resource with no limit, so that a constraint can speak of it.
problem = Problem(
    {"spend": 6000, "revenue": math.inf},
    constraints=[{"kind": "linear", "coefficients": {"revenue": 1, "spend": -TARGET}, "min": 0}],
    horizon=OFFERS,
)

random.seed(1)
offers = [(random.uniform(0.5, 1.5), random.lognormvariate(0.5, 0.8)) for _ in range(OFFERS)]
allocator = Allocator(problem)
for number, (cost, revenue) in enumerate(offers):
    buy: Option = {"id": "buy", "reward": revenue, "use": {"spend": cost, "revenue": revenue}}
    allocator.decide({"id": number, "options": [buy]})
total = allocator.spend
print(
    f"revenue {total['revenue']:,.0f}, or {total['revenue'] / total['spend']:.2f} for each dollar"
)
