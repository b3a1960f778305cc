"""What the tests of the durable allocator share."""

import time
from unittest import mock

from shadowprice import Problem
from shadowprice.durable.snapshots import Snapshots
from tests.requests import request

NOON = 1_772_452_800.0  # 2026-03-02T12:00Z
PLAIN = Problem({"x": 1000}, horizon=1000, policy="greedy")


def crash(allocator):
    """End it with no last snapshot, which leaves the folder as a kill would."""
    with mock.patch.object(Snapshots, "finish"):
        allocator.close()


def unit(name, **more):
    return request(name, (1, {"x": 1}), **more)


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)
