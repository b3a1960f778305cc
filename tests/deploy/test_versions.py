"""The committed tree, on the oldest dependencies that it accepts and on the newest of everything.

Each case installs into a folder of its own, and runs the quick tests and a job there.
"""

import os
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement

from tests.deploy.manifests import DEPLOY

pytestmark = [pytest.mark.on_demand, pytest.mark.versions]

ROOT = DEPLOY.parent
QUICK = ("-m", "not slow and not on_demand")
# A private Ray and a joined one, each with a job on it.
WITH_RAY = (
    "tests/cluster/ray/test_session.py",
    "tests/cluster/ray/test_job_on_shared_kafka.py::test_a_job_on_old_topics_changes_its_client_at_a_restart",
    "tests/cluster/ray/test_job_faults.py::test_a_ray_node_dies",
)


def lower_bounds():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    for need in map(Requirement, [*project["dependencies"], *extras["confluent"], *extras["msk"]]):
        for bound in need.specifier:
            if bound.operator == ">=":
                yield f"{need.name}=={bound.version}"


def check(folder, python, pins):
    def run(*command):
        subprocess.run(command, cwd=folder, env=environment, check=True)

    scripts = folder / ".venv" / "bin"
    environment = os.environ | {"PATH": f"{scripts}{os.pathsep}{os.environ['PATH']}"}
    tree = subprocess.check_output(["git", "-C", ROOT, "archive", "HEAD"])
    subprocess.run(["tar", "-x", "-C", folder], input=tree, check=True)
    if (ROOT / ".kafka").exists():
        (folder / ".kafka").symlink_to(ROOT / ".kafka")
    (folder / "pins.txt").write_text("\n".join(pins))
    run(python, "-m", "venv", ".venv")
    run(scripts / "pip", "install", "--quiet", "--constraint", "pins.txt", "--editable", ".[dev]")
    run(scripts / "pip", "freeze")
    suites = ([scripts / "pytest", "-q", *chosen] for chosen in (WITH_RAY, QUICK))
    assert [subprocess.call(suite, cwd=folder, env=environment) for suite in suites] == [0, 0]


def test_the_lower_bounds(tmp_path):
    pins = list(lower_bounds())
    assert any(pin.startswith("ray==") for pin in pins)
    check(tmp_path, sys.executable, pins)


def test_the_newest_python_and_packages(tmp_path):
    if not (python := os.environ.get("SHADOWPRICE_NEWEST_PYTHON")):
        pytest.skip("set SHADOWPRICE_NEWEST_PYTHON to the newest Python that Ray has wheels for")
    check(tmp_path, python, [])
