"""Keeps a job's actors alive. It never waits on one, so none can hold up the others."""

import dataclasses
import logging
import time
from collections import Counter
from typing import Any

import ray
from ray.exceptions import RayError

from shadowprice.algos.base.batch import Batch
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.core.policy import Arrays
from shadowprice.algos.runtime.engine import Standing
from shadowprice.cluster.ray import actors
from shadowprice.cluster.recovery.coordinator import Coordinator
from shadowprice.cluster.recovery.shard_loop import Assignment
from shadowprice.cluster.recovery.store import KafkaStore
from shadowprice.cluster.sharding.dual import Confirmation
from shadowprice.stream.kafka.errors import AccessDenied, OffsetsLost

log = logging.getLogger(__name__)

SILENCE_S = 5.0
# A new actor may wait for a node, and a shard may be waiting out Kafka's deadlines.
START_S = STALL_S = 120.0
_PROBE_AFTER_S = 1.0
_MOST_BACKOFF_S = 10.0


@dataclasses.dataclass(eq=False)
class _Post:
    """One role, and the actor that fills it now."""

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
    revision: int = -1
    peers: Any = None  # what it knows of the other actors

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
        if self.probe is None:
            if now - max(self.called_at, self.probed_at) > _PROBE_AFTER_S:
                self.probe = actors.probe(self.actor)
                self.probed_at = now
        elif actors.finished(self.probe):
            self.called_at = max(self.called_at, now - actors.reply(self.probe, SILENCE_S))
            self.probe = None
            self.heard = True
            if now - self.called_at > STALL_S:
                raise TimeoutError(f"stalled for {STALL_S:g} s")
        elif now - self.probed_at > (patience_s := SILENCE_S if self.heard else START_S):
            raise TimeoutError(f"no answer in {patience_s:g} s")

    def ask(self, *arguments: Any) -> None:
        self.call = self.actor.pulse.remote(*arguments)
        self.called_at = time.monotonic()

    def fill(self, kind: type, *arguments: Any) -> None:
        self.actor = actors.start(kind, *arguments)
        self.started_at = time.monotonic()
        self.call = self.actor.whereabouts.remote()
        self.called_at = self.started_at
        self.answered = self.heard = False

    def vacate(self) -> None:
        if self.actor is not None:
            ray.kill(self.actor)
        self.actor = self.call = self.probe = None


