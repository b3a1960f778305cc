"""Connect this process to Ray: a private local one, or a cluster that is already running."""

import atexit
import contextlib
import importlib
import logging
import os
import socket
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import urlsplit

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.base.jit import CACHE_VARIABLE, cache_root
from shadowprice.cluster.ray import local
from shadowprice.cluster.ray.local import RayFailure
from shadowprice.stream.base.daemon_thread import in_daemon_thread

JOIN_DEADLINE_S = 30.0
_NODES_DEADLINE_S = 2.0
_DRIVER = {
    # That handler would answer SIGTERM with a stack dump, in place of the caller's.
    "RAY_DISABLE_FAILURE_SIGNAL_HANDLER": "1",
    # A thread that outlives the session would otherwise start a Ray with the default settings.
    "RAY_ENABLE_AUTO_CONNECT": "0",
    # Older versions warn of a coming change for GPUs, which no actor uses.
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
}


class _OneThreadsOutput:
    """Standard output, but for other threads: Ray's would print notices into a command's JSON."""

    def __init__(self) -> None:
        self._owner = threading.current_thread()
        self._output = sys.stdout

    def __getattr__(self, name: str) -> Any:
        is_owner = threading.current_thread() is self._owner
        return getattr(self._output if is_owner else sys.stderr, name)


@contextlib.contextmanager
def ray_session(address: str | None, deadline_s: float = JOIN_DEADLINE_S) -> Iterator[None]:
    """Use the Ray at `address` (HOST:PORT or `auto`), or with None start one for this block.

    The environment and the signal handlers are the caller's again afterwards. Raises RayFailure.
    A cluster may have any version, so joining uses only Ray's public calls and its environment.
    Ray reads that as it is imported, which must therefore happen inside the block.
    """
    with contextlib.ExitStack() as stack:
        if address is None:
            try:
                address = stack.enter_context(_local())
            except RayFailure:
                # Ray gives up if its agents are slow to start, as they can be on a busy machine.
                address = stack.enter_context(_local())
        else:
            on_loopback = address != "auto" and _await_port(address, deadline_s)
            loopback = local.LOOPBACK if on_loopback else {}
            stack.enter_context(_environment({**_DRIVER, **local.NO_REPORTS, **loopback}))
        stack.enter_context(contextlib.redirect_stdout(_OneThreadsOutput()))
        stack.enter_context(_connected(address, deadline_s))
        yield


@contextlib.contextmanager
def _local() -> Iterator[str]:
    """Start a private Ray, and give its address."""
    settings = local.private_settings()
    if cache := cache_root():
        settings[CACHE_VARIABLE] = str(cache.absolute())
    # The driver imports Ray while the keeper starts it.
    with local.keeper([local.__file__], settings) as keeper:
        try:
            with _environment({**_DRIVER, **settings}):
                _reread_settings()
                yield keeper.answer()
        finally:
            _reread_settings()


def _await_port(address: str, deadline_s: float) -> bool:
    """Wait until something listens at the address, and tell whether that is on loopback."""
    try:
        parts = urlsplit(f"//{address}")
        host = parts.hostname
        port = parts.port
    except ValueError:
        host = port = None
    if not host or not port:
        raise InputError(f"Ray address {address!r} must be HOST:PORT or auto")
    end = time.monotonic() + deadline_s
    while True:
        try:
            with socket.create_connection((host, port), max(end - time.monotonic(), 0.1)) as probe:
                return str(probe.getpeername()[0]).startswith(("127.", "::1"))
        except OSError as error:
            if time.monotonic() >= end:
                raise RayFailure(f"no Ray at {address} after {deadline_s:g} s: {error}") from None
        time.sleep(0.2)


@contextlib.contextmanager
def _environment(settings: Mapping[str, str]) -> Iterator[None]:
    """Set these variables for a while."""
    # ray.init sets PYTHONBREAKPOINT and never takes it back.
    before = {name: os.environ.get(name) for name in (*settings, "PYTHONBREAKPOINT")}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _reread_settings() -> None:
    """Each private Ray has a new token, and Ray has no public way to read its environment again."""
    ray: Any = importlib.import_module("ray")
    constants = ray._private.ray_constants
    constants.ENABLE_RAY_CLUSTER = constants.env_bool(constants.ENABLE_RAY_CLUSTERS_ENV_VAR, True)
    constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV = False
    constants.RAY_DISABLE_FAILURE_SIGNAL_HANDLER = True
    ray._private.auto_init_hook.enable_auto_connect = False
    ray._raylet.Config.initialize("")
    ray._raylet.AuthenticationTokenLoader.instance().reset_cache()


def require_own_node() -> None:
    """Raise RayFailure if the node that this process joined is dead: no actor could start again."""
    import ray

    try:
        nodes = in_daemon_thread(ray.nodes).result(_NODES_DEADLINE_S)
    except TimeoutError:
        return  # Ray ends a process that cannot reach its head for a minute.
    own = ray.get_runtime_context().get_node_id()
    if not any(node["Alive"] and node["NodeID"] == own for node in nodes):
        raise RayFailure("the Ray node of this process has died; start the run again")


@contextlib.contextmanager
def _connected(address: str, deadline_s: float) -> Iterator[None]:
    import ray

    # Off the main thread, ray.init also leaves the SIGTERM handler alone.
    joined = in_daemon_thread(
        lambda: ray.init(address, log_to_driver=False, logging_level=logging.ERROR)
    )
    try:
        try:
            joined.result(deadline_s)
        except Exception as error:
            silence = f"no answer in {deadline_s:g} s; is one of its nodes on this host?"
            cause = str(error) or silence
            if "Version mismatch" in cause:
                cause = f"its nodes need the Ray and the Python of this process. {cause}"
            raise RayFailure(f"cannot join the Ray at {address}: {cause}") from None
        yield
    finally:
        if joined.done():
            with contextlib.redirect_stdout(sys.stderr):  # It prints the notices that it held back.
                ray.shutdown()
        else:
            # It would wait at exit for the lock that ray.init still holds.
            atexit.unregister(ray.shutdown)
