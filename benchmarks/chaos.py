"""Kill the parts of a job at random under a steady feed, time each recovery, and audit the result.

A job has resumed once the killed part has a successor and every partition has a new decision.
"""

import argparse
import random
import signal
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from shadowprice.stream.kafka.consumer import Reader
from shadowprice.stream.kafka.local_broker import LocalBroker
from tests.jobs import Job, Run, Traffic, wait_for

RATE = 200
SHARES = {"shard": 46, "dual": 24, "sampler": 22, "driver": 4, "broker": 4}
# The budgets run out before the last kills, so that those meet nearly empty ones.
_BUDGET_S_A_KILL = 4


def await_decisions(job: Job, after: float) -> None:
    """Wait until each partition has a committed decision that was made after this time."""
    topic = job.store.topics.decisions
    with Reader(job.store.connection) as reader:
        bounds = reader.bounds([(topic, partition) for partition in reader.partitions(topic)])
        reader.assign({place: end for place, (_, end) in bounds.items()})
        waiting = set(bounds)

        def all_seen() -> bool:
            for place, records in reader.poll(0.1, 10_000).items():
                if records and records[-1].timestamp / 1000 > after:
                    waiting.discard(place)
            return not waiting

        wait_for(all_seen, "new decisions", 0)


def strike(kind: str, job: Job, run: Run, problem: Path, broker: LocalBroker, shard: int) -> Run:
    """SIGKILL one part, start it again if that is a service manager's work, and give the run."""
    if kind == "driver":
        run.end()
        return job.run(problem).ready()
    if kind == "broker":
        broker.kill()
        broker.start()
    else:
        run.kill(f"shard {shard}" if kind == "shard" else kind)
    return run


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    dice, traffic = random.Random(options.seed), Traffic(RATE)
    kinds = dice.choices(list(SHARES), list(SHARES.values()), k=options.kills)
    seconds: dict[str, list[float]] = defaultdict(list)
    with (
        tempfile.TemporaryDirectory(prefix="chaos-") as folder,
        LocalBroker(Path(folder, "kafka"), require_apache=True) as broker,
        Job(broker.bootstrap, Path(folder)) as job,
    ):
        problem = traffic.problem(Path(folder), _BUDGET_S_A_KILL * options.kills)
        run = job.run(problem).ready()
        with traffic.flowing(job):
            for number, kind in enumerate(kinds, 1):
                time.sleep(dice.random() / 2)
                began = time.time()
                run = strike(kind, job, run, problem, broker, dice.randrange(run.shards))
                await_decisions(job, began)
                seconds[kind].append(time.time() - began)
                print(f"{number}: {kind}, {seconds[kind][-1]:.1f} s", file=sys.stderr)
        run.stop()
        job.run(problem, "--until-drained").finish()
        print("killed   times  median s  worst s")
        for kind in filter(seconds.__contains__, SHARES):
            each = seconds[kind]
            print(f"{kind:8} {len(each):5} {statistics.median(each):9.1f} {max(each):8.1f}")
        resources = job.ask("status")["resources"].values()
        used = [each["spend"] / each["budget"] for each in resources]
        print(
            f"share of a budget spent: median {statistics.median(used):.4f}, most {max(used):.6f}"
        )
        print(job.start("audit").finish(), end="")
    return 0


if __name__ == "__main__":
    sys.exit(main())
