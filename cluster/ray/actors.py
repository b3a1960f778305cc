"""The Ray actors: thin shells around the plain classes, and the links between them.

None is restarted by Ray. The supervisor replaces a failed one, with a new process and a new number.
"""

import contextlib
import functools
import logging
import math
import os
import pickle
import socket
import threading
import time
from collections import deque
from logging.handlers import QueueHandler
from queue import SimpleQueue
from typing import Any, NamedTuple

import numpy as np
import ray
from ray.exceptions import GetTimeoutError, RayError

from shadowprice.algos.base.batch import Batch
from shadowprice.algos.core.clock import HOUR
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.sampler import Sampler, solve
from shadowprice.cluster.ray.warmup import Compiles, warm
from shadowprice.cluster.recovery.shard_loop import Assignment, ShardLoop, ShardProgress
from shadowprice.cluster.sharding.dual import Dual
from shadowprice.cluster.sharding.protocol import Grant, Report

EXCHANGE_DEADLINE_S = 2.0
_AWAY_WAIT_S = 0.05
_SAMPLE_EVERY_S = 0.1
_ASK_EVERY_S = 1.0
_KEEP_EVERY_S = 3.0


class Actor:
    """What every actor can say of itself."""

    def __init__(self) -> None:
        self._compiles = Compiles()

    def whereabouts(self) -> str:
        """Its process and host, for the log."""
        return f"process {os.getpid()} on {socket.gethostname()}"

    def probe(self) -> float:
        """The seconds since it last compiled. Call it through `probe`."""
        return self._compiles.none_for_s()


def start(kind: type, *arguments: Any) -> Any:
    """An actor. It asks for a sliver of a CPU, so that any number fit on a small machine."""
    return _remote(kind).remote(*arguments)


@functools.cache
def _remote(kind: type) -> Any:
    """Ray keeps every class that it is sent for the rest of the run, so each is sent once."""
    options: Any = {"num_cpus": 0.01, "scheduling_strategy": "SPREAD", "enable_task_events": False}
    options["concurrency_groups"] = {"probe": 1}
    return ray.remote(**options)(kind)


def probe(actor: Any) -> Any:
    """A call that a thread of its own answers, so that a busy actor is told from a frozen one."""
    return actor.probe.options(concurrency_group="probe").remote()


def reply(reference: Any, deadline_s: float) -> Any:
    """The result of a call. Raises RayError if the call failed or missed its deadline."""
    return ray.get(reference, timeout=deadline_s)


def finished(reference: Any, wait_s: float = 0.0) -> bool:
    """Whether a call has ended. A large result may still be on another node."""
    return bool(ray.wait([reference], timeout=wait_s, fetch_local=False)[0])


def to_bytes(message: object) -> bytes:
    """Ray moves one string faster than many arrays, and would hand the arrays over read-only."""
    return pickle.dumps(message, protocol=4)


def writable(problem: ProblemSpec) -> ProblemSpec:
    """A copy whose arrays are not read-only, as Ray's are: those would be compiled for again."""
    copied: ProblemSpec = pickle.loads(to_bytes(problem))
    return copied


class DualActor(Actor):
    """The dual, warm, and answering in bytes."""

    def __init__(self, problem: ProblemSpec, *arguments: Any) -> None:
        super().__init__()
        self._problem = problem
        self._arguments = arguments

    @functools.cached_property
    def _dual(self) -> Dual:
        """Made by the first call, since no probe is answered while a constructor compiles."""
        warm(self._problem.policy)
        return Dual(writable(self._problem), *self._arguments)

    def whereabouts(self) -> str:
        return f"{super().whereabouts()}, at revision {self._dual.revision}"

    def exchange_bytes(self, report: bytes) -> bytes:
        return to_bytes(self._dual.exchange(pickle.loads(report)))

    def pulse(self, problem: tuple[ProblemSpec, int] | None, save: bool) -> tuple[Any, ...]:
        """Take up an edit, and say how things stand."""
        dual = self._dual
        if problem:
            dual.edit(writable(problem[0]), problem[1])
        figures = (dual.learned(), dual.standing()) if save else None
        return dual.revision, dual.confirmation(), figures

    def solve_request_bytes(self, revision: int) -> bytes:
        return to_bytes(self._dual.solve_request(revision))

    def apply_bytes(self, revision: int, solved: bytes) -> None:
        self._dual.apply(revision, pickle.loads(solved))


class RayLink:
    """A shard's way to the dual. At most one call is ever outstanding."""

    def __init__(self, dual: Any, deadline_s: float = EXCHANGE_DEADLINE_S) -> None:
        self.dual = dual
        self._deadline_s = deadline_s
        self._overdue: tuple[Any, Any] | None = None

    def exchange(self, report: Report) -> Grant | None:
        """None if the dual is dead or slow. That costs a short wait, which slows a backlog."""
        dual = self.dual
        overdue = self._overdue[1] if self._overdue and self._overdue[0] == dual else None
        if overdue and not finished(overdue, _AWAY_WAIT_S):
            return None
        self._overdue = None
        call = dual.exchange_bytes.remote(to_bytes(report))
        try:
            grant: Grant | None = pickle.loads(reply(call, self._deadline_s))
        except GetTimeoutError:
            self._overdue = dual, call
            return None
        except RayError:
            grant = None
        if not (grant and grant.lending):
            time.sleep(_AWAY_WAIT_S)
        return grant


