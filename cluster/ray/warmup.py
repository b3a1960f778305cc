"""Load or compile a policy's kernels before any request has to wait for them."""

import math
import time

import numpy as np
from numba.core import event

from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.sampler import Sampler
from shadowprice.algos.runtime.warmup import (
    REQUESTS,
    freeze,
    small_problem,
    small_request,
    warm_processor,
)
from shadowprice.cluster.sharding.dual import Dual
from shadowprice.cluster.sharding.shard import Shard
from shadowprice.stream.kafka.topics import ConsumerRecord, Topics
from shadowprice.stream.messages.decode import micro_batches
from shadowprice.stream.messages.encode import RecordEncoder


class Compiles(event.Listener):  # type: ignore[misc]
    """Notices when any thread of this process compiles, since that can take minutes."""

    def __init__(self) -> None:
        self._open: list[object] = []
        self._ended_at = -math.inf
        event.register("numba:compile", self)

    def on_start(self, started: object) -> None:
        self._open.append(started)

    def on_end(self, _: object) -> None:
        self._ended_at = time.monotonic()
        del self._open[-1:]

    def none_for_s(self) -> float:
        """How long ago the last compile ended, which is 0 during one."""
        return 0.0 if self._open else time.monotonic() - self._ended_at


def warm(policy: str, programs: bool = True) -> None:
    """Take a few requests through a shard and a dual of their own, and a sampler too if asked."""
    small = small_problem(policy)
    dual = Dual(small, [0])
    sampler = Sampler(policy)
    shard = Shard(small, dual, 0)
    for number in range(REQUESTS):
        batch = small_request(small, number)
        shard.decide(batch, np.zeros(1, np.int64))
        shard.exchange()
        sampler.add(batch)
        if programs and (request := dual.solve_request(0)):
            dual.apply(0, sampler.solve(small, request))
    shard.committed(shard.changes())
    dual.standing()
    warm_processor(policy, requests=1)  # for holds, users and explanations
    _warm_records(small)
    freeze()


def _warm_records(problem: ProblemSpec) -> None:
    value = b'{"id": 1, "user": 1, "options": [{"id": 1, "reward": 1, "use": {"r0": 1}}]}'
    (micro_batch,) = micro_batches([ConsumerRecord("warming", 0, 0, 0, None, value, ())], problem)
    RecordEncoder(Topics("warming"), 1).decisions(problem, 0, micro_batch, np.zeros(1, np.int64))
