"""What the loop notices in passing, each kind of which is said once."""

import logging

from shadowprice.algos.base.arrays import Records
from shadowprice.algos.model.problem import ProblemSpec

log = logging.getLogger(__name__)

_AFTER_END_S = 3600.0  # a few stragglers are not worth a warning
# By the field of the loop's state that holds the position of such a resource, plus 1.
_OF_A_RESOURCE = {
    "rounded": "rounding up to {0.decimals} decimals has raised the charges of {0.name!r} by over "
    "1%, and perhaps of others; give such a resource more `decimals`, or a smaller unit",
    "anonymous": "{0.name!r} has a user_cap, which does not hold for requests that have no `user`",
}


class Notices:
    """Those of one loop's state."""

    def __init__(self, loop: Records) -> None:
        self._loop = loop[0]
        self._said: set[str] = set()
        # These are read after each request, and a memoryview is quicker than a record.
        self._rounded = loop["rounded"].data
        self._anonymous = loop["anonymous"].data

    def say_new(self, problem: ProblemSpec) -> None:
        """Warn of what the loop has noted since the last call."""
        if not (self._rounded[0] or self._anonymous[0]):
            return
        for kind, text in _OF_A_RESOURCE.items():
            if self._loop[kind] and kind not in self._said:
                self._say(kind, text.format(problem.resources[self._loop[kind] - 1]))
            self._loop[kind] = 0

    def check_end(self, problem: ProblemSpec, time: float) -> None:
        """Warn of a request that is well past the job's end."""
        if time >= problem.end + _AFTER_END_S and "ended" not in self._said:
            self._say("ended", "a request is past the job's end; what is left is no longer paced")

    def _say(self, kind: str, text: str) -> None:
        self._said.add(kind)
        log.warning("%s", text)
