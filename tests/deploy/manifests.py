"""Read the files in deploy/, and run the tools that check them."""

import argparse
import os
import shlex
import shutil
import subprocess
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pytest
import yaml

from shadowprice.cli import parser

DEPLOY = Path(__file__).resolve().parents[2] / "deploy"


def load(name: str) -> Any:
    return yaml.safe_load((DEPLOY / name).read_text())


def require_restricted(pod: Any) -> None:
    """Kubernetes' `restricted` Pod Security Standard, a private registry, and a resource quota."""
    assert pod["imagePullSecrets"] == [{"name": "shadowprice-registry"}]
    assert pod["securityContext"]["runAsNonRoot"]
    assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
    assert not pod.keys() & {"hostNetwork", "hostPID", "hostIPC"}
    for volume in pod.get("volumes", ()):
        assert volume.keys() - {"name"} <= {"secret", "configMap", "emptyDir"}
    for container in pod["containers"]:
        assert container["image"] == f"shadowprice:{version('shadowprice')}"
        assert container["securityContext"]["allowPrivilegeEscalation"] is False
        assert container["securityContext"]["capabilities"] == {"drop": ["ALL"]}
        assert container["resources"].keys() == {"requests", "limits"}


def parsed(line: str) -> argparse.Namespace:
    """The options of the shadowprice command that ends a line of shell."""
    words = shlex.split(line)
    return parser().parse_args(words[words.index("shadowprice") + 1 :])


def run_tool(name: str, *arguments: object, **variables: str) -> subprocess.CompletedProcess[str]:
    if not shutil.which(name):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {name} on the PATH")
    command, environment = [name, *map(str, arguments)], os.environ | variables
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)
