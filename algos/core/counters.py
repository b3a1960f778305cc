"""What became of requests, events and holds. Every host counts them under the same names."""

from collections import Counter

import numpy as np

from shadowprice.algos.base.arrays import Ints
from shadowprice.algos.base.reasons import NAMES

CHOSEN = "chosen"


class Counters(Counter[str]):
    """The names are those of a status's `counts`."""

    @property
    def requests(self) -> int:
        """How many have been answered."""
        return self[CHOSEN] + sum(self[reason] for reason in NAMES.values())

    def decided(self, choice: Ints) -> None:
        """Count requests, by whether each got an option or else by its reason."""
        if len(choice) == 1:  # which takes a tenth of the time
            self.decided_one(choice.item())
            return
        for code, count in enumerate(np.bincount(np.maximum(-choice, 0)).tolist()):
            if count:
                self[NAMES.get(-code, CHOSEN)] += count

    def decided_one(self, option: int) -> None:
        """`decided`, for one request."""
        self[NAMES.get(option, CHOSEN)] += 1

    def is_milestone(self, name: str, more: int) -> bool:
        """Add to a count, and say whether it has now reached 1, 10, 100 and so on."""
        before = self[name]
        self[name] += more
        return not before or len(str(self[name])) > len(str(before))
