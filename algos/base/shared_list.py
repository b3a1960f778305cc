"""A list whose copies share all that they have not changed, so that a copy is cheap."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, zip_longest
from typing import TypeVar, overload

T = TypeVar("T")

_PAGE = 512  # items
_FEW_PAGES = 4


class SharedList(Sequence[T]):
    """Its items lie in pages. A page is never changed: `put` replaces it."""

    def __init__(self, items: Iterable[T] = ()) -> None:
        if isinstance(items, SharedList):
            self._pages: list[list[T]] = items._pages.copy()
            self._size: int = items._size
            return
        listed = list(items)
        self._pages = [listed[at : at + _PAGE] for at in range(0, len(listed), _PAGE)]
        self._size = len(listed)

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[T]:
        return chain.from_iterable(self._pages)

    @overload
    def __getitem__(self, at: int) -> T: ...

    @overload
    def __getitem__(self, at: slice) -> list[T]: ...

    def __getitem__(self, at: int | slice) -> T | list[T]:
        if isinstance(at, slice) or at < 0:
            return list(self)[at]
        return self._pages[at // _PAGE][at % _PAGE]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SharedList) and self._pages == other._pages

    def __repr__(self) -> str:
        return f"SharedList({list(self)})"

    def changed_since(self, earlier: "SharedList[T]") -> list[int] | None:
        """The positions that were `put` since it was copied, or None if over a few pages were."""
        pairs = zip_longest(self._pages, earlier._pages, fillvalue=())
        changed = [(at, new, old) for at, (new, old) in enumerate(pairs) if new is not old]
        if len(changed) > _FEW_PAGES or self._size < earlier._size:
            return None
        return [
            number * _PAGE + place
            for number, new, old in changed
            for place, (item, before) in enumerate(zip_longest(new, old))
            if item is not before
        ]

    def put(self, at: int, item: T) -> None:
        """Replace the item at a position, or add one at the position after the last."""
        if not 0 <= at <= self._size:
            raise IndexError(f"position {at} in a list of {self._size}")
        number, place = divmod(at, _PAGE)
        page = self._pages[number] if number < len(self._pages) else []
        self._pages[number : number + 1] = [[*page[:place], item, *page[place + 1 :]]]
        self._size = max(self._size, at + 1)
