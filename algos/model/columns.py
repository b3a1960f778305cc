"""The resources' settings as arrays, which are made when first wanted and then kept."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from shadowprice.algos.model.resource import Resource

_MOST_OUTDATED = 1000  # entries of a column. With more it is made afresh, if it is wanted again


class _Kept(NamedTuple):
    values: NDArray[Any]  # which copies share, so it is never written to
    outdated: tuple[int, ...] = ()


class Columns:
    """An edit only notes its position, and the next reader of each column brings it up to date."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, _Kept] = {}

    def copy(self) -> "Columns":
        """Equal ones, at a cost that does not depend on their length."""
        other = Columns()
        other._kept = self._kept.copy()
        return other

    def outdate(self, at: int) -> None:
        """The resource at this position is new or has changed."""
        self._kept = {
            name: _Kept(values, (*outdated, at))
            for name, (values, outdated) in self._kept.items()
            if len(outdated) < _MOST_OUTDATED
        }

    def get(
        self,
        name: Hashable,
        resources: Sequence[Resource],
        value_of: Callable[[Resource], float],
        dtype: type,
    ) -> NDArray[Any]:
        """A copy of the column of this name."""
        kept = self._kept.get(name)
        if kept is None:
            kept = _Kept(np.array(list(map(value_of, resources)), dtype))
        elif kept.outdated:
            values = np.resize(kept.values, len(resources))
            values[list(kept.outdated)] = [value_of(resources[at]) for at in kept.outdated]
            kept = _Kept(values)
        self._kept[name] = kept
        return kept.values.copy()
