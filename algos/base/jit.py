"""Compile with numba, and cache the result where it can be written and cannot go stale.

numba keys its cache on the function's own file, so it would keep a loop whose callee has changed.
Here the folder's name covers every module of ours that the function's module imports.
"""

import ast
import contextlib
import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

CACHE_VARIABLE = "SHADOWPRICE_CACHE_DIR"
_ALGOS = Path(__file__).parents[1]


def jit(function: F) -> F:
    """Compile a function that may allocate arrays."""
    return _compile(function)


def kernel(function: F) -> F:
    """Compile a function that allocates nothing, so that no call pays for reference counts."""
    return _compile(function, _nrt=False)


def inline(function: F) -> F:
    """Compile a kernel into each of its callers.

    They get a copy without the code that converts Python's arguments, which is a fifth of a first
    use's compiling. A call from Python compiles another that has it.
    """
    bare = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    for_kernels = numba.njit(error_model="numpy", _nrt=False, forceinline=True, **bare)(function)
    both: Any = functools.update_wrapper(functools.partial(kernel(function)), function)
    both.for_kernels = for_kernels  # Its type has only a weak reference to it.
    both._numba_type_ = numba.typeof(for_kernels)
    return cast(F, both)


def either(function: F) -> F:
    """Leave a function as it is for Python, and compile it into each kernel that calls it."""
    return cast(F, register_jitable(forceinline=True, error_model="numpy")(function))


def step(function: F) -> F:
    """Compile a kernel that only kernels call. With no way in from Python, that is much quicker."""
    return cast(F, register_jitable(_nrt=False, error_model="numpy")(function))


def template(function: F) -> F:
    """Paste a function that takes kernels as arguments into its callers so that they cache."""
    return cast(F, numba.njit(inline="always")(function))


def unchecked(function: F, *arguments: object) -> F:
    """The compiled function for these arguments. It saves the time of checking their types."""
    return cast(F, cast(Any, function).compile(tuple(map(numba.typeof, arguments))))


def as_argument(function: F, *arguments: object) -> F:
    """The compiled function for these arguments, as a value that a kernel can take and call.

    That kernel calls it by its address, so neither is compiled again for the sake of the other.
    """
    dispatcher = cast(Any, function)
    types = tuple(map(numba.typeof, arguments))
    dispatcher.compile(types)
    value = numba.types.CompileResultWAP(dispatcher.overloads[types])
    value._numba_type_ = numba.typeof(value)  # so that no call has to work it out
    return cast(F, value)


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


def _imports(source: Path) -> frozenset[Path]:
    """The files of `algos` that a file imports, by any form of absolute import."""
    names: list[str] = []
    for node in ast.parse(source.read_bytes()).body:
        if isinstance(node, ast.ImportFrom):
            names += [f"{node.module}", *(f"{node.module}.{each.name}" for each in node.names)]
        elif isinstance(node, ast.Import):
            names += [each.name for each in node.names]
    ours = (name.split(".")[2:] for name in names if name.startswith("shadowprice.algos."))
    files = (_ALGOS.joinpath(*parts).with_suffix(".py") for parts in ours)
    return frozenset(file for file in files if file.is_file())


@functools.cache
def _digest(source: Path) -> str:
    digest = hashlib.sha256(source.read_bytes())
    for imported in sorted(_imports(source)):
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


class _Notice(event.Listener):  # type: ignore[misc]
    """Says once that a function of ours is not in the cache, since that looks like a hang."""

    _said = False

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if self._said or not module.startswith("shadowprice."):
            return
        self._said = True
        root = cache_root()
        kept = f"The result is kept in {root}" if root else "No folder can keep the result"
        text = f"shadowprice: compiling on first use, which can take a minute. {kept}"
        # It is about this process and not about its input, so it is no warning in the log.
        if sys.__stderr__:
            with contextlib.suppress(OSError, ValueError):
                print(text, file=sys.__stderr__, flush=True)

    def on_end(self, _: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())
