"""The sample is bounded, keeps every hour, and does not depend on how requests were batched."""

import numpy as np

from shadowprice.algos.runtime.sampler import Sampler, entries
from shadowprice.backtest import synthetic


def test_it_keeps_the_latest_of_each_hour_whatever_the_batches():
    batch = synthetic.generate(150_000, 9, rate=lambda x: synthetic.day_and_night(9 * x)).batch
    batch.time[:] = synthetic.MIDNIGHT + 9 * (batch.time - synthetic.MIDNIGHT)
    whole, parts = Sampler("adaptive"), Sampler("adaptive")
    whole.add(batch)
    for begin in range(0, batch.size, 777):
        parts.add(batch.slice(begin, begin + 777))
        if begin % 5 == 0:
            parts.sample()
    sample = whole.sample().unpacked(9)
    in_parts = parts.sample().unpacked(9)
    assert all(np.array_equal(*pair) for pair in zip(sample, in_parts, strict=True))
    assert 0.9 * whole.capacity < entries(sample) < 1.01 * whole.capacity

    day, hour = np.divmod((sample.time - synthetic.MIDNIGHT) // 3600, 24)
    assert len(set(zip(day % 7 >= 5, hour, strict=True))) == 48
    assert set(day[hour == 15]) == {6, 8}
