"""Compile with numba, and cache the result where it can be written and cannot go stale.

numba keys its cache on the function's own file, so it would keep a loop whose callee has changed.
Here the folder's name covers every module of ours that the function's module imports.
"""

import functools
import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from shadowprice.algos.arrays import CACHE_LINE

F = TypeVar("F", bound=Callable[..., Any])

CACHE_VARIABLE = "SHADOWPRICE_CACHE_DIR"
_IMPORT = re.compile(rb"^from shadowprice\.algos(?:\.(\w+))? import (.*)", re.MULTILINE)


def jit(function: F) -> F:
    """Compile a function that may allocate arrays."""
    return _compile(function)


def kernel(function: F) -> F:
    """Compile a function that allocates nothing, so that no call pays for reference counts."""
    return _compile(function, _nrt=False)


def inline(function: F) -> F:
    """Compile a kernel into each of its callers."""
    return _compile(function, _nrt=False, forceinline=True)


def either(function: F) -> F:
    """Leave a function as it is for Python, and compile it into each kernel that calls it."""
    return cast(F, register_jitable(forceinline=True, error_model="numpy")(function))


def template(function: F) -> F:
    """Paste a function that takes kernels as arguments into its callers so that they cache."""
    return cast(F, numba.njit(inline="always")(function))


def unchecked(function: F, *arguments: object) -> F:
    """The compiled function for these arguments. It saves the time of checking their types."""
    return cast(F, cast(Any, function).compile(tuple(map(numba.typeof, arguments))))


def _prefetcher(whole: bool) -> Callable[[Any, Any], None]:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        table = context.make_array(signature.args[0])(context, builder, arguments[0])
        pointer, word = cgutils.voidptr_t, cgutils.int32_t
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
prefetch, prefetch_line = _prefetcher(whole=True), _prefetcher(whole=False)


@functools.cache
def cache_root() -> Path | None:
    """The first folder that is ours and can be written, or None to compile at every start."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    user = os.getuid() if hasattr(os, "getuid") else 0
    chosen = os.environ.get(CACHE_VARIABLE)
    for name in (chosen, f"{home}/shadowprice", f"{tempfile.gettempdir()}/shadowprice-{user}"):
        if not name:
            continue
        folder = Path(name)
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            continue
        # The cache holds machine code, so a folder that another user could have planted won't do.
        if (name == chosen or folder.stat().st_uid == user) and os.access(folder, os.W_OK):
            return folder
    return None


@functools.cache
def _digest(source: Path) -> str:
    text = source.read_bytes()
    digest = hashlib.sha256(text)
    for module, names in _IMPORT.findall(text):
        for name in [module] if module else re.findall(rb"\w+", names):
            imported = Path(__file__).with_name(f"{name.decode()}.py")
            if imported.exists():
                digest.update(_digest(imported).encode())
    return digest.hexdigest()[:16]


def _compile(function: F, **options: bool) -> F:
    root = cache_root()
    theirs = numba.config.CACHE_DIR
    if root:
        numba.config.CACHE_DIR = str(root / _digest(Path(function.__code__.co_filename)))
    try:
        compiler = numba.njit(cache=bool(root), nogil=True, error_model="numpy", **options)
        return cast(F, compiler(function))
    finally:
        numba.config.CACHE_DIR = theirs
