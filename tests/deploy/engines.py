"""Run the Compose file's services: with Docker where it has an engine, and else with podman."""

import contextlib
import os
import re
import resource
import shlex
import shutil
import ssl
import subprocess
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path

import pytest

from shadowprice.cluster.ray.local import NO_REPORTS
from shadowprice.stream.kafka.local_broker import HOST, LocalBroker, free_port
from tests.deploy.manifests import DEPLOY, load
from tests.hosts import Hosts
from tests.jobs import wait_for

ROOT = DEPLOY.parent
SERVICES = load("compose.yaml")["services"]
IMAGE = SERVICES["job"]["image"]
_BUILD = ("--file", DEPLOY / "Dockerfile", "--tag", IMAGE, ROOT)
_STORE = ROOT / ".containers"
_BASE = "localhost/stand-in-base"
_KAFKA_PORT = 19092
# Whatever it is told, `ray start` asks the system for the route to this address.
_RAYS_LANDMARK = "8.8.8.8"
_MOST_RESTARTS = 2


def _run(*command: object, stdin: str = "", environment: dict[str, str] | None = None) -> str:
    words = list(map(str, command))
    done = subprocess.run(words, input=stdin, env=environment, capture_output=True, text=True)
    if done.returncode:
        ending = f"{done.stdout[-3000:]}{done.stderr[-3000:]}"
        raise RuntimeError(f"{shlex.join(words)} gave {done.returncode}:\n{ending}")
    return done.stdout


class Docker:
    """Docker Compose itself, with Kafka's own image."""

    def __init__(self, variables: dict[str, str]) -> None:
        self._environment = os.environ | variables
        self._project = f"shadowprice-test-{uuid.uuid4().hex[:8]}"

    def _compose(self, *words: object, stdin: str = "") -> str:
        command = "docker", "compose", "--file", DEPLOY / "compose.yaml", "-p", self._project
        return _run(*command, *words, stdin=stdin, environment=self._environment)

    def up(self, stack: contextlib.ExitStack) -> None:
        _run("docker", "build", *_BUILD)
        stack.callback(self._compose, "down", "--volumes")
        self._compose("up", "--detach", "--wait")

    def execute(self, service: str, *command: object, stdin: str = "") -> str:
        return self._compose("exec", "-T", service, *command, stdin=stdin)

    def kill(self, service: str) -> None:
        self._compose("kill", service)

    def start(self, service: str) -> None:
        self._compose("start", service)

    def logs(self, service: str) -> str:
        return self._compose("logs", service)


