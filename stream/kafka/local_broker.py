"""A one-node Kafka on loopback, for the demo, the tests and trying things out.

It is Apache Kafka in KRaft mode where Java and Maven allow, and noida-db otherwise. This file
imports only the standard library: `deploy/local-kafka` runs it before anything is installed.
"""

import argparse
import contextlib
import fcntl
import os
import random
import re
import shutil
import signal
import socket
import struct
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

KAFKA_VERSION = "4.3.1"
NOIDA_VERSION = "0.2.3"
REQUIRE_VARIABLE = "SHADOWPRICE_REQUIRE_APACHE_KAFKA"
HOST = "127.0.0.1"
INSTALL_DEADLINE_S = 900
START_DEADLINE_S = 120
STOP_DEADLINE_S = 20
# Above the ports of Ray's workers, and below those that systems give to outgoing connections.
_QUIET_PORTS = range(20_000, 32_768)

_PROPERTIES = {
    "process.roles": "broker,controller",
    "node.id": "1",
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "num.network.threads": "2",
    "num.io.threads": "4",
    # The internal topics are made at the first transaction, which waits for every partition.
    "offsets.topic.num.partitions": "1",
    "offsets.topic.replication.factor": "1",
    "transaction.state.log.num.partitions": "1",
    "transaction.state.log.replication.factor": "1",
    "transaction.state.log.min.isr": "1",
    "share.coordinator.state.topic.replication.factor": "1",
    "share.coordinator.state.topic.min.isr": "1",
    # Offsets are committed in every transaction, which would wait out this linger each time.
    "group.coordinator.append.linger.ms": "0",
    "group.initial.rebalance.delay.ms": "0",
    "transaction.abort.timed.out.transaction.cleanup.interval.ms": "500",
    "log.initial.task.delay.ms": "1000",
    "log.cleaner.backoff.ms": "1000",
    "log.cleaner.dedupe.buffer.size": str(16 << 20),
    # A killed broker cannot register again until its old session has run out.
    "broker.heartbeat.interval.ms": "250",
    "broker.session.timeout.ms": "4000",
}
# The quick compiler and the serial collector start sooner and leave the cores to the job.
_JAVA_OPTIONS = (
    "-Xms640m",
    "-Xmn384m",  # Each young collection stops the broker for some 30 ms, so they are made rare.
    "-Xmx1g",
    # These keep them short: what survives is copied only twice, and to pages that are mapped.
    "-XX:MaxTenuringThreshold=1",
    "-XX:+AlwaysPreTouch",
    "-XX:+UseSerialGC",
    "-XX:TieredStopAtLevel=1",
    "-XX:-UsePerfData",
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
)


class BrokerError(RuntimeError):
    """The local broker could not be installed or started."""


