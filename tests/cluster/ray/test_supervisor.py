"""The supervisor tells an actor that compiles from one that is stuck."""

import time

import numba
import pytest

from shadowprice.cluster.ray import actors, post
from shadowprice.cluster.ray.session import ray_session
from tests.jobs import wait_for

pytestmark = pytest.mark.slow


def test_a_long_compile_is_no_failure_and_a_hang_is(monkeypatch):
    class Slow(actors.Actor):
        def pulse(self, compile_s, hang_s):
            end = time.monotonic() + compile_s
            while time.monotonic() < end:
                numba.njit(lambda x: x + 1)(1)
            time.sleep(hang_s)
            return "done"

    with ray_session(None):
        slow = post.Post("slow")
        slow.fill(Slow)
        wait_for(lambda: slow.answer() or slow.answered, "its start")
        monkeypatch.setattr(post, "STALL_S", 4.0)
        slow.ask(post.SILENCE_S + 2, 0)
        assert wait_for(slow.answer, "the compile") == "done"

        monkeypatch.setattr(post, "STALL_S", 0.5)
        slow.ask(0, 600)
        with pytest.raises(TimeoutError, match="stalled"):
            wait_for(slow.answer, "the verdict")
