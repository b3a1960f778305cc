"""Hosts as network namespaces on one bridge, with no route out. Needs root and iproute2."""

import contextlib
import ctypes
import os
import signal
import subprocess
import uuid
from collections.abc import Iterator

_CLONE_NEWNET = 0x40000000
_NOBODY = "02:00:00:00:00:99"


def _ip(*words: str) -> str:
    return subprocess.run(["ip", *words], check=True, capture_output=True, text=True).stdout


def _enter(namespace) -> None:
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "setns")


class Hosts:
    """Leaving the block removes the namespaces."""

    def __init__(self, *names: str) -> None:
        self.addresses = {name: f"10.77.0.{number}" for number, name in enumerate(names, 1)}
        self._spaces = {name: f"{name}-{uuid.uuid4().hex[:8]}" for name in ("switch", *names)}

    def __enter__(self) -> "Hosts":
        for space in self._spaces.values():
            _ip("netns", "add", space)
        self._on("switch", "link add bridge0 up type bridge")
        for name, address in self.addresses.items():
            peer = f"peer name eth0 netns {self._spaces[name]}"
            self._on("switch", f"link add name {name} up master bridge0 type veth {peer}")
            for command in (
                f"addr add {address}/24 dev eth0",
                "link set eth0 up",
                "link set lo up",
            ):
                self._on(name, command)
        return self

    def __exit__(self, *_: object) -> None:
        for name, space in self._spaces.items():
            self.power_off(name)
            _ip("netns", "delete", space)

    def _on(self, name: str, command: str) -> None:
        _ip("-n", self._spaces[name], *command.split())

    def namespace(self, name: str) -> str:
        """The path of a host's network namespace."""
        return f"/run/netns/{self._spaces[name]}"

    def pids(self, name: str) -> set[int]:
        """The processes on a host, all of which this one has started."""
        return set(map(int, _ip("netns", "pids", self._spaces[name]).split())) - {os.getpid()}

    def power_off(self, name: str) -> None:
        for pid in self.pids(name):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)

    @contextlib.contextmanager
    def on(self, name: str) -> Iterator[None]:
        """This thread, and whatever it starts in the block, is on that host."""
        with (
            open("/proc/thread-self/ns/net") as home,
            open(self.namespace(name)) as there,
        ):
            _enter(there)
            try:
                yield
            finally:
                _enter(home)

    @contextlib.contextmanager
    def cut(self, name: str, *others: str) -> Iterator[None]:
        """Packets between a host and these others vanish without an error, in both directions."""
        pairs = [pair for other in others for pair in ((name, other), (other, name))]
        for here, there in pairs:
            entry = f"{self.addresses[there]} dev eth0 lladdr {_NOBODY} nud permanent"
            self._on(here, f"neigh replace {entry}")
        try:
            yield
        finally:
            for here, there in pairs:
                self._on(here, f"neigh delete {self.addresses[there]} dev eth0")
