"""What one exchange costs the dual actor, what follows from that, and the memory of open holds."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import psutil
import pyarrow as pa

import shadowprice
from benchmarks.measuring import RESOURCES, Line, rate, sparse
from shadowprice.backtest import synthetic
from shadowprice.cluster.ray.session import ray_session
from shadowprice.cluster.sharding.shard import Shard
from tests.problems import problem_of

SHARDS, STRIDE, ROUNDS = 100, 2000, 12
# A shard of a job this large exchanges about this often when it is not kept busy.
EXCHANGES_A_SECOND = 2.5


def exchange() -> Iterator[Line]:
    """A hundred shards in this process take turns with one real dual actor."""
    batch = sparse(STRIDE * SHARDS).batch
    horizon = 1000 * batch.size
    problem = problem_of(synthetic.budgets_for(batch, RESOURCES, 400), horizon)
    with ray_session(None):
        from shadowprice.cluster.ray import actors
        from shadowprice.cluster.sharding.rounds import MOST_STRIDE

        dual = actors.start(actors.DualActor, problem, [0] * SHARDS)
        process = psutil.Process(int(actors.reply(dual.whereabouts.remote(), 300).split()[1]))
        link = actors.RayLink(dual, 60)
        shards = [Shard(problem, link, number) for number in range(SHARDS)]
        for shard in 2 * shards:
            shard.exchange()
        for done in range(2 + ROUNDS):
            if done == 2:
                before = sum(process.cpu_times()[:2])
            for number, shard in enumerate(shards):
                part = batch.slice(number * STRIDE, (number + 1) * STRIDE)
                shard.decide(part, np.empty(STRIDE, np.int64))
                shard.committed(shard.changes())
                shard.exchange()
        cost = (sum(process.cpu_times()[:2]) - before) / (ROUNDS * SHARDS)
    yield Line(
        "One exchange, with every resource changed",
        f"{cost * 1e3:.2f} ms of the dual's CPU",
        "",
        f"projection for one core: {1 / (cost * EXCHANGES_A_SECOND):.0f} shards, and "
        f"{rate(MOST_STRIDE, cost)} at {MOST_STRIDE:,} requests an exchange",
        "100 shards",
    )


def _held_mb(per_second: int, expiries: int, hold_seconds: int = 10) -> list[float]:
    """Resident memory after each period of expiry, when no hold is ever settled."""
    budget: dict[str, Any] = {"budget": float("inf"), "hold_seconds": hold_seconds}
    allocator = shadowprice.Allocator(shadowprice.Problem({"held": budget}), "greedy")

    count, sizes = per_second * hold_seconds, []
    for period in range(expiries):
        numbers = np.arange(period * count, (period + 1) * count)
        times = pa.array((1e3 * (synthetic.MIDNIGHT + numbers / per_second)).astype(np.int64))
        table = {"request": numbers, "option": ["a"] * count, "reward": np.ones(count)}
        table |= {"resource": ["held"] * count, "amount": np.ones(count)}
        allocator.decide_batch(pa.table(table | {"time": times.cast(pa.timestamp("ms"))}))
        sizes.append(psutil.Process().memory_info().rss / 1e6)
    return sizes


def holds() -> Iterator[Line]:
    _held_mb(10, 1)  # compiles
    for per_second in (2000, 20_000):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            sizes = fresh.submit(_held_mb, per_second, 12).result()
        yield Line(
            f"A process with 10-second holds at {per_second:,} a second",
            f"{sizes[-1]:.0f} MB after 12 expiries",
            f"{sizes[3]:.0f} MB after 4",
            f"{sizes[-1] / sizes[3]:.2f} times as much",
            "bounded",
        )
