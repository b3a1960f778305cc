"""What settlements gave and could not be billed. None of it passes in silence."""

import logging
from collections import Counter

import numpy as np

from shadowprice.algos.core.hold_table import Fate, Status
from shadowprice.algos.core.settlement import Outcomes
from shadowprice.algos.model.problem import ProblemSpec

log = logging.getLogger(__name__)

_MOST_WARNINGS = 20
_MISSED = {
    Status.EXPIRED: "came after its hold expired, and is not billed; raise hold_seconds",
    Status.VOIDED: "came after its hold was voided, and is not billed",
    Status.UNKNOWN: "names a request for which no hold is known, and is not billed",
}


class Unbilled:
    """Adds it up by resource, and gives each cause once in the log."""

    def __init__(self) -> None:
        self.amounts: Counter[str] = Counter()
        self._warned: set[str] = set()

    def note(self, outcomes: Outcomes, problem: ProblemSpec) -> None:
        """Take in what came of some events."""
        counts = outcomes.counts
        if any(outcomes.events.ignored):
            self._warn_of_ignored(outcomes)
        if counts.keys() & {"holds_late", "holds_repeated", "holds_unknown"}:
            for status in set(outcomes.rows["missed"].tolist()) & _MISSED.keys():
                self._warn(f"a settlement {_MISSED[status]}")
        elif not counts.keys() & {"settlements_clipped", "settlements_not_held"}:
            return
        amounts = outcomes.amounts
        lost = amounts[(amounts["fate"] >= Fate.CLIPPED) & (amounts["resource"] >= 0)]
        for at, amount in zip(lost["resource"].tolist(), lost["amount"].tolist(), strict=True):
            if problem.index.get(name := problem.names[at]) == at:
                self.amounts[name] += amount
        if len(self._warned) < _MOST_WARNINGS:
            self._warn_of_uses(outcomes, problem)

    def _warn_of_ignored(self, outcomes: Outcomes) -> None:
        rows = outcomes.rows
        for event in rows["event"][rows["status"] == Status.SETTLED].tolist():
            if keys := outcomes.events.ignored[event]:
                self._warn(f"a settlement has no `use`, so its hold is billed; {keys} is ignored")

    def _warn_of_uses(self, outcomes: Outcomes, problem: ProblemSpec) -> None:
        amounts = outcomes.amounts
        strays = np.flatnonzero(amounts["fate"] == Fate.NOT_HELD)
        owners = np.searchsorted(outcomes.rows["end_amount"], strays, side="right")
        uses = outcomes.events.rows["first_use"][outcomes.rows["event"][owners]]
        for use in (uses + amounts["use"][strays]).tolist():
            self._warn_of_use(outcomes.events.names[use], "was not held by its request")
        for at in np.unique(amounts["resource"][amounts["fate"] == Fate.CLIPPED]).tolist():
            resource = problem.resources[at]
            cure = 'overrun = "bill" books it' if resource.overrun != "bill" else "it is too large"
            self._warn_of_use(resource.name, f"was above its hold ({cure})")

    def _warn_of_use(self, name: str, cause: str) -> None:
        self._warn(f"a settlement's use of {name!r:.200} {cause}, so it was not billed")

    def _warn(self, text: str) -> None:
        if text not in self._warned and len(self._warned) < _MOST_WARNINGS:
            self._warned.add(text)
            log.warning("%s. This is said only once", text)
