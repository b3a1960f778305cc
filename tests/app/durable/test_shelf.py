"""A folder writes a large history once, however many snapshots it takes."""

import numpy as np
import pytest

from shadowprice import Allocator, DurableAllocator, InputError, Problem
from tests.algos.policies.adaptive.traffic import log


def problem():
    history = log(np.arange(20_000.0), ad=np.random.default_rng(0).random(20_000))
    return Problem({"ad": 50}, horizon=500, history=history.drop_columns("time"))


def requests(begin, end):
    options = (
        [{"id": "ad", "reward": at * 0.37 % 1, "use": {"ad": 1}}] for at in range(begin, end)
    )
    return [{"id": at, "options": each} for at, each in enumerate(options, begin)]


def test_snapshots_name_the_history_and_open_with_it(tmp_path):
    with DurableAllocator(tmp_path, problem()) as durable:
        (part,) = tmp_path.glob("part-*")
        written = part.stat()
        durable.decide_many(requests(0, 100))
        prices = durable.prices
    (snapshot,) = tmp_path.glob("snapshot-*")
    assert snapshot.stat().st_size < written.st_size / 10
    assert (part.stat().st_ino, part.stat().st_mtime_ns) == (written.st_ino, written.st_mtime_ns)
    assert Allocator.load(snapshot).prices == prices
    with DurableAllocator(tmp_path, Problem({"ad": 50}, horizon=500)):
        assert not list(tmp_path.glob("part-*"))


@pytest.mark.parametrize(("content", "cause"), [(None, "cannot be read"), (b"other", "damaged")])
def test_a_lost_or_changed_part_is_named(tmp_path, content, cause):
    DurableAllocator(tmp_path, problem()).close()
    (part,) = tmp_path.glob("part-*")
    part.unlink()
    if content:
        part.write_bytes(content)
    with pytest.raises(InputError, match=f"{part.name}.*{cause}"):
        DurableAllocator(tmp_path)
