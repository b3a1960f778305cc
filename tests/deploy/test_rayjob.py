"""The RayJob and its front, against KubeRay's own schema and against the command line."""

import os
import shlex
from pathlib import Path, PurePosixPath
from typing import Any

import jsonschema
import pytest
import yaml

from tests.deploy.manifests import DEPLOY, load, parsed, require_restricted


def closed(schema: dict[str, Any]) -> dict[str, Any]:
    """Refuse the keys that Kubernetes would drop."""
    result = dict(schema)
    if "properties" in schema:
        result["properties"] = {key: closed(each) for key, each in schema["properties"].items()}
        result.setdefault("additionalProperties", False)
    for key in ("items", "additionalProperties"):
        if isinstance(schema.get(key), dict):
            result[key] = closed(schema[key])
    return result


@pytest.fixture(scope="module")
def validator() -> jsonschema.Draft4Validator:
    if not (folder := os.environ.get("SHADOWPRICE_KUBERAY")):
        pytest.skip("set SHADOWPRICE_KUBERAY to a folder that holds KubeRay's RayJob CRD")
    file, *_ = sorted(Path(folder).glob("*rayjobs*.yaml"))
    spec = yaml.load(file.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    job = load("rayjob.yaml")
    assert job["kind"] == spec["names"]["kind"]
    versions = {f"{spec['group']}/{each['name']}": each for each in spec["versions"]}
    return jsonschema.Draft4Validator(
        closed(versions[job["apiVersion"]]["schema"]["openAPIV3Schema"])
    )


def pods(job: Any) -> list[Any]:
    """The head's first."""
    cluster = job["spec"]["rayClusterSpec"]
    return [x["template"]["spec"] for x in (cluster["headGroupSpec"], *cluster["workerGroupSpecs"])]


def test_it_fits_the_schema(validator: jsonschema.Draft4Validator) -> None:
    validator.validate(load("rayjob.yaml"))


def test_a_misspelt_key_does_not(validator: jsonschema.Draft4Validator) -> None:
    job = load("rayjob.yaml")
    container = pods(job)[1]["containers"][0]
    container["livenesProbe"] = container.pop("livenessProbe")
    with pytest.raises(jsonschema.ValidationError, match="'livenesProbe' was unexpected"):
        validator.validate(job)


def test_every_pod_mounts_the_files_that_the_command_names() -> None:
    job = load("rayjob.yaml")
    options = parsed(job["spec"]["entrypoint"])
    for pod in pods(job):
        volumes = {each["name"]: each for each in pod["volumes"]}
        mounts = {x["mountPath"]: volumes[x["name"]] for x in pod["containers"][0]["volumeMounts"]}
        assert "secret" in mounts[str(PurePosixPath(options.client_properties).parent)]
        assert "configMap" in mounts[str(PurePosixPath(options.problem).parent)]
        assert pod["securityContext"]["runAsNonRoot"]


def test_the_head_is_ready_without_the_job_and_lives_by_it() -> None:
    job = load("rayjob.yaml")
    assert [key for key in job["spec"] if key.startswith("entrypoint")] == ["entrypoint"]
    head = pods(job)[0]["containers"][0]
    ports = {each["name"]: each["containerPort"] for each in head["ports"]}
    live = head["livenessProbe"]["httpGet"]
    assert live["path"] == "/live"
    assert parsed(job["spec"]["entrypoint"]).metrics == f"0.0.0.0:{ports[live['port']]}"
    assert head["readinessProbe"]["httpGet"]["port"] not in (live["port"], ports[live["port"]])
    assert "startupProbe" not in head


def test_every_pod_may_run_in_a_restricted_namespace() -> None:
    job = load("rayjob.yaml")
    submitter = job["spec"]["submitterPodTemplate"]["spec"]
    assert submitter["restartPolicy"] == "Never"
    for pod in (submitter, *pods(job)):
        require_restricted(pod)


def test_it_names_the_images_ray_and_demands_a_token() -> None:
    cluster = load("rayjob.yaml")["spec"]["rayClusterSpec"]
    pins = (DEPLOY.parent / "constraints.txt").read_text().splitlines()
    assert f"ray=={cluster['rayVersion']}" in pins
    assert cluster["authOptions"]["mode"] == "token"


def test_the_front_stands_before_that_job_and_its_service_finds_it() -> None:
    deployment, service = yaml.safe_load_all((DEPLOY / "front.yaml").read_text())
    template = deployment["spec"]["template"]
    require_restricted(template["spec"])
    assert service["spec"]["selector"] == template["metadata"]["labels"]
    (container,) = template["spec"]["containers"]
    front = parsed(shlex.join(container["command"]))
    job = parsed(load("rayjob.yaml")["spec"]["entrypoint"])
    for key in ("job", "bootstrap", "client_properties"):
        assert getattr(front, key) == getattr(job, key)
    mounted = {mount["mountPath"] for mount in container["volumeMounts"]}
    files = front.client_properties, front.token_file
    assert {str(PurePosixPath(file).parent) for file in files} == mounted
    ports = {each["name"]: each["containerPort"] for each in container["ports"]}
    assert [ports[each["targetPort"]] for each in service["spec"]["ports"]] == [front.port]
