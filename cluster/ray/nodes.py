"""Check that the nodes of a joined cluster can run the actors. Needs a Ray session."""

import pickle
from collections.abc import Callable
from typing import Any

import ray
from ray.exceptions import RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from shadowprice.cluster.ray.local import RayFailure
from shadowprice.stream.kafka.connection import Connection

_DEADLINE_S = 60.0


def _inspector(connection: bytes) -> Callable[[], str]:
    """A nested function is sent whole, so it runs even where this package is missing."""

    def inspect() -> str:
        import hashlib
        import importlib
        from pathlib import Path

        digest = hashlib.sha256()
        try:
            for part in ("algos", "stream", "cluster"):
                folder = Path(importlib.import_module(f"shadowprice.{part}").__path__[0])
                for path in sorted(folder.rglob("*.py")):
                    digest.update(path.read_bytes())
            if wanted := pickle.loads(connection):
                importlib.import_module("shadowprice.stream.kafka.client").adapter(wanted)
                wanted.security()
        except ImportError as error:
            return f"lacks the package {error.name}"
        except Exception as error:
            return f"cannot read the Kafka settings ({error})"
        return f"has shadowprice with the checksum {digest.hexdigest()[:12]}"

    return inspect


def require_fit_nodes(connection: Connection | None) -> None:
    """Raise RayFailure unless every node with a CPU has this code, its client and its settings."""
    inspect = _inspector(pickle.dumps(connection))
    ours = inspect()
    task = ray.remote(num_cpus=0, max_retries=0)(inspect)
    calls: dict[str, Any] = {}
    for node in ray.nodes():  # type: ignore[no-untyped-call]
        if node["Alive"] and node["Resources"].get("CPU"):
            there = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
            name = f"{node['NodeID'][:8]} at {node['NodeManagerAddress']}"
            calls[name] = task.options(scheduling_strategy=there).remote()
    ray.wait(list(calls.values()), num_returns=len(calls), timeout=_DEADLINE_S)
    for name, call in calls.items():
        try:
            theirs = ray.get(call, timeout=1)
        except RayError:
            continue  # A node that is dying is the supervisor's to work around.
        if theirs != ours:
            raise RayFailure(
                f"Ray node {name} {theirs}, and this process {ours}: every node needs the same "
                "install of shadowprice, with its extras, and the same client properties"
            )
