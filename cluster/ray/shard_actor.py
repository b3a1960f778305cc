"""The actor that runs one shard's loop."""

import logging
import threading
import time
from concurrent.futures import Future
from logging.handlers import QueueHandler
from queue import SimpleQueue
from typing import Any, NamedTuple

from shadowprice.algos.base.batch import Batch
from shadowprice.algos.runtime.sampler import Sampler
from shadowprice.cluster.ray.actors import Actor, RayLink, finished, to_bytes
from shadowprice.cluster.ray.warmup import warm
from shadowprice.cluster.recovery.shard_loop import Assignment, ShardLoop, ShardProgress
from shadowprice.stream.kafka.client import adapter
from shadowprice.stream.kafka.connection import Connection

_SAMPLE_EVERY_S = 0.1
_STOP_WAIT_S = 0.5


class Peers(NamedTuple):
    """The actors that a shard calls."""

    dual: Any
    sampler: Any


class ShardPulse(NamedTuple):
    """A shard's answer to its supervisor."""

    progress: ShardProgress | None  # None while it starts
    stalled_s: float
    warm: bool  # its kernels are loaded
    ended: bool
    error: BaseException | None
    warnings: list[str]  # about its requests and events, since the last pulse


class ShardActor(Actor):
    """Runs the loop in a thread, so that it can answer its supervisor meanwhile.

    It may be started as a spare, which loads all that a shard needs and waits for `assign`.
    """

    def __init__(self, policy: str, connection: Connection, spare: bool) -> None:
        super().__init__()
        self._policy = policy
        self._link = RayLink(None)
        self._sampler: Any = None
        self._buffer = Sampler(policy)
        self._sent: Any = None
        self._sent_at = 0.0
        self._began = time.monotonic()
        self._assignment: Future[Assignment] = Future()
        self._warmed = False
        self._shard_loop: ShardLoop | None = None
        self._error: BaseException | None = None
        self._warnings: SimpleQueue[logging.LogRecord] = SimpleQueue()
        logging.getLogger("shadowprice.algos").addHandler(QueueHandler(self._warnings))
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._serve, args=[connection, spare], daemon=True)
        self._thread.start()

    def assign(self, assignment: Assignment, peers: Peers) -> str:
        """Become this shard. Gives its whereabouts."""
        self._meet(peers)
        self._began = time.monotonic()
        self._assignment.set_result(assignment)
        return self.whereabouts()

    def _meet(self, peers: Peers) -> None:
        self._link.dual = peers.dual
        self._sampler = peers.sampler

    def _serve(self, connection: Connection, spare: bool) -> None:
        try:
            if spare:
                adapter(connection)
                self._warm()
            # This comes first if the shard is awaited: it ends its predecessor's open transaction.
            self._shard_loop = ShardLoop(self._assignment.result(), self._link, self._sample)
            self._warm()
            self._shard_loop.serve(self._stop)
        except Exception as error:
            logging.getLogger(__name__).exception("a shard has failed")
            self._error = error

    def _warm(self) -> None:
        if not self._warmed:
            warm(self._policy, programs=False)
            self._warmed = True

    def _sample(self, batch: Batch) -> None:
        self._buffer.add(batch)
        if time.monotonic() - self._sent_at < _SAMPLE_EVERY_S:
            return
        if self._shard_loop and (self._sent is None or finished(self._sent)):
            sample = self._buffer.sample_for(self._shard_loop.problem)
            self._sent = self._sampler.add.remote(to_bytes(sample))
            self._buffer.clear()
        self._sent_at = time.monotonic()

    def pulse(self, peers: Peers | None, stop: bool) -> ShardPulse:
        """Take up a new dual and sampler, or the order to stop, and say how things stand."""
        if peers:
            self._meet(peers)
        if stop:
            self._stop.set()
            self._thread.join(_STOP_WAIT_S)
        shard_loop = self._shard_loop
        stepped_at = shard_loop.stepped_at if shard_loop else self._began
        return ShardPulse(
            progress=shard_loop.progress if shard_loop else None,
            stalled_s=min(time.monotonic() - stepped_at, self.probe()),
            warm=self._warmed,
            ended=not self._thread.is_alive(),
            error=self._error,
            warnings=[self._warnings.get().getMessage() for _ in range(self._warnings.qsize())],
        )
