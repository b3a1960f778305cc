"""Keeps a job's actors alive. It never waits on one, so none can hold up the others."""

import dataclasses
import logging
import math
import time
from collections import Counter
from typing import Any, NamedTuple

from ray.exceptions import RayError

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.core.policy import Arrays
from shadowprice.algos.core.sample import Sample
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.engine import Standing
from shadowprice.algos.runtime.prospects import Prospects
from shadowprice.cluster.ray import actors
from shadowprice.cluster.ray.actors import DualActor
from shadowprice.cluster.ray.post import Post, require_progress
from shadowprice.cluster.ray.sampler_actor import SamplerActor
from shadowprice.cluster.ray.shard_actor import Peers, ShardActor, ShardPulse
from shadowprice.cluster.recovery.coordinator import Coordinator
from shadowprice.cluster.recovery.shard_loop import Assignment
from shadowprice.cluster.recovery.store import KafkaStore
from shadowprice.cluster.sharding.dual import Confirmation
from shadowprice.stream.kafka.errors import AccessDenied, OffsetsLost

log = logging.getLogger(__name__)

_SPARE_PULSE_S = 0.5
_FIRST_SPARE_AFTER_S = 5.0  # of serving. A run's first seconds are its busiest


@dataclasses.dataclass(eq=False)
class _ShardPost(Post):
    index: int = 0
    incarnation: int = 0
    serving: bool = False
    ended: bool = False


class DualFigures(NamedTuple):
    """The dual's latest, with the problem that they are of."""

    problem: ProblemSpec
    standing: Standing
    prospects: Prospects