class LocalBroker:
    """A broker that keeps its topics and `broker.log` under `data`, and dies with this process.

    `properties` override Apache Kafka's settings. `listeners` adds loopback ports by security
    protocol, as in `{"SASL_SSL": 9093}`.
    """

    def __init__(
        self,
        data: Path | str,
        port: int | None = None,
        properties: Mapping[str, str] | None = None,
        *,
        listeners: Mapping[str, int] | None = None,
        require_apache: bool = False,
    ) -> None:
        self.data = Path(data).resolve()
        self.port = port or free_port()
        self.bootstrap = f"{HOST}:{self.port}"
        self._properties = dict(properties or {})
        self._listeners = {"PLAINTEXT": self.port, **(listeners or {})}
        self._running: tuple[subprocess.Popen[bytes], subprocess.Popen[bytes]] | None = None
        try:
            self._program = _install_apache()
            self.is_apache = True
        except BrokerError as error:
            if require_apache or os.environ.get(REQUIRE_VARIABLE, "0") not in ("", "0"):
                raise BrokerError(f"Apache Kafka is required, but {error}") from None
            _say(f"Using noida-db, not Apache Kafka: {error}")
            _say("noida-db can lose commits in a crash. It is good for a demo only.")
            self._program = _install_noida()
            self.is_apache = False

    def __enter__(self) -> "LocalBroker":
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def pid(self) -> int | None:
        """The broker's process id, or None if it is not running."""
        return self._running[0].pid if self._running and self._running[0].poll() is None else None

    def start(self) -> None:
        """Start, or start again on the same port and data, and wait until the broker answers."""
        if self.pid:
            return
        self.kill()
        try:
            socket.create_server((HOST, self.port)).close()
        except (OSError, OverflowError) as error:
            raise BrokerError(f"cannot listen on {self.bootstrap}: {error}") from None
        try:
            self.data.mkdir(parents=True, exist_ok=True)
            command = self._apache_command() if self.is_apache else self._noida_command()
        except OSError as error:
            raise BrokerError(f"cannot keep data in {self.data}: {error}") from None
        # In a session of its own it outlasts a Ctrl-C, so that its clients can finish first.
        with (self.data / "broker.log").open("wb") as log:
            broker = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
            )
        # The watchdog's input ends when this process does, however that comes about.
        watch = ["/bin/sh", "-c", f"read _; kill -KILL {broker.pid} 2>/dev/null"]
        watchdog = subprocess.Popen(watch, stdin=subprocess.PIPE, start_new_session=True)
        self._running = broker, watchdog
        try:
            self._await_answer()
        except BaseException:
            self.kill()
            raise

    def stop(self) -> None:
        """Shut down in order, or by force if that takes too long."""
        try:
            if self._running:
                self._running[0].terminate()
                with contextlib.suppress(subprocess.TimeoutExpired):
                    self._running[0].wait(STOP_DEADLINE_S)
        finally:
            self.kill()

    def kill(self) -> None:
        """End the broker with SIGKILL, as a crash would."""
        for process in self._running or ():
            with process:
                process.kill()
        self._running = None

    def _apache_command(self) -> list[str]:
        logs = self.data / "kafka"
        if not logs.exists():
            shutil.copytree(self._program / "formatted", logs)
        controller = f"{HOST}:{free_port()}"
        listeners = ",".join(f"{name}://{HOST}:{port}" for name, port in self._listeners.items())
        file = self.data / "server.properties"
        _write_properties(file, logs, listeners, controller, self._properties)
        return [*_java_command(self._program), "kafka.Kafka", str(file)]

    def _noida_command(self) -> list[str]:
        where = ["--host", HOST, "--kafka-port", str(self.port)]
        data = ["--data-dir", str(self.data / "noida")]
        # The script in bin/ would run this as a child, out of reach of our signals.
        binary = next(self._program.glob("lib/*/site-packages/noida_db/noida-db"))
        return [str(binary), "start", "--only", "kafka", *where, *data]

    def _await_answer(self) -> None:
        api_versions = struct.pack(">ihhih", 10, 18, 0, 1, -1)
        deadline = time.monotonic() + START_DEADLINE_S
        while self.pid and time.monotonic() < deadline:
            with contextlib.suppress(OSError), socket.create_connection((HOST, self.port), 5) as s:
                s.sendall(api_versions)
                if s.recv(4096):
                    return
            time.sleep(0.03)
        log = self.data / "broker.log"
        ending = _last_lines(log.read_text(errors="replace"))
        raise BrokerError(f"the broker did not start. {log} ends:\n{ending}")


def free_port() -> int:
    """A loopback port that is free just now, and that the system will not hand out by itself.

    Java takes seconds to bind its port, and a killed broker must get the same one back.
    """
    for port in random.SystemRandom().sample(_QUIET_PORTS, 100):
        with contextlib.suppress(OSError), socket.create_server((HOST, port)):
            return port
    raise BrokerError(f"found no free port from {_QUIET_PORTS[0]} to {_QUIET_PORTS[-1]}")


