"""A kernel that is first loaded for a request holds it up, for seconds if it must be compiled."""

import subprocess
import sys

from shadowprice.cluster.ray.warmup import warm
from tests.cluster.recovery.memory_job import DAY, NOON, MemoryJob, bid, problem

KEYS = {"budget": 50, "daily_cap": 20, "user_cap": 2, "user_cap_seconds": 60, "hold_seconds": 5}


def loaded():
    """Each kernel's name, once for each signature that it has in this process."""
    modules = [module for name, module in sys.modules.items() if name.startswith("shadowprice")]
    values = (getattr(x, "func", x) for module in modules for x in vars(module).values())
    kernels = {x for x in values if type(x).__name__ == "CPUDispatcher"}
    return {(each.__name__, len(each.signatures)) for each in kernels if each.signatures}


def loaded_by_a_shard_at_work():
    warm("adaptive", programs=False)
    before = loaded()
    job = MemoryJob(problem({"a": KEYS}, policy="adaptive", horizon=None, end=NOON + 3 * DAY))
    for number in range(60):
        request = bid(f"q{number}", a=1) | {"user": number % 7, "time": NOON + 2000 * number}
        job.serve(0, [request, {"settle": f"q{number - number % 2}"}], request["time"])
    crowd = [bid(f"r{at}", a=0.001) | {"user": at} for at in range(25_000)]
    for number in range(3):  # so that the tables grow, and are swept
        job.serve(0, crowd[number::3], request["time"] + 100 * number)
    return len(before), sorted(loaded() - before)


def test_a_warm_shard_and_dual_have_every_kernel_of_a_job_with_all_features():
    code = f"import {__name__} as test; print(*test.loaded_by_a_shard_at_work())"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    count, late = done.stdout.split(maxsplit=1)
    assert int(count) > 10
    assert late.strip() == "[]"
