"""A limit on calls in flight: each call holds a slot, and gives it back when it ends."""

import heapq
import random

from shadowprice import Allocator, Option, Problem

SLOTS = 8
CALLS = 10_000
CALLS_A_SECOND = 3
MEAN_SECONDS = 2
# The hold of a caller that crashes expires by itself. Make that longer than any call.
allocator = Allocator(Problem({"slots": {"budget": SLOTS, "hold_seconds": 120}}, pacing="asap"))

random.seed(1)
now = 1_772_409_600.0
running: list[tuple[float, int]] = []  # when each call will end, and its id
most = 0
refused = 0
for number in range(CALLS):
    now += random.expovariate(CALLS_A_SECOND)
    while running and running[0][0] <= now:
        end, finished = heapq.heappop(running)
        allocator.void(finished, time=end)
    options: list[Option] = [{"id": "run", "reward": 1, "use": {"slots": 1}}]
    if allocator.decide({"id": number, "time": now, "options": options})["option"]:
        heapq.heappush(running, (now + random.expovariate(1 / MEAN_SECONDS), number))
    else:
        refused += 1
    most = max(most, len(running))
print(f"at most {most} calls ran at once, and {refused / CALLS:.1%} were turned away")
