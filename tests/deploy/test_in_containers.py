"""The Compose file's own services, each in a container of the image with an address of its own."""

import json
import random
import secrets
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.deploy import engines
from tests.jobs import wait_for

pytestmark = [pytest.mark.on_demand, pytest.mark.containers]

JOB = ("--bootstrap", "kafka:19092", "--job", "ads")
OURS = ("ray-head", "ray-worker", "job", "front")
FED = 1500
CALL = """
import json, sys
from shadowprice import Client
options = [{"id": "zeta", "reward": 9, "use": {"zeta-spend": 0.25}}]
client = Client("http://front:8000", sys.argv[1])
print(json.dumps(client.decide({"id": sys.argv[2], "options": options})))
"""


def log_of(prefix, count):
    """Requests that ask for nearly twice the budget of `acme-spend`."""
    rewards = random.Random(prefix)
    rows = (f"{prefix}{at},acme,{rewards.random():.3f},acme-spend,0.25\n" for at in range(count))
    return "request,option,reward,resource,amount\n" + "".join(rows)


def test_a_job_outlives_its_workers_container_and_audits_clean(tmp_path):
    token = secrets.token_hex(16)
    variables = {"RAY_AUTH_TOKEN": secrets.token_hex(32), "SHADOWPRICE_TOKEN": token}
    with engines.running(variables, tmp_path) as engine, ThreadPoolExecutor(1) as background:

        def ask(*command, stdin=""):
            return engine.execute("job", "shadowprice", *command, *JOB, stdin=stdin)

        def call(name):
            return json.loads(engine.execute("job", "python", "-c", CALL, token, name))

        def decided():
            return json.loads(ask("status", "--json"))["requests"]

        assert {engine.execute(name, "id", "-u").strip() for name in OURS} == {"10001"}
        assert len({engine.execute(name, "hostname", "-i") for name in OURS}) == len(OURS)
        first = call("before")
        assert first["option"] == "zeta"

        feeding = background.submit(ask, "feed", "-", "--rate", 40, stdin=log_of("q", FED))
        wait_for(lambda: decided() > 50, "decisions", 1)
        engine.kill("ray-worker")
        assert decided() < FED, "the kill must come in mid-stream"
        engine.start("ray-worker")
        feeding.result()
        wait_for(lambda: decided() == FED + 1, "the rest of the decisions", 3)
        assert call("before") == first
        assert call("after")["option"] == "zeta"

        audit = json.loads(ask("audit", "--json"))
        log = engine.logs("job")
        print(log, audit)
        assert (audit["clean"], audit["decisions"]) == (True, FED + 2)
        assert audit["spend"]["zeta-spend"] == 0.5
        assert 150 < audit["spend"]["acme-spend"] <= 200
        assert min(log.count(f"shard {shard} is serving") for shard in (0, 1)) >= 2
        assert "compiling" not in log + engine.logs("front"), "the image should have done that"