class Supervisor:
    """`tend` collects answers, and `staff` starts whoever is missing."""

    def __init__(
        self, store: KafkaStore, coordinator: Coordinator, skip_lost: bool, max_age_s: float
    ) -> None:
        self._store = store
        self._coordinator = coordinator
        self._reading = skip_lost, max_age_s
        shards = coordinator.job.shards
        self._dual = _Post("dual")
        self._sampler = _Post("sampler")
        self._shards = [_Post(f"shard {index}") for index in range(shards)]
        self._incarnations = [0] * shards
        self._serving = [False] * shards
        self._ended = [False] * shards
        self.progress = list(coordinator.inherited)
        self.throttled_s = 0.0  # summed over the shards
        self.confirmation: Confirmation | None = None
        self.learned: Arrays | None = None  # not yet saved
        self.sample: Batch | None = None  # not yet saved
        self.standing: Standing | None = None
        self.restarts: Counter[str] = Counter()
        self.programs = {"solved": 0, "failed": 0}
        self.wants_figures = False
        self.announce()

    def announce(self) -> None:
        """Pass the coordinator's problem on from now. The caller has seen it committed."""
        self._edition = self._coordinator.problem, self._coordinator.job.revision

    @property
    def vacancies(self) -> bool:
        """Whether `staff` has anyone to start now."""
        posts = (self._dual, self._sampler, *self._shards)
        now = time.monotonic()
        return any(post.actor is None and now >= post.not_before for post in posts)

    @property
    def serving(self) -> bool:
        """Whether every shard is deciding requests and the dual is there."""
        return all(self._serving) and self._dual.actor is not None and self._dual.answered

    @property
    def ended(self) -> bool:
        """Whether every shard has stopped."""
        return all(
            end or post.actor is None for end, post in zip(self._ended, self._shards, strict=True)
        )

    def staff(self) -> None:
        """Fill the vacant posts. The caller has just made sure that this run still owns the job."""
        coordinator = self._coordinator
        now = time.monotonic()
        problem = coordinator.problem
        job = coordinator.job
        vacant = [
            at
            for at, post in enumerate(self._shards)
            if post.actor is None and now >= post.not_before
        ]
        for index in vacant:
            self._incarnations[index] += 1
        if self._dual.actor is None and (vacant or now >= self._dual.not_before):
            learned = coordinator.prices()
            self._dual.fill(actors.DualActor, problem, self._incarnations, job.revision, learned)
            self._dual.revision = job.revision
        if self._dual.actor is None:
            return
        if self._sampler.actor is None and (vacant or now >= self._sampler.not_before):
            sample = actors.to_bytes(coordinator.sample)
            self._sampler.fill(actors.SamplerActor, problem, job.revision, self._dual.actor, sample)
            self._sampler.revision = job.revision
            self._sampler.peers = self._dual.actor
        peers = self._dual.actor, self._sampler.actor
        for index in vacant:
            owner = job.run, self._incarnations[index]
            assignment = Assignment(self._store, index, job.shards, owner, *self._reading)
            self._shards[index].fill(actors.ShardActor, assignment, problem.policy, *peers)
            self._shards[index].peers = peers

    def tend(self, stop: bool = False) -> None:
        """Take in what has been answered, ask again, and remove whoever has failed."""
        for index, post in enumerate((*self._shards, self._dual, self._sampler)):
            try:
                if post.actor is None:
                    continue
                if post is self._dual:
                    self._tend_dual(post)
                elif post is self._sampler:
                    self._tend_sampler(post, stop)
                else:
                    self._tend_shard(post, index, stop)
            except (RayError, TimeoutError) as error:
                self._remove(post, error)

    def _news(self, post: _Post) -> Any:
        return self._edition if post.revision < self._edition[1] else None

    def _tend_dual(self, post: _Post) -> None:
        if answer := post.answer():
            post.revision, confirmation, figures = answer
            self.confirmation = confirmation
            if figures and post.revision == self._coordinator.job.revision:
                self.learned, standing = figures
                # A new dual knows no spend until every shard has reported.
                self.standing = standing if confirmation.revision >= 0 else self.standing
        if post.call is None:
            post.ask(self._news(post), self.wants_figures)
            self.wants_figures = False

    def _tend_sampler(self, post: _Post, stop: bool) -> None:
        if answer := post.answer():
            post.revision, solved, failed, sample = answer
            self.sample = sample or self.sample
            self.programs["solved"] += solved
            self.programs["failed"] += failed
            if failed:
                log.warning("a sample program failed, so prices go on without it")
        if post.call is None:
            dual = self._dual.actor
            post.ask(self._news(post), dual if dual != post.peers else None, stop)
            post.peers = dual

    def _tend_shard(self, post: _Post, index: int, stop: bool) -> None:
        if pulse := post.answer():
            for warning in pulse.warnings:
                log.warning("%s: %s", post.name, warning)
            if isinstance(pulse.error, AccessDenied | OffsetsLost | InputError):
                raise pulse.error
            if pulse.error or pulse.stalled_s > STALL_S:
                self._remove(post, pulse.error or TimeoutError(f"stalled for {STALL_S:g} s"))
                return
            if pulse.progress and not self._serving[index]:
                log.info("%s is serving", post.name)
            self._serving[index] = pulse.progress is not None
            self._ended[index] = pulse.ended
            if pulse.progress:
                waited_s = pulse.progress.throttled_s - self.progress[index].throttled_s
                self.throttled_s += max(waited_s, 0)
                self.progress[index] = pulse.progress
        if post.call is None:
            peers = self._dual.actor, self._sampler.actor
            changed = peers != post.peers and None not in peers
            post.ask(peers if changed else None, stop)
            post.peers = peers if changed else post.peers

    def _remove(self, post: _Post, error: BaseException) -> None:
        now = time.monotonic()
        post.failures = post.failures + 1 if now - post.started_at < 2 * _MOST_BACKOFF_S else 0
        post.not_before = now + min(0.5 * max(post.failures - 2, 0), _MOST_BACKOFF_S)
        cause = getattr(error, "cause", None) or error
        summary = str(cause).strip().partition("\n")[0] or type(cause).__name__
        log.warning("%s has failed and will be replaced: %s", post.name, summary)
        self.restarts[post.name.split()[0]] += 1
        post.vacate()
        if post in self._shards:
            self._serving[self._shards.index(post)] = False

    def dismiss(self) -> None:
        """End every actor."""
        for post in (*self._shards, self._sampler, self._dual):
            post.vacate()
