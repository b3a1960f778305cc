"""Bidding in second-price auctions whose price is not known: each rung of a ladder is an option."""

import random

from shadowprice import Allocator, Option, Problem

AUCTIONS = 8000
BUDGET = 900
LADDER = [round(0.2 * 1.2**rung, 2) for rung in range(14)]

random.seed(1)
past_prices = [random.lognormvariate(0, 0.6) for _ in range(5000)]
win_rate = {bid: sum(price <= bid for price in past_prices) / len(past_prices) for bid in LADDER}
mean_cost = {bid: sum(x for x in past_prices if x <= bid) / len(past_prices) for bid in LADDER}
# One sum of money, counted twice. The expected cost sets the pace, and the whole bid guards it.
problem = Problem(
    {
        "pace": {"budget": BUDGET, "hold_seconds": 60, "overrun": "bill"},
        "money": {"budget": BUDGET, "hold_seconds": 60, "pacing": "asap"},
    },
    horizon=AUCTIONS,
)

allocator = Allocator(problem)
auctions = [(random.lognormvariate(0, 0.5), random.lognormvariate(0, 0.6)) for _ in range(AUCTIONS)]
won = []
for number, (value, price) in enumerate(auctions):
    options: list[Option] = [
        {
            "id": str(bid),
            "reward": value * win_rate[bid],
            "use": {"pace": mean_cost[bid], "money": bid},
        }
        for bid in LADDER
    ]
    bid = allocator.decide({"id": number, "options": options})["option"]
    if bid and float(bid) >= price:
        allocator.settle(number, {"pace": price, "money": price})
        won.append((value, price))
    elif bid:
        allocator.void(number)
worth = sum(value for value, _ in won)
print(f"won {len(won):,} auctions worth {worth:,.0f}, for {allocator.spend['money']:,.2f}")
