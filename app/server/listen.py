"""Run the application under uvicorn, until SIGTERM or Ctrl-C."""

import contextlib
import gc
import logging
import resource
import socket
import sys
from typing import Any

import uvicorn
from starlette.types import ASGIApp

from shadowprice.algos.base.errors import Failure, InputError
from shadowprice.server.protocol import HttpProtocol

log = logging.getLogger(__name__)

_STOP_S = 10
# Longer than proxies and clients keep an idle connection, so that they are the ones to close it.
_IDLE_S = 620
# How long a program or a snapshot may keep the interpreter from a call. Python's own is 5 ms.
_SWITCH_S = 0.0002
# The collector would go over the calls that wait for a commit in vain, and stop all for the holds.
_GC_THRESHOLDS = 5000, 2, 200


def resolve(host: str, port: int) -> tuple[socket.AddressFamily, Any]:
    """The one address to listen on."""
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (socket.gaierror, UnicodeError):
        raise InputError(f"--host: {host!r} is not an address of this machine") from None
    family, *_, address = min(found, key=lambda each: each[0] != socket.AF_INET)
    return family, address


def listen(app: ASGIApp, family: socket.AddressFamily, address: Any) -> None:
    """Serve. After a signal, the calls that have begun get their answers."""
    config = uvicorn.Config(
        app,
        http=HttpProtocol,
        lifespan="off",
        ws="none",
        # A URL may hold a token that was put in the wrong place, so no call is logged.
        access_log=False,
        log_config=None,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=_IDLE_S,
        timeout_graceful_shutdown=_STOP_S,
    )
    config.load()
    with socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP) as listener:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            listener.bind(address)
        except OSError as error:
            raise Failure(f"cannot listen on {_url(address)}: {error.strerror}") from None
        listener.listen(config.backlog)
        _tune_process()
        # uvicorn raises the signal again once it has stopped.
        with contextlib.suppress(KeyboardInterrupt):
            log.info("listening on %s", _url(listener.getsockname()))
            uvicorn.Server(config).run([listener])


def _tune_process() -> None:
    sys.setswitchinterval(_SWITCH_S)
    gc.set_threshold(*_GC_THRESHOLDS)
    # With the usual 1,024 files, connections would be dropped before calls could be refused.
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def _url(address: Any) -> str:
    host, port, *_ = address
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