class ShardPulse(NamedTuple):
    """A shard's answer to its supervisor."""

    progress: ShardProgress | None  # None while it starts
    stalled_s: float
    ended: bool
    error: BaseException | None
    warnings: list[str]  # about its requests and events, since the last pulse


class ShardActor(Actor):
    """Runs a worker in a thread, so that it can answer its supervisor meanwhile."""

    def __init__(self, assignment: Assignment, policy: str, dual: Any, sampler: Any) -> None:
        super().__init__()
        self._link = RayLink(dual)
        self._sampler = sampler
        self._policy = policy
        self._buffer = Sampler(policy)
        self._sent: Any = None
        self._sent_at = 0.0
        self._began = time.monotonic()
        self._shard_loop: ShardLoop | None = None
        self._error: BaseException | None = None
        self._warnings: SimpleQueue[logging.LogRecord] = SimpleQueue()
        logging.getLogger("shadowprice.algos").addHandler(QueueHandler(self._warnings))
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._serve, args=[assignment], daemon=True)
        self._thread.start()

    def _serve(self, assignment: Assignment) -> None:
        try:
            self._shard_loop = ShardLoop(assignment, self._link, self._sample)
            warm(self._policy, programs=False)
            self._shard_loop.serve(self._stop)
        except Exception as error:
            logging.getLogger(__name__).exception("shard %d has failed", assignment.shard)
            self._error = error

    def _sample(self, batch: Batch) -> None:
        self._buffer.add(batch)
        if time.monotonic() - self._sent_at < _SAMPLE_EVERY_S:
            return
        if self._sent is None or finished(self._sent):
            self._sent = self._sampler.add.remote(to_bytes(self._buffer.sample()))
            self._buffer = Sampler(self._policy)
        self._sent_at = time.monotonic()

    def pulse(self, peers: tuple[Any, Any] | None, stop: bool) -> ShardPulse:
        """Take up a new dual and sampler, or the order to stop, and say how things stand."""
        if peers:
            self._link.dual, self._sampler = peers
        if stop:
            self._stop.set()
            self._thread.join(0.5)
        shard_loop = self._shard_loop
        stalled_s = time.monotonic() - (shard_loop.stepped_at if shard_loop else self._began)
        stalled_s = min(stalled_s, self.probe())
        progress = shard_loop.progress if shard_loop else None
        warnings = [self._warnings.get().getMessage() for _ in range(self._warnings.qsize())]
        return ShardPulse(progress, stalled_s, not self._thread.is_alive(), self._error, warnings)


class SamplerActor(Actor):
    """Fetches the dual's solve requests and solves them in a thread, while samples come in."""

    def __init__(self, problem: ProblemSpec, revision: int, dual: Any, saved: bytes) -> None:
        super().__init__()
        self._problem = (writable(problem), revision)
        self._dual = dual
        self._sampler = Sampler(problem.policy)
        self._lock = threading.Lock()
        if sample := pickle.loads(saved):
            self._sampler.add(sample)
        self._kept_at = -math.inf
        self._kept_until = -math.inf
        self._news = threading.Event()
        self._results: deque[bool] = deque()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def add(self, batch: bytes) -> None:
        with self._lock:
            self._sampler.add(pickle.loads(batch))
        self._news.set()

    def _serve(self) -> None:
        warm(self._problem[0].policy)
        while True:
            # A dual that is away will be replaced, and its successor asks again.
            with contextlib.suppress(RayError):
                self._fetch_and_solve(self._dual)
            self._news.wait(_ASK_EVERY_S)
            self._news.clear()

    def _fetch_and_solve(self, dual: Any) -> None:
        problem, revision = self._problem
        solve_request = pickle.loads(
            reply(dual.solve_request_bytes.remote(revision), EXCHANGE_DEADLINE_S)
        )
        if solve_request:
            with self._lock:
                sample = self._sampler.sample()
            solved = solve(problem, solve_request, sample)
            self._results.append(solved is not None)
            reply(dual.apply_bytes.remote(revision, to_bytes(solved)), EXCHANGE_DEADLINE_S)

    def _to_keep(self, stop: bool) -> Batch | None:
        """The sample, if it has another hour to show. One without times soon fills again."""
        if time.monotonic() - self._kept_at < _KEEP_EVERY_S and not stop:
            return None
        self._kept_at = time.monotonic()
        with self._lock:
            sample = self._sampler.sample()
        until = np.nanmax(sample.time, initial=-math.inf)
        if not until > self._kept_until + (0 if stop else HOUR):
            return None
        self._kept_until = until
        return sample

    def pulse(
        self, problem: tuple[ProblemSpec, int] | None, dual: Any, stop: bool
    ) -> tuple[int, int, int, Batch | None]:
        """Take up an edit or a new dual.

        Give the revision, the programs solved and failed since the last call, and a sample to save.
        """
        if not self._thread.is_alive():
            raise RuntimeError("the sampler's thread has ended")
        if problem:
            self._problem = writable(problem[0]), problem[1]
        self._dual = dual or self._dual
        results = [self._results.popleft() for _ in range(len(self._results))]
        return self._problem[1], results.count(True), results.count(False), self._to_keep(stop)
