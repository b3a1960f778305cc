"""The digests that stand for users, of one id or of a column of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from shadowprice.algos.base.arrays import Ints
from shadowprice.algos.base.digest import digest, of_span
from shadowprice.algos.base.jit import kernel
from shadowprice.algos.base.texts import Texts

__all__ = ["digest", "digests", "digests_of"]


def digests(names: pa.Array) -> Ints:
    """`digest` of each of an array of strings."""
    names = names.fill_null("")
    _, starts, text = names.buffers()
    result = np.empty(len(names), np.int64)
    if len(names):
        ends = np.frombuffer(starts, np.int32, len(names) + 1, 4 * names.offset)
        _of_strings(np.frombuffer(text or b"", np.uint8), ends, result)
    return result


def digests_of(names: Sequence[str]) -> Ints:
    """`digest` of each of a list of strings."""
    texts = Texts.of(names)
    result = np.empty(len(names), np.int64)
    _of_strings(texts.data, texts.starts, result)
    return result


@kernel
def _of_strings(text: Any, ends: Any, out: Ints) -> None:
    for at in range(len(out)):
        out[at] = of_span(text, ends[at], ends[at + 1])
