"""What all actors share, and the dual's actor with the link to it.

Actors are thin shells around the plain classes. None is restarted by Ray: the supervisor replaces a
failed one, with a new process and a new number.
"""

import functools
import os
import pickle
import socket
import time
from typing import Any, NamedTuple

import ray
from ray.exceptions import GetTimeoutError, RayError

from shadowprice.algos.core.policy import Arrays
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.engine import Standing
from shadowprice.algos.runtime.prospects import Prospects
from shadowprice.cluster.ray.warmup import Compiles, warm
from shadowprice.cluster.sharding.dual import Confirmation, Dual
from shadowprice.cluster.sharding.protocol import Grant, Report

EXCHANGE_DEADLINE_S = 2.0
_AWAY_WAIT_S = 0.05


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


class DualPulse(NamedTuple):
    """The dual's answer to its supervisor."""

    revision: int
    confirmation: Confirmation
    learned: Arrays | None
    standing: Standing | None
    prospects: Prospects | None


class _Call(NamedTuple):
    actor: Any
    reference: Any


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

    def pulse(self, edition: bytes, save: bool) -> DualPulse:
        """Take up an edit, and say how things stand. The figures are given only to be saved."""
        dual = self._dual
        dual.edit(pickle.loads(edition))
        learned = dual.learned() if save else None
        standing = dual.standing() if save else None
        prospects = Prospects.of(dual.engine) if save else None
        return DualPulse(dual.revision, dual.confirmation(), learned, standing, prospects)

    def solve_request_bytes(self, revision: int) -> bytes:
        return to_bytes(self._dual.solve_request(revision))

    def apply_bytes(self, revision: int, solved: bytes) -> None:
        self._dual.apply(revision, pickle.loads(solved))


class RayLink:
    """A shard's way to the dual. At most one call is ever outstanding."""

    def __init__(self, dual: Any, deadline_s: float = EXCHANGE_DEADLINE_S) -> None:
        self.dual = dual
        self._deadline_s = deadline_s
        self._overdue: _Call | None = None

    def exchange(self, report: Report) -> Grant | None:
        """None if the dual is dead or slow. That costs a short wait, which slows a backlog."""
        dual = self.dual
        overdue = self._overdue
        if overdue and overdue.actor == dual and not finished(overdue.reference, _AWAY_WAIT_S):
            return None
        self._overdue = None
        call = dual.exchange_bytes.remote(to_bytes(report))
        try:
            grant: Grant | None = pickle.loads(reply(call, self._deadline_s))
        except GetTimeoutError:
            self._overdue = _Call(dual, call)
            return None
        except RayError:
            grant = None
        if not (grant and grant.lending):
            time.sleep(_AWAY_WAIT_S)
        return grant
