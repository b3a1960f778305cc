"""The actor that keeps the sample, and solves the policy's programs on it."""

import contextlib
import math
import pickle
import threading
import time
from collections import deque
from typing import Any, NamedTuple

from ray.exceptions import RayError

from shadowprice.algos.core.clock import HOUR
from shadowprice.algos.core.sample import Sample
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.sampler import Sampler, solve
from shadowprice.cluster.ray.actors import (
    EXCHANGE_DEADLINE_S,
    Actor,
    reply,
    to_bytes,
    writable,
)
from shadowprice.cluster.ray.warmup import warm

_ASK_EVERY_S = 1.0
_KEEP_EVERY_S = 3.0


class SamplerPulse(NamedTuple):
    """The sampler's answer to its supervisor."""

    revision: int
    solved: int  # programs, since the last pulse
    failed: int
    sample: Sample | None  # the blocks that have changed, to be saved


class _Followed(NamedTuple):
    problem: ProblemSpec
    revision: int


class SamplerActor(Actor):
    """Fetches the dual's solve requests and solves them in a thread, while samples come in."""

    def __init__(self, problem: ProblemSpec, revision: int, dual: Any, saved: bytes) -> None:
        super().__init__()
        self._followed = _Followed(writable(problem), revision)
        self._dual = dual
        self._sampler = Sampler(problem.policy, len(problem.resources))
        self._lock = threading.Lock()
        if sample := pickle.loads(saved):
            self._sampler.add(sample)
        self._kept = self._sampler.sample()
        self._kept_at = -math.inf
        self._kept_until = -math.inf
        self._news = threading.Event()
        self._results: deque[bool] = deque()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def add(self, batch: bytes) -> None:
        """Take in a shard's sample."""
        with self._lock:
            self._sampler.add(pickle.loads(batch))
        self._news.set()

    def _serve(self) -> None:
        warm(self._followed.problem.policy)
        while True:
            # A dual that is away will be replaced, and its successor asks again.
            with contextlib.suppress(RayError):
                self._fetch_and_solve(self._dual)
            self._news.wait(_ASK_EVERY_S)
            self._news.clear()

    def _fetch_and_solve(self, dual: Any) -> None:
        problem, revision = self._followed
        call = dual.solve_request_bytes.remote(revision)
        if solve_request := pickle.loads(reply(call, EXCHANGE_DEADLINE_S)):
            with self._lock:
                sample = self._sampler.sample_for(problem)
            solved = solve(problem, solve_request, sample)
            self._results.append(solved is not None)
            reply(dual.apply_bytes.remote(revision, to_bytes(solved)), EXCHANGE_DEADLINE_S)

    def _to_keep(self, stop: bool) -> Sample | None:
        """The changes, once there is another hour to show. A sample without times soon refills."""
        if time.monotonic() - self._kept_at < _KEEP_EVERY_S and not stop:
            return None
        self._kept_at = time.monotonic()
        with self._lock:
            sample = self._sampler.sample()
        until = sample.latest_time
        if not until > self._kept_until + (0 if stop else HOUR):
            return None
        changed = sample.since(self._kept)
        self._kept = sample
        self._kept_until = until
        return changed

    def pulse(self, edition: bytes, dual: Any, stop: bool) -> SamplerPulse:
        """Take up an edit or a new dual, and say how things stand."""
        if not self._thread.is_alive():
            raise RuntimeError("the sampler's thread has ended")
        if (news := pickle.loads(edition)) and news.revision > self._followed.revision:
            self._followed = _Followed(news.applied(self._followed.problem), news.revision)
        self._dual = dual or self._dual
        results = [self._results.popleft() for _ in range(len(self._results))]
        return SamplerPulse(
            self._followed.revision,
            solved=results.count(True),
            failed=results.count(False),
            sample=self._to_keep(stop),
        )
