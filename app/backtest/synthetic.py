"""Generated ad traffic, for the demo and the benchmarks."""

from collections.abc import Callable
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.base.batch import Batch
from shadowprice.stream.base.named_batch import NamedBatch

MIDNIGHT = datetime(2026, 3, 2, tzinfo=UTC).timestamp()
DAY = 86_400.0


def day_and_night(share: Floats) -> Floats:
    """The rate over a day: nine times as high in the afternoon as before dawn."""
    return 1 - 0.8 * np.cos(2 * np.pi * (share - 0.15))


def generate(
    requests: int,
    resources: int,
    options: int = 3,
    spread: float = 0.6,
    rate: Callable[[Floats], Floats] = day_and_night,
    seed: int = 0,
    market: int = 0,
) -> NamedBatch:
    """A day on which each request offers a few campaigns, each at a cost and for a reward.

    `market` seeds the campaigns and `seed` the requests. `spread` is the deviation of the logarithm
    of reward over cost. Resource j is named by `campaigns`.
    """
    fixed = np.random.default_rng([market, 0])
    random = np.random.default_rng([seed, 1])
    popularity = fixed.lognormal(0, 0.7, resources)
    costs = fixed.lognormal(0, 0.4, resources)
    quality = fixed.lognormal(0, spread / 2, resources)
    # One campaign from each of `options` groups, so that none is offered twice.
    groups = [np.arange(at, resources, options) for at in range(options)]
    picks = [random.choice(x, requests, p=popularity[x] / popularity[x].sum()) for x in groups]
    resource = random.permuted(np.stack(picks, axis=1), axis=1).ravel().astype(np.int32)
    amount = np.ceil(100 * costs[resource] * random.lognormal(0, 0.4, len(resource))) / 100
    reward = np.round(amount * quality[resource] * random.lognormal(0, spread, len(resource)), 4)
    starts = np.arange(requests + 1) * options
    time = _arrival_times(requests, rate, random)
    batch = Batch(starts, reward, np.arange(len(resource) + 1), resource, amount, time)
    names = pa.DictionaryArray.from_arrays(resource, campaigns(resources))
    ids = pc.binary_join_element_wise("q", pa.array(np.arange(requests)).cast("str"), "")
    return NamedBatch(batch, ids, names)


def _arrival_times(
    requests: int, rate: Callable[[Floats], Floats], random: np.random.Generator
) -> Floats:
    """Sorted times of one day, to the millisecond, by inverting the rate's distribution."""
    grid = np.linspace(0, 1, 2881)
    cumulative = np.append(0, np.cumsum(rate(grid[:-1])))
    share = np.interp(np.sort(random.random(requests)), cumulative / cumulative[-1], grid)
    times: Floats = MIDNIGHT + np.floor(DAY * 1e3 * share) / 1e3
    return times


def campaigns(resources: int) -> list[str]:
    """The resources' names."""
    return [f"campaign-{number + 1}" for number in range(resources)]


def budgets_for(batch: Batch, resources: int, share: float = 0.4, seed: int = 0) -> Floats:
    """Whole budgets that together cover about this share of the requests, some far more tightly."""
    demand = np.bincount(batch.resource, batch.amount, resources) * batch.size / len(batch.reward)
    looseness = np.random.default_rng([seed, 2]).lognormal(-0.1, 0.5, resources)
    return np.ceil(share * demand * looseness)
