"""Fetch what the next requests will need, where resources are too many for the processor's cache.

Every offer's cell is fetched well ahead. Nearer the time the policy looks at it, and says whether
the rest of that resource's state is likely to be read too:

    expect(state, resource, amount, reward) -> bool

Nothing is written, so no decision depends on a later request.
"""

from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from shadowprice.algos.base.arrays import CACHE_LINE, Records
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.base.jit import inline, template

CACHED_RESOURCES = 5000
_FAR, _NEAR = 8, 3  # requests
# So many misses starve the processor's own prefetching of the batch, which is read in order.
_ENTRIES_AHEAD = 64


def _prefetcher(whole: bool) -> Callable[[Any, Any], None]:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        table = context.make_array(signature.args[0])(context, builder, arguments[0])
        pointer = cgutils.voidptr_t
        word = cgutils.int32_t
        kind = cgutils.ir.FunctionType(cgutils.ir.VoidType(), [pointer, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        begin = builder.bitcast(builder.gep(table.data, [arguments[1]]), pointer)
        size = context.get_abi_sizeof(table.data.type.pointee) if whole else CACHE_LINE
        straddles = size % CACHE_LINE and CACHE_LINE % size
        for offset in (*range(0, size, CACHE_LINE), *([size - 1] if straddles else [])):
            address = builder.gep(begin, [cgutils.intp_t(offset)])
            builder.call(hint, [address, word(0), word(3), word(1)])

    def typed(context: Any, array: Any, index: Any) -> Any:
        return numba.types.void(array, index), build

    return cast(Callable[[Any, Any], None], intrinsic(typed))


# Start loading `array[index]`, or its first line, into the processor's cache. Neither can fault.
prefetch = _prefetcher(whole=True)
prefetch_line = _prefetcher(whole=False)


def _rarely(context: Any, condition: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bit = cgutils.bool_t
        kind = cgutils.ir.FunctionType(bit, [bit, bit])
        hint = builder.module.declare_intrinsic("llvm.expect", [bit], kind)
        return builder.call(hint, [arguments[0], cgutils.false_bit])

    return numba.types.boolean(numba.types.boolean), build


# The same condition, marked as seldom true, so that the usual path keeps the processor's registers.
rarely = cast(Callable[[bool], bool], intrinsic(_rarely))


@inline
def expect_nothing(state: Any, resource: int, amount: float, reward: float) -> bool:
    """The `expect` of a policy that cannot cheaply tell which option will win."""
    return False


@template
def prefetch_requests(
    state: Any,
    rules: Records,
    life: Records,
    batch: Batch,
    request: int,
    expect: Callable[[Any, Any, float, float], bool],
) -> None:
    """Prefetch for the requests that follow this one."""
    starts = batch.option_start
    one = np.uint64(1)
    far = np.uint64(request + _FAR)
    near = np.uint64(request + _NEAR)
    ahead = _ENTRIES_AHEAD
    if request + _FAR < len(batch.time):
        options = starts[far]
        low = batch.use_start[np.uint64(options)]
        high = batch.use_start[np.uint64(starts[far + one])]
        prefetch_line(batch.time, request + ahead)
        prefetch_line(starts, request + ahead)
        prefetch_line(batch.use_start, options + ahead)
        prefetch_line(batch.reward, options + ahead)
        prefetch_line(batch.resource, low + ahead)
        prefetch_line(batch.amount, low + ahead)
        for use in range(np.uint64(low), np.uint64(high)):
            prefetch_line(state.cells, batch.resource[use])
        first = np.uint64(starts[near])
        for option in range(first, np.uint64(starts[near + one])):
            # An option's first use stands for it. The loop asks whether the first option fits.
            lead = np.uint64(batch.use_start[option])
            if lead < np.uint64(high) and np.uint32(batch.resource[lead]) < np.uint64(len(rules)):
                resource = np.uint32(batch.resource[lead])
                likely = expect(state, resource, batch.amount[lead], batch.reward[option])
                if likely | (option == first):
                    prefetch(rules, resource)
                    prefetch(life, resource)
