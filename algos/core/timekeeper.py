"""The clock of one ordered stream of requests. `voting.py` has the rule that it goes by."""

import copy
import logging
import math
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints, Records
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.base.texts import Ids
from shadowprice.algos.core import voting
from shadowprice.algos.core.counters import Counters
from shadowprice.algos.core.voting import MARK, QUORUM, VOTE
from shadowprice.algos.model.problem import ProblemSpec

log = logging.getLogger(__name__)

_SETTINGS = {"auto": voting.AUTO, "live": voting.LIVE, "requests": voting.REQUESTS}
_NO_MARKS = np.zeros(0, MARK)
_NO_STAMPS = np.zeros(0)
_NONE = np.zeros(0, np.int64)


class Timeline(NamedTuple):
    """Requests with the clock at each."""

    batch: Batch
    marks: Records = _NO_MARKS  # one for each request, in a job with holds
    credible: float = math.inf  # as in a mark, before the first request
    clamped: Ints = _NONE  # the requests whose times have been replaced


class Timekeeper:
    """If it is `eager`, a single request can show that a hold has run out. If not, it takes two."""

    def __init__(self, eager: bool = True) -> None:
        self._eager = eager
        self._dissents = np.zeros(QUORUM)
        self._votes = np.zeros(1, VOTE)
        for key in ("now", "latest", "floor", "next_floor"):
            self._votes[key] = -math.inf
        self._outvoted = self._votes["outvoted"]

    @property
    def now(self) -> float:
        """The clock, or minus infinity until it is set."""
        return float(self._votes["now"][0])

    @property
    def latest(self) -> float:
        """The best guess at the present, which may rest on a single request."""
        vote = self._votes[0]
        if vote["now"] == -math.inf and vote["dissents"]:
            return float(self._dissents[vote["dissents"] - 1])
        return float(max(vote["now"], vote["latest"]))

    @property
    def credible(self) -> float:
        """The latest time of an event's own that is believed."""
        return voting.credible(self._votes[0])

    @property
    def past(self) -> float:
        """A time that the clock can no longer be set back beyond."""
        return float(self._votes["floor"][0])

    def present(self, problem: ProblemSpec, wall: float) -> float:
        """The time of an adjustment that gives none, and from which a new cap counts."""
        return wall if self.source(problem) == "live" or self.latest == -math.inf else self.latest

    def is_live(self, problem: ProblemSpec) -> bool:
        """Whether it has proved live, and not just begun at the present."""
        return problem.clock != "requests" and bool(self._votes["live"][0])

    def go_live(self) -> None:
        """Another stream of the same job has proved live."""
        self._votes["live"] = True

    def start_from(self, others: Iterable["Timekeeper"]) -> None:
        """A stream without a clock takes the furthest other one's, lest its first times lie."""
        if self.now > -math.inf or self._votes["dissents"][0]:
            return
        furthest = max(others, key=lambda other: other.now, default=self)
        for key in ("now", "latest", "trust", "in_step", "in_step_since"):
            self._votes[key] = furthest._votes[key]

    def source(self, problem: ProblemSpec) -> str:
        """`live` if it goes by the host's clock, and `requests` if by their own times."""
        if problem.clock != "auto":
            return problem.clock
        return "live" if self._votes["live"][0] or self._votes["in_step"][0] else "requests"

    def read(
        self,
        problem: ProblemSpec,
        batch: Batch,
        names: Ids,
        counters: Counters,
        wall: float = math.nan,
        stamps: Floats = _NO_STAMPS,
    ) -> Timeline:
        """Take in requests, and clamp their times in place.

        `wall` is this machine's time, which a replay lacks. `stamps` are those of Kafka's records.
        """
        outvoted = self._outvoted.item()
        timeline, verdicts = self._read(problem, batch, wall, stamps)
        if verdicts is not None:
            _note_astray(verdicts, names, counters)
        if more := self._outvoted.item() - outvoted:
            _note_outvoted(more, self._votes["last_outvoted"].item(), counters)
        return timeline

    def rehearse(self, problem: ProblemSpec, batch: Batch, wall: float) -> Batch:
        """The batch as `read` would give it, with no trace left."""
        return copy.deepcopy(self)._read(problem, batch, wall, _NO_STAMPS)[0].batch

    def _read(
        self, problem: ProblemSpec, batch: Batch, wall: float, stamps: Floats
    ) -> tuple[Timeline, Records | None]:
        size = batch.size
        credible = self.credible if problem.has_holds else math.inf
        clock = np.empty(size)
        verdicts = np.empty(size, np.int8)
        marks = np.empty(size, MARK) if problem.has_holds else _NO_MARKS
        state = self._votes, self._dissents, _SETTINGS[problem.clock], self._eager
        wrong = voting.read(*state, batch.time, stamps, wall, clock, verdicts, marks)
        clamped = np.flatnonzero(verdicts == voting.CLAMPED) if wrong else _NONE
        timeline = Timeline(batch.at(clock), marks, credible, clamped)
        return timeline, verdicts if wrong else None

    def stored(self) -> dict[str, Any]:
        """Plain data for `load`."""
        vote = dict(zip(VOTE.names or (), self._votes.item(), strict=True))
        return {"vote": vote, "dissents": self._dissents[: vote["dissents"]].tolist()}

    def resume_at(self, now: float) -> None:
        """Go on from the clock of an earlier version, which may be wrong and is soon outvoted."""
        self._votes["now"] = self._votes["latest"] = now

    def load(self, stored: Mapping[str, Any] | None) -> None:
        """Take up what `stored` gave. Earlier versions have none."""
        if stored:
            for key, value in stored["vote"].items():
                self._votes[key] = value
            self._dissents[: len(stored["dissents"])] = stored["dissents"]


def _note_astray(verdicts: Records, names: Ids, counters: Counters) -> None:
    astray = np.flatnonzero(verdicts)
    if not counters.is_milestone("times_astray", len(astray)):
        return
    if verdicts[astray[0]] == voting.CLAMPED:
        effect = "so it counts at the clock's time"
    else:
        effect = "which one request cannot move"
    log.warning(
        "request %.200r has a time too far from the job's clock, %s (%s so far). "
        'For a simulation, give the job clock = "requests"',
        names()[astray[0]],
        effect,
        f"{counters['times_astray']:,}",
    )


def _note_outvoted(count: int, time: float, counters: Counters) -> None:
    if counters.is_milestone("times_outvoted", count):
        log.warning(
            "the time %s is far from those of the requests around it, and has not moved the job's "
            "clock (%s so far)",
            datetime.fromtimestamp(time, UTC).isoformat(timespec="seconds"),
            f"{counters['times_outvoted']:,}",
        )
