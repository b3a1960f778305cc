"""The actor that runs one shard's loop."""

import logging
import threading
import time
from logging.handlers import QueueHandler
from queue import SimpleQueue
from typing import Any, NamedTuple

from shadowprice.algos.base.batch import Batch
from shadowprice.algos.runtime.sampler import Sampler
from shadowprice.cluster.ray.actors import Actor, RayLink, finished, to_bytes
from shadowprice.cluster.ray.warmup import warm
from shadowprice.cluster.recovery.shard_loop import Assignment, ShardLoop, ShardProgress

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
    ended: bool
    error: BaseException | None
    warnings: list[str]  # about its requests and events, since the last pulse


class ShardActor(Actor):
    """Runs the loop in a thread, so that it can answer its supervisor meanwhile."""

    def __init__(self, assignment: Assignment, policy: str, peers: Peers) -> None:
        super().__init__()
        self._link = RayLink(peers.dual)
        self._sampler = peers.sampler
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

    def pulse(self, peers: Peers | None, stop: bool) -> ShardPulse:
        """Take up a new dual and sampler, or the order to stop, and say how things stand."""
        if peers:
            self._link.dual = peers.dual
            self._sampler = peers.sampler
        if stop:
            self._stop.set()
            self._thread.join(_STOP_WAIT_S)
        shard_loop = self._shard_loop
        stepped_at = shard_loop.stepped_at if shard_loop else self._began
        return ShardPulse(
            progress=shard_loop.progress if shard_loop else None,
            stalled_s=min(time.monotonic() - stepped_at, self.probe()),
            ended=not self._thread.is_alive(),
            error=self._error,
            warnings=[self._warnings.get().getMessage() for _ in range(self._warnings.qsize())],
        )
