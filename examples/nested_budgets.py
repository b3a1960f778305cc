"""Budgets of an organisation, its teams and their keys: a call uses all three, or none."""

import random
from collections import Counter

from shadowprice import Allocator, Problem, Request

TEAM_OF = {"key:chat": "team:product", "key:search": "team:product", "key:eval": "team:research"}
BUDGETS = {
    "org": 100,
    "team:product": 70,
    "team:research": 50,
    "key:chat": 25,
    "key:search": 60,
    "key:eval": 50,
}
# These are plain limits: nothing is held back for a better call later.
allocator = Allocator(Problem(BUDGETS, pacing="asap"))

random.seed(1)
keys = random.choices(list(TEAM_OF), weights=[3, 2, 1], k=3000)
calls = [(key, random.randint(1, 20) / 100) for key in keys]
allowed = []
refused_by: Counter[str] = Counter()
for number, (key, cost) in enumerate(calls):
    use = dict.fromkeys([key, TEAM_OF[key], "org"], cost)
    request: Request = {"id": number, "options": [{"id": "allow", "reward": 1, "use": use}]}
    if allocator.decide(request)["option"]:
        allowed.append(number)
    else:
        refused_by[allocator.explain(request)[0]["resource"]] += 1
print(f"allowed {len(allowed):,} calls; refused by {dict(refused_by)}")
print(allocator.spend)
