"""How a problem's revisions travel: as the resources that changed, or else whole."""

import copy
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Ints
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.model.resource import Resource

_STEPS_KEPT = 1000


class Edition(NamedTuple):
    """What takes a follower to a revision. A history is large and never changes, so it has none."""

    revision: int
    whole: ProblemSpec | None
    resources: tuple[Resource, ...] = ()  # to `put`, if it is not whole

    def applied(self, problem: ProblemSpec) -> ProblemSpec:
        """A follower's problem at this revision."""
        if self.whole is None:
            return problem.with_put(self.resources)
        newer = copy.copy(self.whole)
        newer.history = problem.history
        return newer

    def positions(self, problem: ProblemSpec) -> Ints:
        """Those of the resources that it may have changed, in the problem that it led to."""
        if self.whole:
            return np.arange(len(problem.resources))
        return np.array([problem.index[each.name] for each in self.resources], np.int64)


class _Step(NamedTuple):
    revision: int  # that it led to
    names: tuple[str, ...]


class Revisions:
    """The latest revision of a problem, and the resources that the last few have changed."""

    def __init__(self, problem: ProblemSpec, revision: int) -> None:
        self.problem = problem
        self.revision = revision
        self._earliest = revision  # from which the steps lead on
        self._steps: deque[_Step] = deque()

    def advance(self, problem: ProblemSpec, revision: int, names: Iterable[str] | None) -> None:
        """Go on to a problem that differs in settings or in these resources. None means any."""
        if revision == self.revision:
            return
        changed = [problem.resources[problem.index[name]] for name in names or ()]
        same_job = names is not None and problem.settings == self.problem.settings
        if same_job and self.problem.can_put(changed):
            self._steps.append(_Step(revision, tuple(each.name for each in changed)))
        else:
            self._steps.clear()
            self._earliest = revision
        if len(self._steps) > _STEPS_KEPT:
            self._earliest = self._steps.popleft().revision
        self.problem = problem
        self.revision = revision

    def follow(self, edition: Edition) -> None:
        """Go on to an edition."""
        names = None if edition.whole else [each.name for each in edition.resources]
        self.advance(edition.applied(self.problem), edition.revision, names)

    def since(self, revision: int) -> Edition | None:
        """The news for a follower that has at least this revision, if there are any."""
        problem = self.problem
        if revision >= self.revision:
            return None
        if revision < self._earliest:
            whole = copy.copy(problem)
            whole.history = None
            return Edition(self.revision, whole)
        steps = (step for step in self._steps if step.revision > revision)
        positions = sorted({problem.index[name] for step in steps for name in step.names})
        return Edition(self.revision, None, tuple(problem.resources[at] for at in positions))