class Podman:
    """Each service on a host of `Hosts`, with the local broker for Kafka. No image is pulled."""

    def __init__(self, variables: dict[str, str], folder: Path) -> None:
        self._variables = variables
        self._folder = folder
        self._hosts = Hosts(*SERVICES)
        self._restarts = 0
        self._prefix = uuid.uuid4().hex[:8]
        self._command = [
            *("podman", "--runtime=runc", "--cgroup-manager=cgroupfs", "--events-backend=none"),
            *(f"--root={_STORE}", "--runroot=/run/shadowprice-containers"),
        ]
        # podman's own defaults may be above what this process is allowed.
        files = min(resource.getrlimit(resource.RLIMIT_NOFILE)[1], 65_536)
        self._limits = [f"--ulimit=nofile={files}:{files}", "--ulimit=nproc=4096:4096"]

    def _podman(self, *words: object, stdin: str = "") -> str:
        return _run(*self._command, *words, stdin=stdin)

    def up(self, stack: contextlib.ExitStack) -> None:
        self._build()
        stack.enter_context(self._hosts)
        self._start_kafka(stack)
        for name in SERVICES:  # in the file's order, which has each after those that it needs
            if name != "kafka":
                self._create(name)
                stack.callback(self._podman, "rm", "--force", "--time=0", self._container(name))
                self.start(name)

    def _build(self) -> None:
        if _BASE not in self._podman("images"):
            self._import_base()
        # Its cache would not notice a change in the source, which the Dockerfile only mounts.
        options = "--layers=false", "--pull-never", "--network=host", f"--from={_BASE}"
        self._podman("build", *options, *self._limits, *_BUILD)
        self._podman("image", "prune", "--force")

    def _import_base(self) -> None:
        """Debian with Python and pip, which trusts the certificates that this machine does."""
        packages = "python3,python3-pip,python-is-python3,ca-certificates"
        with tempfile.TemporaryDirectory() as scratch:
            tree = Path(scratch, "tree")
            _run("debootstrap", "--variant=minbase", f"--include={packages}", "bookworm", tree)
            for marker in tree.glob("usr/lib/python3*/EXTERNALLY-MANAGED"):
                marker.unlink()
            shutil.copy(ssl.get_default_verify_paths().cafile, tree / "etc/machine.pem")
            (tree / "etc/pip.conf").write_text("[global]\ncert = /etc/machine.pem\n")
            _run("tar", "--create", "--file", f"{scratch}/base.tar", "--directory", tree, ".")
            path = "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin"
            self._podman("import", "--change", path, f"{scratch}/base.tar", _BASE)

    def _start_kafka(self, stack: contextlib.ExitStack) -> None:
        with self._hosts.on("kafka"):
            controller = f"{HOST}:{free_port()}"
            address = self._hosts.addresses["kafka"]
            settings = {
                "listeners": f"PLAINTEXT://0.0.0.0:{_KAFKA_PORT},CONTROLLER://{controller}",
                "advertised.listeners": f"PLAINTEXT://{address}:{_KAFKA_PORT}",
                "controller.quorum.voters": f"1@{controller}",
            }
            stack.enter_context(
                LocalBroker(self._folder, _KAFKA_PORT, settings, require_apache=True)
            )

    def _container(self, service: str) -> str:
        return f"{self._prefix}-{service}"

    def _create(self, name: str) -> None:
        service = SERVICES[name]
        options = [f"--name={self._container(name)}", f"--hostname={name}", *self._limits]
        namespace = self._hosts.namespace(name)
        options += [f"--network=ns:{namespace}", "--dns=none"]
        to_itself = f"local {_RAYS_LANDMARK} dev lo src {self._hosts.addresses[name]}"
        _run("ip", "-n", Path(namespace).name, "route", "add", *to_itself.split())
        options += [f"--add-host={host}:{at}" for host, at in self._hosts.addresses.items()]
        variables = service["environment"] | NO_REPORTS
        options += [f"--env={key}={self._filled(value)}" for key, value in variables.items()]
        options += [f"--volume={DEPLOY}/{volume}" for volume in service.get("volumes", ())]
        if service.get("init"):
            options.append("--init")
        if "shm_size" in service:
            options.append(f"--shm-size={service['shm_size']}")
        command = service["command"]
        words = shlex.split(command) if isinstance(command, str) else command
        self._podman("create", *options, service["image"], *map(self._filled, words))

    def _filled(self, text: str) -> str:
        """As Compose fills variables in."""
        named = re.sub(r"\$\{(\w+)[^}]*\}", lambda found: self._variables[found[1]], text)
        return named.replace("$$", "$")

    def execute(self, service: str, *command: object, stdin: str = "") -> str:
        return self._podman(
            "exec", "--interactive", self._container(service), *command, stdin=stdin
        )

    def kill(self, service: str) -> None:
        self._podman("kill", self._container(service))
        self._podman("wait", self._container(service))

    def start(self, service: str) -> None:
        self._podman("start", self._container(service))
        if check := SERVICES[service].get("healthcheck"):
            wait_for(lambda: self._passes(service, check["test"]), f"{service}'s health", 3)

    def _passes(self, service: str, check: str) -> bool:
        try:
            self.execute(service, "sh", "-c", check)
        except RuntimeError:
            for other in SERVICES[service].get("depends_on", {}).keys() - {"kafka"} | {service}:
                self._restart_if_ended(other)
            return False
        return True

    def _restart_if_ended(self, service: str) -> None:
        """As Compose's `restart` does. On a busy machine, Ray gives up on its own start."""
        container = self._container(service)
        if "true" in self._podman("inspect", "--format={{.State.Running}}", container):
            return
        self._restarts += 1
        if self._restarts > _MOST_RESTARTS:
            raise RuntimeError(f"{service} has ended:\n{self.logs(service)}")
        print(f"{service} has ended, and is started again:\n{self.logs(service)}")
        self._podman("start", container)

    def logs(self, service: str) -> str:
        command = [*self._command, "logs", self._container(service)]
        return subprocess.check_output(command, stderr=subprocess.STDOUT, text=True)


@contextlib.contextmanager
def running(variables: dict[str, str], folder: Path) -> Iterator[Docker | Podman]:
    """Build the image, and have every service up and healthy."""
    tools = ("podman", "runc", "catatonit", "debootstrap", "ip")
    if (
        shutil.which("docker")
        and not subprocess.run(["docker", "info"], capture_output=True).returncode
    ):
        engine = Docker(variables)
    elif all(map(shutil.which, tools)) and not os.geteuid():
        engine = Podman(variables, folder)
    else:
        pytest.fail(f"needs a Docker engine, or else root and these commands: {', '.join(tools)}")
    with contextlib.ExitStack() as stack:
        engine.up(stack)
        yield engine
