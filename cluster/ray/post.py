"""One role of a run, and the actor that fills it. No call here waits on that actor."""

import dataclasses
import logging
import time
from typing import Any

import ray

from shadowprice.cluster.ray import actors

log = logging.getLogger(__name__)

SILENCE_S = 5.0
# A new actor may wait for a node, and a shard may be waiting out Kafka's deadlines.
START_S = 120.0
STALL_S = 120.0
_PROBE_AFTER_S = 1.0
_FAILURES_WITHOUT_BACKOFF = 2
_BACKOFF_STEP_S = 0.5
_MOST_BACKOFF_S = 10.0


@dataclasses.dataclass(eq=False)
class Post:
    """At most one call is outstanding. While that takes long, probes show that the actor lives."""

    name: str
    actor: Any = None
    call: Any = None
    called_at: float = 0.0
    probe: Any = None
    probed_at: float = 0.0
    heard: bool = False  # whether it has answered anything, if only a probe
    answered: bool = False  # since it was started
    started_at: float = 0.0
    failures: int = 0  # in a row, each soon after a start
    not_before: float = 0.0
    revision: int = -1  # of the problem that it follows
    peers: Any = None  # what it knows of the other actors

    @property
    def role(self) -> str:
        """Its name without a shard's number."""
        return self.name.split()[0]

    @property
    def wanted(self) -> bool:
        """Whether it is vacant, and its backoff is over."""
        return self.actor is None and time.monotonic() >= self.not_before

    def answer(self) -> Any:
        """The result of the call if it has come. Raises RayError, or TimeoutError on silence."""
        if self.call is None:
            return None
        if not actors.finished(self.call):
            self._check_alive()
            return None
        call = self.call
        self.call = None
        self.probe = None
        self.heard = True
        result = actors.reply(call, SILENCE_S)
        if self.answered:
            return result
        self.answered = True
        log.info("%s has started as %s", self.name, result)
        return None

    def _check_alive(self) -> None:
        """A frozen actor is given up quickly, a busy one slowly, and one that compiles never."""
        now = time.monotonic()
        patience_s = SILENCE_S if self.heard else START_S
        if self.probe is None:
            if now - max(self.called_at, self.probed_at) > _PROBE_AFTER_S:
                self.probe = actors.probe(self.actor)
                self.probed_at = now
        elif actors.finished(self.probe):
            compiled_at = now - actors.reply(self.probe, SILENCE_S)
            self.called_at = max(self.called_at, compiled_at)
            self.probe = None
            self.heard = True
            require_progress(now - self.called_at)
        elif now - self.probed_at > patience_s:
            raise TimeoutError(f"no answer in {patience_s:g} s")

    def ask(self, *arguments: Any) -> None:
        """Call the actor's `pulse`."""
        self.call = self.actor.pulse.remote(*arguments)
        self.called_at = time.monotonic()

    def fill(self, kind: type, *arguments: Any) -> None:
        """Start an actor."""
        actor = actors.start(kind, *arguments)
        self.seat(actor, actor.whereabouts.remote())

    def seat(self, actor: Any, first_call: Any, heard: bool = False) -> None:
        """Take on an actor, whose first call gives its whereabouts."""
        self.actor = actor
        self.started_at = time.monotonic()
        self.call = first_call
        self.called_at = self.started_at
        self.answered = False
        self.heard = heard

    def back_off(self) -> None:
        """Count a failure. After several in quick succession, the next start waits a while."""
        now = time.monotonic()
        short_lived = now - self.started_at < 2 * _MOST_BACKOFF_S
        self.failures = self.failures + 1 if short_lived else 0
        steps = max(self.failures - _FAILURES_WITHOUT_BACKOFF, 0)
        self.not_before = now + min(steps * _BACKOFF_STEP_S, _MOST_BACKOFF_S)

    def release(self) -> Any:
        """Give up the actor, alive. None if the post was vacant."""
        actor = self.actor
        self.actor = None
        self.call = None
        self.probe = None
        self.heard = False
        return actor

    def vacate(self) -> None:
        """End the actor, if there is one."""
        if (actor := self.release()) is not None:
            ray.kill(actor)


def require_progress(stalled_s: float) -> None:
    """Raise TimeoutError for an actor that answers, but has done no work for too long."""
    if stalled_s > STALL_S:
        raise TimeoutError(f"stalled for {STALL_S:g} s")
