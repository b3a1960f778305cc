"""Bookings: sell a hotel's week, when cheap rates are asked for first and dear ones late."""

import random
from collections.abc import Iterator

from shadowprice import Allocator, Option, Problem, Request, optimum

NIGHTS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
ENQUIRIES = 600


def enquiries(seed: int) -> Iterator[Request]:
    """Each is for some nights in a row, and uses a room on each of them."""
    draw = random.Random(seed)
    for number in range(ENQUIRIES):
        first = draw.randrange(7)
        stay = NIGHTS[first : first + draw.randint(1, 3)]
        rate = (80 + 120 * number / ENQUIRIES) * draw.lognormvariate(0, 0.25)
        option: Option = {"id": "book", "reward": rate * len(stay), "use": dict.fromkeys(stay, 1)}
        yield {"id": number, "options": [option]}


rooms = dict.fromkeys(NIGHTS, 60)
this_week = list(enquiries(0))
past_weeks = [list(enquiries(seed)) for seed in (1, 2, 3)]
best = optimum(this_week, Problem(rooms))["value"]
shares = {}
for name, policy, history in [
    ("first come, first served", "greedy", None),
    ("adaptive", "adaptive", None),
    ("adaptive with three past weeks", "adaptive", past_weeks),
]:
    allocator = Allocator(Problem(rooms, horizon=ENQUIRIES, history=history), policy)
    for enquiry in this_week:
        allocator.decide(enquiry)
    shares[name] = allocator.reward / best
    print(f"{name}: {shares[name]:.0%} of the optimum")

# A cancellation gives its room back, to be sold again.
sold = allocator.spend["fri"]
allocator.adjust("fri", -1)
print(f"Friday had {sold:.0f} rooms sold, and now has {allocator.spend['fri']:.0f}")
