"""A real broker behind a door that counts logins, and refuses them as Amazon MSK does."""

import contextlib
import socket
import socketserver
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from shadowprice.stream.kafka.local_broker import HOST, LocalBroker, free_port

_RIGHT, _WRONG = b"\0alice\0right", b"\0alice\0wrong"
_KAFKAS_WORDS = b"Authentication failed: Invalid username or password"
_MSKS_WORDS = b"[551e2ed2]: Too many connects".ljust(len(_KAFKAS_WORDS))


class Door(socketserver.ThreadingTCPServer):
    """It spoils the password of a login that `admits` turns down, and rewords the refusal."""

    daemon_threads = True

    def __init__(self, inner_port: int, properties: Path) -> None:
        super().__init__((HOST, 0), _Pipe)
        self.inner_port = inner_port
        self.properties = properties
        self.bootstrap = f"{HOST}:{self.server_address[1]}"
        self.reset()

    def reset(self, admits: Callable[["Door"], bool] = lambda _: True) -> None:
        self.admits = admits
        self.admitted = 0
        self.refused = 0

    def inward(self, data: bytes) -> bytes:
        if _RIGHT not in data:
            return data
        if self.admits(self):
            self.admitted += 1
            return data
        self.refused += 1
        return data.replace(_RIGHT, _WRONG)


class _Pipe(socketserver.BaseRequestHandler):
    def handle(self) -> None:
        with socket.create_connection((HOST, self.server.inner_port)) as inner:
            outward = inner, self.request, lambda data: data.replace(_KAFKAS_WORDS, _MSKS_WORDS)
            threading.Thread(target=_copy, args=outward, daemon=True).start()
            _copy(self.request, inner, self.server.inward)


def _copy(source: socket.socket, sink: socket.socket, change: Callable[[bytes], bytes]) -> None:
    with contextlib.suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := source.recv(1 << 16):
            sink.sendall(change(data))
    with contextlib.suppress(OSError):
        sink.shutdown(socket.SHUT_WR)


@contextlib.contextmanager
def start(folder: Path) -> Iterator[Door]:
    properties = folder / "client.properties"
    properties.write_text(
        "security.protocol=SASL_PLAINTEXT\nsasl.mechanism=PLAIN\n"
        "sasl.username=alice\nsasl.password=right\n"
    )
    plain, inner = free_port(), free_port()
    with Door(inner, properties) as door:
        settings = {
            "advertised.listeners": f"PLAINTEXT://{HOST}:{plain},SASL_PLAINTEXT://{door.bootstrap}",
            "sasl.enabled.mechanisms": "PLAIN",
            "listener.name.sasl_plaintext.plain.sasl.jaas.config": (
                "org.apache.kafka.common.security.plain.PlainLoginModule required "
                'user_alice="right";'
            ),
        }
        with LocalBroker(folder / "data", plain, settings, listeners={"SASL_PLAINTEXT": inner}):
            threading.Thread(target=door.serve_forever, args=[0.05], daemon=True).start()
            try:
                yield door
            finally:
                door.shutdown()
