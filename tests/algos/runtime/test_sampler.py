"""The sample is bounded, keeps every hour, and does not depend on how requests were batched."""

import numpy as np

from shadowprice.algos.runtime.sampler import Sampler, entries, stored_sample
from shadowprice.backtest import synthetic
from shadowprice.stream.base.serialization import pack, unpack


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


def test_a_sample_that_is_stored_as_changes_comes_back_whole():
    batch = synthetic.generate(24_000, 9, rate=np.ones_like).batch
    sampler = Sampler("adaptive", resources=1000)
    kept = sampler.sample()
    stored = []
    for begin in range(0, batch.size, 1000):
        sampler.add(batch.slice(begin, begin + 1000))
        changes = sampler.sample().since(kept)
        kept = sampler.sample()
        assert len(changes.blocks) <= 3
        stored.append(unpack("test", pack(changes.stored())))
    restored = stored_sample("adaptive", stored).unpacked(9)
    assert restored.resource.tolist() == batch.resource.tolist()
    np.testing.assert_allclose(restored.reward, batch.reward, atol=1e-5)
