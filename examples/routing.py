"""Model routing: answer every prompt, and use the large model where it helps the most."""

import math
import random

from shadowprice import Allocator, Option, Problem, ResourceKeys

PROMPTS = 10_000
DOLLARS_A_TOKEN = {"small": 1e-6, "large": 10e-6}
# A call's cost is known only afterwards: hold the estimate, then bill the real amount in full.
dollars: ResourceKeys = {"budget": 40, "hold_seconds": 120, "overrun": "bill"}
large_tokens: ResourceKeys = {"budget": math.inf, "minute_cap": 40_000}  # the provider's rate limit
problem = Problem(
    {"dollars": dollars, "large tokens": large_tokens}, horizon=PROMPTS, must_choose=True
)


def route(policy: str) -> tuple[int, float, float]:
    random.seed(1)
    allocator = Allocator(problem, policy)
    answered = 0
    for number in range(PROMPTS):
        now = 1_772_409_600 + 2.0 * number
        tokens = random.randint(200, 2000)
        hardness = random.random()
        cost = {model: tokens * price for model, price in DOLLARS_A_TOKEN.items()}
        options: list[Option] = [
            {"id": "small", "reward": 0.9 - 0.6 * hardness, "use": {"dollars": cost["small"]}},
            {
                "id": "large",
                "reward": 0.95 - 0.1 * hardness,
                "use": {"dollars": cost["large"], "large tokens": tokens},
            },
        ]
        real_share = random.uniform(0.6, 1.3)
        if model := allocator.decide({"id": number, "time": now, "options": options})["option"]:
            allocator.settle(number, {"dollars": real_share * cost[str(model)]}, time=now + 1)
            answered += 1
    quality = allocator.reward / PROMPTS
    spend = allocator.spend["dollars"]
    print(f"{policy}: {answered:,} answered, mean quality {quality:.2f}, ${spend:.2f} spent")
    return answered, quality, spend


ours = route("adaptive")
greedy = route("greedy")
