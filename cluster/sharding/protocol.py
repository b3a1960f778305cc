"""What a shard and the dual say to each other. Any message may be lost, late or repeated."""

import math
from typing import NamedTuple, Protocol

from shadowprice.algos.base.arrays import Ints
from shadowprice.algos.core.policy import Broadcast, Statistics
from shadowprice.algos.model.periods import Memory
from shadowprice.algos.model.revisions import Edition

# For each book: the resources in question, and a row of numbers for each.
Pages = dict[int, tuple[Ints, Ints]]


class Report(NamedTuple):
    """A shard's counts. By sending it, the shard gives up every grant with a lower number."""

    shard: int
    incarnation: int
    number: int
    answered: int  # the number of the last grant that it took up
    whole: bool  # `counts` covers every resource, not just those that changed
    revision: int  # of the problem that it follows
    committed_revision: int  # the oldest under which it may still commit a decision
    memory: Memory
    windows: tuple[int, ...]  # that it is in, and so wants leases for
    requests: int  # decided in the whole job by this shard and those before it
    now: float
    waiting_at: float  # the time of its next request; infinite if it has none
    counts: Pages  # CHARGED to LARGEST; only committed releases count
    wants: Pages  # one number: the room that it needs. A report with wants is a bare loan
    statistics: Statistics | None
    drained: bool = False  # it has just worked off its backlog, and gives its leases back
    live: bool = False  # one of its partitions has proved that the job goes by the records' stamps


class JobProgress(NamedTuple):
    """How the job as a whole is getting on."""

    stride: int = 1  # requests for a shard to decide before its next report
    sampling: bool = False  # whether the sampler wants to see them
    requests: int = 0
    now: float = -math.inf  # that every shard with requests waiting has reached
    slowest: float = math.inf  # the earliest time at which a shard has requests waiting
    live: bool = False  # as any shard has reported
    turns: float = 1.0  # the share of its rounds in which a shard is to decide requests


class Grant(NamedTuple):
    """The dual's answer to the report with this number."""

    number: int
    lending: bool  # false until the dual has heard from every shard
    leases: Pages  # the new lease on what is charged, and what the whole job has left
    broadcast: Broadcast | None = None
    job_progress: JobProgress = JobProgress()
    edition: Edition | None = None  # of a newer revision


class Link(Protocol):
    """The way to the dual."""

    def exchange(self, report: Report) -> Grant | None:
        """None if no answer came in time, or if the dual wants a whole report."""
