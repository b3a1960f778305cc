"""Several slots on a page, with no two rivals together: each allowed combination is an option."""

import itertools
import random
from collections.abc import Iterator

from shadowprice import Allocator, Option, Problem

PAGES = 4000
SECTOR = {"acme": "shoes", "bolt": "shoes", "cola": "drinks", "dune": "drinks", "echo": "audio"}
BUDGETS = {"acme": 700, "bolt": 1200, "cola": 500, "dune": 1000, "echo": 800}  # impressions
ATTENTION = (1.0, 0.6)  # of the top slot and of the one below it


def layouts(values: dict[str, float]) -> Iterator[Option]:
    """An option for each way to fill the slots, where None leaves one empty."""
    for ads in itertools.product([*values, None], repeat=len(ATTENTION)):
        shown = [ad for ad in ads if ad]
        if shown and len({SECTOR[ad] for ad in shown}) == len(shown):
            yield {
                "id": ",".join(ad or "-" for ad in ads),
                "reward": sum(
                    seen * values[ad] for ad, seen in zip(ads, ATTENTION, strict=True) if ad
                ),
                "use": dict.fromkeys(shown, 1),
            }


random.seed(1)
pages = [
    {ad: random.lognormvariate(0, 0.6) for ad in random.sample(sorted(SECTOR), 4)}
    for _ in range(PAGES)
]
allocator = Allocator(Problem(BUDGETS, horizon=PAGES))
chosen = [
    allocator.decide({"id": number, "options": layouts(values)})["option"]
    for number, values in enumerate(pages)
]
print(f"earned {allocator.reward:,.0f}; the last pages show {chosen[-3:]}")
