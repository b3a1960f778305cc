"""The 64-bit digest that stands for a user, so that no id is kept. Stored counts depend on it."""

from typing import Any

import numpy as np

from shadowprice.algos.base.arrays import mix
from shadowprice.algos.base.batch import ANONYMOUS
from shadowprice.algos.base.jit import inline, kernel


def digest(name: str | int | None) -> int:
    """The digest of one id. The id 7 equals the id "7"."""
    return ANONYMOUS if name is None else _of_bytes(f"{name}".encode(errors="surrogatepass"))


@kernel
def _of_bytes(text: bytes) -> int:
    return of_span(text, 0, len(text))


@inline
def of_span(text: Any, begin: int, end: int) -> int:
    """The digest of some bytes of a text."""
    mark = np.uint64(end - begin)
    for first in range(begin, end, 7):
        # The top byte stays clear, and so no difference in length can be undone by the text.
        bits = np.uint64(0)
        for at in range(first, min(first + 7, end)):
            bits = bits << np.uint64(8) | np.uint64(text[at])
        mark = mix(mark << np.uint64(56) if first == begin else mark, bits)
    return int(np.int64(mark))