def _write_properties(
    file: Path, logs: Path, listeners: str, controller: str, overrides: Mapping[str, str]
) -> None:
    properties = {
        **_PROPERTIES,
        "log.dirs": str(logs),
        "listeners": f"{listeners},CONTROLLER://{controller}",
        "advertised.listeners": listeners,
        "controller.quorum.voters": f"1@{controller}",
        "listener.security.protocol.map": "CONTROLLER:PLAINTEXT,"
        + ",".join(f"{name}:{name}" for name in ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")),
        **overrides,
    }
    text = "".join(f"{key}={value}\n" for key, value in properties.items())
    # Java reads these files as Latin-1 with \uXXXX escapes.
    file.write_text(re.sub(r"[^\n -~]|\\", lambda found: f"\\u{ord(found[0]):04x}", text))


def _java() -> str:
    home = os.environ.get("JAVA_HOME")
    java = (home and shutil.which("java", path=f"{home}/bin")) or shutil.which("java")
    if not java:
        raise BrokerError("Java 17 or later is not installed")
    return java


def _java_command(folder: Path) -> list[str]:
    return [_java(), *_JAVA_OPTIONS, "-cp", f"{folder}/jars/*"]


def _install_apache() -> Path:
    version = re.search(r'version "(\d+)', _run([_java(), "-version"]))
    if not version or int(version[1]) < 17:
        raise BrokerError(f"{_java()} is older than Java 17")
    folder = _downloads() / f"apache-{KAFKA_VERSION}"
    with _installing(folder) as needed:
        if needed:
            if not shutil.which("mvn"):
                raise BrokerError("Maven (mvn) is not installed")
            _say(f"Fetching Apache Kafka {KAFKA_VERSION} into {folder}, once")
            pom = shutil.copy(Path(__file__).with_suffix(".xml"), folder / "pom.xml")
            options = [f"-Dkafka.version={KAFKA_VERSION}", f"-DoutputDirectory={folder}/jars"]
            _run(["mvn", "-B", "-q", "-f", str(pom), *options, "dependency:copy-dependencies"])
            # Formatting takes a JVM of its own, so it is done once and copied for each broker.
            file = folder / "format.properties"
            _write_properties(file, folder / "formatted", f"PLAINTEXT://{HOST}:1", f"{HOST}:2", {})
            tool = ["kafka.tools.StorageTool", "format", "--cluster-id", "shadowprice-local-00AA"]
            _run([*_java_command(folder), *tool, "--config", str(file)])
    return folder


def _install_noida() -> Path:
    folder = _downloads() / f"noida-{NOIDA_VERSION}"
    with _installing(folder) as needed:
        if needed:
            _say(f"Installing noida-db {NOIDA_VERSION} into {folder}, once")
            _run([sys.executable, "-m", "venv", str(folder)])
            _run([str(folder / "bin/pip"), "install", "--quiet", f"noida-db=={NOIDA_VERSION}"])
    return folder


def _downloads() -> Path:
    checkout = Path(__file__).resolve().parents[2]
    if (checkout / "deploy/local-kafka").exists():
        return checkout / ".kafka"
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "shadowprice/kafka"


@contextlib.contextmanager
def _installing(folder: Path) -> Iterator[bool]:
    """Tell whether `folder` is still to be filled. Only one process at a time fills it."""
    done = folder / "installed"
    if done.exists():
        yield False
        return
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with (folder.parent / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not done.exists():
                shutil.rmtree(folder, ignore_errors=True)
                folder.mkdir()
            yield not done.exists()
            done.touch()
    except OSError as error:
        raise BrokerError(f"{folder} cannot be written: {error}") from None


def _run(command: Sequence[str]) -> str:
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=INSTALL_DEADLINE_S)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise BrokerError(f"{command[0]} failed: {error}") from None
    if done.returncode:
        raise BrokerError(f"{command[0]} failed:\n{_last_lines(done.stdout + done.stderr)}")
    return done.stdout + done.stderr


def _last_lines(output: str) -> str:
    return "\n".join([line for line in output.splitlines() if not line.startswith("\tat ")][-10:])


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def main() -> int:
    """Run a broker in the foreground until SIGTERM or SIGINT."""
    parser = argparse.ArgumentParser(prog="local-kafka", description=main.__doc__)
    parser.add_argument("--port", type=int, default=9092, help="on 127.0.0.1 (default 9092)")
    parser.add_argument("--data", type=Path, required=True, help="folder that keeps the topics")
    parser.add_argument("--require-apache", action="store_true", help="never fall back to noida-db")
    arguments = parser.parse_args()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, signal.default_int_handler)
    try:
        with LocalBroker(
            arguments.data, arguments.port, require_apache=arguments.require_apache
        ) as broker:
            name = f"Apache Kafka {KAFKA_VERSION}" if broker.is_apache else "noida-db"
            print(f"{name} is ready on {broker.bootstrap}", flush=True)
            while broker.pid:
                time.sleep(0.5)
            raise BrokerError(f"the broker stopped by itself. See {broker.data / 'broker.log'}")
    except KeyboardInterrupt:
        return 0
    except BrokerError as error:
        _say(f"local-kafka: {error}")
        return 1


if __name__ == "__main__":
    sys.exit(main())
