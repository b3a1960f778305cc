"""The Dockerfile, the Compose file and their page, as far as they go without a Docker engine."""

import re
import shlex
import subprocess
import sys
from importlib.metadata import version

import yaml

import shadowprice
from tests.deploy.manifests import DEPLOY, load, parsed, run_tool

CONFIG = ("docker-compose", "--file", DEPLOY / "compose.yaml", "config")


def test_compose_accepts_the_file_and_publishes_on_loopback_only() -> None:
    done = run_tool(*CONFIG, RAY_AUTH_TOKEN="secret", SHADOWPRICE_TOKEN="another")
    assert done.returncode == 0, done.stderr
    services = yaml.safe_load(done.stdout)["services"]
    assert services.keys() == {"kafka", "ray-head", "ray-worker", "job", "front"}
    ports = [port for each in services.values() for port in each.get("ports", ())]
    assert ["127.0.0.1" in str(port) for port in ports] == [True, True, True]
    for name in services.keys() - {"kafka"}:
        assert services[name]["image"] == f"shadowprice:{version('shadowprice')}"
    assert services["front"]["environment"] == {"SHADOWPRICE_TOKEN": "another"}
    for name in ("ray-head", "ray-worker", "job"):
        assert services[name]["environment"] == {
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": "secret",
        }


def test_compose_refuses_to_go_without_a_token() -> None:
    done = run_tool(*CONFIG, RAY_AUTH_TOKEN="")
    assert done.returncode != 0
    assert "set it to a secret" in done.stderr


def test_the_job_names_the_services_and_files_that_are_there() -> None:
    services = load("compose.yaml")["services"]
    job, options = services["job"], parsed(services["job"]["command"][-1])
    assert (
        f"://{options.bootstrap}," in services["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"]
    )
    host, port = options.ray.split(":")
    assert f"--port={port}" in services[host]["command"][-1].split()
    source, target, _ = job["volumes"][0].split(":")
    assert (DEPLOY / options.problem.replace(target, source)).is_file()
    port = options.metrics.removeprefix("0.0.0.0:")
    assert job["ports"] == [f"127.0.0.1:{port}:{port}"]
    assert f":{port}/health" in job["healthcheck"]["test"]


def test_the_front_stands_before_that_job() -> None:
    services = load("compose.yaml")["services"]
    front, job = parsed(services["front"]["command"]), parsed(services["job"]["command"][-1])
    assert (front.job, front.bootstrap) == (job.job, job.bootstrap)
    assert services["front"]["ports"] == [f"127.0.0.1:{front.port}:{front.port}"]
    assert f":{front.port}/health" in services["front"]["healthcheck"]["test"]


def test_ray_parses_its_commands() -> None:
    services = load("compose.yaml")["services"]
    scripts = (services[name]["command"][-1] for name in ("ray-head", "ray-worker", "job"))
    lines = [script.partition("&&")[0].removeprefix("exec ") for script in scripts]
    lines.append(services["ray-head"]["healthcheck"]["test"])
    commands = [shlex.split(x.replace("$$(hostname -i)", "127.0.0.1"))[1:] for x in lines]
    # In a process of its own, since importing Ray's command line changes its logging.
    script = (
        "from ray.scripts.scripts import cli\n"
        f"for name, *words in {commands}: cli.commands[name].make_context(name, words)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def test_the_image_warms_its_cache_on_the_example_and_not_as_root() -> None:
    after_user = (DEPLOY / "Dockerfile").read_text().rpartition("\nUSER ")[2]
    assert after_user.startswith("10001\n")
    (options,) = map(parsed, re.findall(r"^RUN shadowprice .*", after_user, re.MULTILINE))
    log, problem = DEPLOY / options.log, DEPLOY / options.problem
    summary = shadowprice.replay(log, problem, policy="greedy", optimum=False)
    assert summary["spend"] == {"acme-spend": 0.5, "acme-views": 1, "zeta-spend": 0.7}


def test_the_commands_in_the_docs_parse() -> None:
    page = (DEPLOY.parent / "docs" / "deployment.md").read_text()
    lines = re.findall(r"^docker compose .* shadowprice .*", page, re.MULTILINE)
    assert [parsed(line).command for line in lines] == ["feed", "status"]
