"""What the last release's own code saved, or left in a folder when it was killed, opens whole."""

import json
import os
import subprocess
import sys
import time

import pytest

from shadowprice import Allocator, DurableAllocator
from tests.releases import SECOND, check_out
from tests.requests import request

pytestmark = pytest.mark.on_demand

DAY = 86_400
# It ends with the two accidents that stopped that release for good.
OLD_PROGRAM = """
import json, os, random, sys, time
import shadowprice
from shadowprice import Allocator, DurableAllocator, Problem

release, now = sys.argv[1], float(sys.argv[2])
assert release in shadowprice.__file__
resources = {
    "paced": {"budget": 900, "daily_cap": 400},
    "held": {"budget": 100, "hold_seconds": 3000, "pacing": "asap"},
    "coupon": {"budget": 100, "user_cap": 2, "user_cap_seconds": 86400, "pacing": "asap"},
}
problem = Problem(resources, end=now + 3 * 86400)

def bid(name, use, reward=1, **keys):
    return {"id": name, "options": [{"id": "a", "reward": reward, "use": use}], **keys}

def work(one):
    rewards = random.Random(0)
    for at in range(3000):
        one.decide(bid(at, {"paced": 1}, rewards.random(), time=now - 3000 + at))
    for at in range(4):
        one.decide(bid(f"h{at}", {"held": 2}))
    one.settle("h0", {"held": 3})
    for at, user in enumerate(["ann", "ann", "bob"]):
        one.decide(bid(f"c{at}", {"coupon": 1}, user=user))
    one.adjust("paced", -5, **({"id": "refund"} if isinstance(one, DurableAllocator) else {}))
    one.set("held", budget=50)
    for at in range(2):
        one.decide({"id": f"ahead{at}", "user": "eve", "time": now + 7200, "options": []})
    one.set("typo", add=True, budget=10, start=now * 1000, end=now * 1001)
    return {key: getattr(one, key) for key in ("spend", "held", "unbilled", "reward")}

saved = Allocator(problem)
books = {"saved": work(saved)}
saved.save("saved.bin")
books["folder"] = work(DurableAllocator("folder", problem))
print(json.dumps(books), flush=True)
os._exit(0)
"""


@pytest.fixture(scope="module")
def left(tmp_path_factory):
    """The folder with the old program's files, and the books that it reported."""
    folder = tmp_path_factory.mktemp("upgrade")
    environment = os.environ | check_out(SECOND, folder / SECOND)
    command = [sys.executable, "-c", OLD_PROGRAM, SECOND, str(time.time())]
    return folder, json.loads(subprocess.check_output(command, cwd=folder, env=environment))


def carry_on(one, books):
    assert {key: getattr(one, key) for key in books} == books
    assert one.prices["paced"] > 0
    coupons = [
        one.decide(request(f"d{at}", (1, {"coupon": 1}), user=user))["option"]
        for at, user in enumerate(["ann", "bob", "bob", "cy"])
    ]
    assert coupons == [None, "a", None, "a"]
    one.adjust("coupon", -1, user="ann")
    assert one.decide(request("again", (1, {"coupon": 1}), user="ann"))["option"] == "a"
    assert one.decide(request("new", (1, {"held": 2})))["option"] == "a"
    assert one.settle("new") == "settled"
    for at in range(300):
        one.decide(request(f"more{at}", (1, {"paced": 1}), (2, {"typo": 1})))
    one.set("typo", start=time.time() - DAY, end=time.time() + DAY, pacing="asap")
    assert one.decide(request("mended", (1, {"typo": 1})))["option"] == "a"


def test_its_saved_allocator(left):
    folder, books = left
    carry_on(Allocator.load(folder / "saved.bin"), books["saved"])


def test_its_folder_as_a_kill_left_it(left):
    folder, books = left
    assert (folder / "folder" / "journal.sqlite-wal").stat().st_size
    with DurableAllocator(folder / "folder") as one:
        one.adjust("paced", -5, id="refund")  # a repeat
        carry_on(one, books["folder"])
        spend = one.spend
    with DurableAllocator(folder / "folder") as one:
        assert one.spend == spend
