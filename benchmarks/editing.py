"""What one call costs as a job grows: edits, adjustments, removals and late requests."""

import logging
import time
from collections.abc import Callable, Iterator
from statistics import median

import shadowprice
from benchmarks.measuring import Line
from shadowprice.backtest.synthetic import DAY, MIDNIGHT
from tests.cluster.recovery.memory_job import MemoryJob, bid, problem

SIZES = (5000, 50_000)  # resources, with twice as many holds
KEYS = {"budget": 1e6, "daily_cap": 1e5, "user_cap": 100, "hold_seconds": 3600}
END = MIDNIGHT + 30 * DAY
NOW = MIDNIGHT + 20 * DAY
IDLE = 20  # resources that hold nothing
LATE = 1000


def _resources(size: int) -> dict[str, dict]:
    return {f"c{at}": KEYS for at in range(size + IDLE)}


def _requests(size: int) -> list[dict]:
    return [
        bid(f"q{at}", **{f"c{at % size}": 1}) | {"time": NOW, "user": at} for at in range(2 * size)
    ]


def _cpu_ms(call: Callable[[int], object], times: int = IDLE) -> float:
    spent = []
    for number in range(times):
        began = time.process_time()
        call(number)
        spent.append(time.process_time() - began)
    return 1e3 * median(spent)


def _in_the_library(size: int) -> dict[str, float]:
    allocator = shadowprice.Allocator(shadowprice.Problem(_resources(size), end=END), "greedy")
    allocator.decide_batch(_requests(size))

    def late(number: int) -> None:
        """Every second request is some days old."""
        times = (NOW - at % 2 * (1 + at % 13) * DAY for at in range(LATE))
        allocator.decide_batch([bid(f"{number}-{x}", c0=1) | {"time": x} for x in times])

    return {
        "An edit": _cpu_ms(lambda at: allocator.set(f"c{at}", budget=2e6)),
        "An adjustment": _cpu_ms(lambda at: allocator.adjust(f"c{at}", 1)),
        "A removal": _cpu_ms(lambda at: allocator.remove(f"c{size + at}")),
        f"A list of {LATE:,} requests, half of them days late": _cpu_ms(late, 3),
    }


def _in_a_job(size: int) -> dict[str, float]:
    """The coordinator, the dual and a shard in one process, less what idle exchanges cost."""
    job = MemoryJob(problem(_resources(size), end=END))
    job.serve(0, _requests(size), NOW)
    job.rounds()

    def beyond_idle(identity: str, first: int, **keys: object) -> float:
        def once(at: int) -> float:
            edit = {"resource": f"c{first + at}", **keys}
            idle = _cpu_ms(lambda _: job.rounds(), 1)
            return _cpu_ms(lambda _: job.edit(f"{identity}{at}", **edit), 1) - idle

        return median(map(once, range(IDLE)))

    return {
        "An edit in a job": beyond_idle("e", 0, budget=2e6),
        "An adjustment in a job": beyond_idle("a", 0, adjust=1),
        "A removal in a job": beyond_idle("r", size, remove=True),
        "An idle exchange there": _cpu_ms(lambda _: job.shards[0].shard.exchange()),
    }


def calls() -> Iterator[Line]:
    logging.disable(logging.WARNING)
    for measure in (_in_the_library, _in_a_job):
        small, large = map(measure, SIZES)
        for call, cost in large.items():
            yield Line(
                f"{call}, with {SIZES[1]:,} resources and {2 * SIZES[1]:,} holds",
                f"{cost:.2f} ms of CPU",
                f"a tenth of each, {small[call]:.2f} ms",
                f"{cost / small[call]:.1f} times",
                "" if "idle" in call else "no growth",
            )
    logging.disable(logging.NOTSET)
