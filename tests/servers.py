"""Run `shadowprice serve` as a process, and call it."""

import contextlib
import http.client
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, Self

ROOT = Path(__file__).parents[1]


class Server:
    """A server on a free port of loopback, which can be killed and started again."""

    def __init__(self, folder: Path, problem: Path, *flags: object, **env: str) -> None:
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.url = f"http://127.0.0.1:{self.port}"
        self.state, self.log, self._env = folder / "state", folder / "serve.log", env
        command = ["shadowprice", "serve", "--problem", problem, "--state", self.state, *flags]
        self.command = [sys.executable, "-m", *map(str, command), "--port", str(self.port)]

    def start(self) -> None:
        with self.log.open("ab") as log:
            env = os.environ | self._env
            self.process = subprocess.Popen(self.command, stderr=log, cwd=ROOT, env=env)
        while self.process.poll() is None:
            with contextlib.suppress(OSError):
                self.call("/live")
                return
            time.sleep(0.02)
        raise RuntimeError(self.log.read_text())

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def call(self, path: str, body: Any = None, **headers: str) -> tuple[int, Any]:
        """The status and the answer. It is a POST if there is a body."""
        sent = body if body is None or isinstance(body, bytes) else json.dumps(body)
        named = {key.replace("_", "-"): value for key, value in headers.items()}
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, 120)) as link:
            method = "GET" if body is None else "POST"
            link.request(method, path, sent, {"content-type": "application/json"} | named)
            answer = link.getresponse()
            read = json.loads if "json" in answer.getheader("content-type", "") else bytes.decode
            return answer.status, read(answer.read())

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