class Supervisor:
    """`tend` collects answers, and `staff` starts whoever is missing.

    A new process takes seconds to import and to load its kernels. So one spare does that ahead, and
    takes the place of the next shard that dies.
    """

    def __init__(
        self, store: KafkaStore, coordinator: Coordinator, skip_lost: bool, max_age_s: float
    ) -> None:
        self._store = store
        self._coordinator = coordinator
        self._skip_lost = skip_lost
        self._max_age_s = max_age_s
        self._dual = Post("dual")
        self._sampler = Post("sampler")
        self._shards = [_ShardPost(f"shard {at}", index=at) for at in range(coordinator.job.shards)]
        self._spare = Post("spare")
        self._spare_is_warm = False
        self._serving_since = math.inf
        self._posts = (*self._shards, self._dual, self._sampler)
        self.progress = list(coordinator.inherited)
        self.throttled_s = 0.0  # summed over the shards
        self.confirmation: Confirmation | None = None
        self.learned: Arrays | None = None  # not yet saved
        self.figures: DualFigures | None = None
        self.sample: Sample | None = None  # the changes that are not yet saved
        self.restarts: Counter[str] = Counter()
        self.programs = {"solved": 0, "failed": 0}
        self.wants_figures = False

    @property
    def vacancies(self) -> bool:
        """Whether `staff` has anyone to start now."""
        return any(post.wanted for post in self._posts)

    @property
    def serving(self) -> bool:
        """Whether every shard is deciding requests and the dual is there."""
        has_dual = self._dual.actor is not None and self._dual.answered
        return has_dual and all(post.serving for post in self._shards)

    @property
    def ended(self) -> bool:
        """Whether every shard has stopped."""
        return all(post.ended or post.actor is None for post in self._shards)

    def staff(self) -> None:
        """Fill the vacant posts. The caller has just made sure that this run still owns the job."""
        shards = [post for post in self._shards if post.wanted]
        for post in shards:
            post.incarnation += 1
        # A new shard needs the other two, so they do not wait out their backoff then.
        if self._dual.wanted or (shards and self._dual.actor is None):
            self._start_dual()
        if self._dual.actor is None:
            return
        if self._sampler.wanted or (shards and self._sampler.actor is None):
            self._start_sampler()
        for post in shards:
            self._start_shard(post)

    def _start_dual(self) -> None:
        coordinator = self._coordinator
        revision = coordinator.job.revision
        incarnations = [post.incarnation for post in self._shards]
        learned = coordinator.prices()
        self._dual.fill(DualActor, coordinator.problem, incarnations, revision, learned)
        self._dual.revision = revision

    def _start_sampler(self) -> None:
        coordinator = self._coordinator
        revision = coordinator.job.revision
        sample = actors.to_bytes(coordinator.sample)
        self._sampler.fill(SamplerActor, coordinator.problem, revision, self._dual.actor, sample)
        self._sampler.revision = revision
        self._sampler.peers = self._dual.actor

    def _start_shard(self, post: _ShardPost) -> None:
        job = self._coordinator.job
        assignment = Assignment(
            self._store,
            shard=post.index,
            shards=job.shards,
            owner=(job.run, post.incarnation),
            skip_lost=self._skip_lost,
            max_age_s=self._max_age_s,
        )
        post.peers = Peers(self._dual.actor, self._sampler.actor)
        heard = self._spare.heard
        actor = self._spare.release() or self._new_shard_actor(spare=False)
        post.seat(actor, actor.assign.remote(assignment, post.peers), heard)

    def _new_shard_actor(self, spare: bool) -> Any:
        policy = self._coordinator.problem.policy
        return actors.start(ShardActor, policy, self._store.connection, spare)

    def keep_spare(self) -> None:
        """Start a spare if there is none. It waits until all serve, so as not to slow them."""
        if not (self._spare.wanted and self.serving):
            return
        self._serving_since = min(self._serving_since, time.monotonic())
        if time.monotonic() > self._serving_since + _FIRST_SPARE_AFTER_S:
            actor = self._new_shard_actor(spare=True)
            self._spare.seat(actor, actor.whereabouts.remote())
            self._spare_is_warm = False

    def tend(self, stop: bool = False) -> None:
        """Take in what has been answered, ask again, and remove whoever has failed."""
        for post in (self._spare, *self._posts):
            if post.actor is None:
                continue
            try:
                if isinstance(post, _ShardPost):
                    self._tend_shard(post, stop)
                elif post is self._dual:
                    self._tend_dual(post)
                elif post is self._sampler:
                    self._tend_sampler(post, stop)
                else:
                    self._tend_spare(post)
            except (RayError, TimeoutError) as error:
                self._remove(post, error)

    def _news(self, post: Post) -> bytes:
        """The edition that a post lacks, or None. The coordinator has seen it committed."""
        return actors.to_bytes(self._coordinator.revisions.since(post.revision))

    def _tend_dual(self, post: Post) -> None:
        if pulse := post.answer():
            post.revision = pulse.revision
            self.confirmation = pulse.confirmation
            if pulse.standing and pulse.revision == self._coordinator.job.revision:
                self.learned = pulse.learned
                # A new dual knows no spend until every shard has reported.
                if pulse.confirmation.revision >= 0 and pulse.prospects:
                    problem = self._coordinator.problem
                    self.figures = DualFigures(problem, pulse.standing, pulse.prospects)
        if post.call is None:
            post.ask(self._news(post), self.wants_figures)
            self.wants_figures = False

    def _tend_sampler(self, post: Post, stop: bool) -> None:
        if pulse := post.answer():
            post.revision = pulse.revision
            if pulse.sample:
                self.sample = (self.sample or pulse.sample).updated(pulse.sample)
            self.programs["solved"] += pulse.solved
            self.programs["failed"] += pulse.failed
            if pulse.failed:
                log.warning("a sample program failed, so prices go on without it")
        if post.call is None:
            dual = self._dual.actor
            post.ask(self._news(post), dual if dual != post.peers else None, stop)
            post.peers = dual

    def _tend_spare(self, post: Post) -> None:
        if pulse := post.answer():
            if pulse.error:
                self._remove(post, pulse.error)
                return
            if pulse.warm and not self._spare_is_warm:
                log.info("spare is ready")
            self._spare_is_warm = pulse.warm
        if post.call is None and time.monotonic() > post.called_at + _SPARE_PULSE_S:
            post.ask(None, False)

    def _tend_shard(self, post: _ShardPost, stop: bool) -> None:
        if pulse := post.answer():
            for warning in pulse.warnings:
                log.warning("%s: %s", post.name, warning)
            if isinstance(pulse.error, AccessDenied | OffsetsLost | InputError):
                raise pulse.error
            if pulse.error:
                self._remove(post, pulse.error)
                return
            require_progress(pulse.stalled_s)
            self._note_progress(post, pulse)
        if post.call is None:
            peers = Peers(self._dual.actor, self._sampler.actor)
            if peers == post.peers or None in peers:
                post.ask(None, stop)
            else:
                post.ask(peers, stop)
                post.peers = peers

    def _note_progress(self, post: _ShardPost, pulse: ShardPulse) -> None:
        if pulse.progress and not post.serving:
            log.info("%s is serving", post.name)
        post.serving = pulse.progress is not None
        post.ended = pulse.ended
        if pulse.progress:
            waited_s = pulse.progress.throttled_s - self.progress[post.index].throttled_s
            self.throttled_s += max(waited_s, 0)
            self.progress[post.index] = pulse.progress

    def _remove(self, post: Post, error: BaseException) -> None:
        cause = getattr(error, "cause", None) or error
        summary = str(cause).strip().partition("\n")[0] or type(cause).__name__
        log.warning("%s has failed and will be replaced: %s", post.name, summary)
        self.restarts[post.role] += 1
        post.back_off()
        post.vacate()
        if isinstance(post, _ShardPost):
            post.serving = False

    def dismiss(self) -> None:
        """End every actor."""
        for post in (*self._shards, self._spare, self._sampler, self._dual):
            post.vacate()
