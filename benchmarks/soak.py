"""Leave a job idle, then feed it the real job's traffic, and show its memory, state and latency."""

import argparse
import contextlib
import signal
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil

from benchmarks.real_job import RATE, SPAN_S, latencies
from shadowprice.stream.kafka.local_broker import LocalBroker
from shadowprice.stream.kafka.provision import create_topics
from tests.jobs import Job, Run
from tests.real_traffic import RealTraffic

_LOOKS = 10
# Each phase first gets this long to fill its buffers.
_SETTLE_S = 15


def sizes_mb(run: Run, state: Path) -> dict[str, float]:
    """Resident memory of the driver, each actor and the rest of Ray, and the state on disk."""
    pids = {"driver": run.process.pid} | {role: run.pid(role) for role in run.roles}
    resident = {process.pid: process.memory_info().rss for process in run.family()}
    sizes = {name: resident.pop(pid) for name, pid in pids.items()}
    sizes["Ray itself"] = sum(resident.values())
    sizes["state topic"] = sum(segment.stat().st_size for segment in state.glob("*.log"))
    return {name: size / 1e6 for name, size in sizes.items()}


def cpu_s(run: Run) -> float:
    """What the run and its Ray have used so far."""
    total = 0.0
    for process in run.family():
        with contextlib.suppress(psutil.NoSuchProcess):
            total += sum(process.cpu_times()[:2])
    return total


def phase(title: str, run: Run, state: Path, seconds: float) -> None:
    """Watch the run for so long, and print what changed."""
    time.sleep(_SETTLE_S)
    before, sizes = cpu_s(run), [sizes_mb(run, state)]
    for _ in range(_LOOKS):
        time.sleep(seconds / _LOOKS)
        sizes.append(sizes_mb(run, state))
    print(f"{title}: {(cpu_s(run) - before) / seconds:.1%} of a core; MB at each tenth of it")
    for name in sizes[0]:
        print(f"  {name:12}", *(f"{each[name]:7.1f}" for each in sizes), flush=True)


def print_latencies(times: np.ndarray) -> None:
    """Percentiles of the whole run, and of each minute."""
    for percent in (50, 99, 99.9):
        minutes = np.percentile(times.reshape(-1, 60 * RATE), percent, axis=1)
        whole = np.percentile(times, percent)
        print(f"p{percent}: {whole:.0f} ms; by minute", *(f"{each:.0f}" for each in minutes))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=10, help="of each phase")
    parser.add_argument("--no-idle", action="store_true", help="leave the first phase out")
    options = parser.parse_args()
    seconds = 60 * options.minutes
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        tempfile.TemporaryDirectory(prefix="soak-") as folder,
        LocalBroker(Path(folder, "kafka"), require_apache=True) as broker,
        Job(broker.bootstrap, Path(folder)) as job,
    ):
        create_topics(job.store.connection, job.store.topics, 1)
        problem = RealTraffic(RATE).problem(Path(folder), time.time(), SPAN_S)
        run = job.run(problem, shards=1).ready()
        state = broker.data / "kafka" / f"{job.store.topics.state}-0"
        if not options.no_idle:
            phase("idle", run, state, seconds)
        with ThreadPoolExecutor() as pool:
            times = pool.submit(latencies, job.store, seconds)
            phase(f"{RATE:,} requests a second", run, state, seconds - _SETTLE_S)
        print_latencies(times.result())
        print(f"actors replaced: {run.log.count('will be replaced')}")
        run.stop()
        print(job.start("audit").finish(), end="")


if __name__ == "__main__":
    main()
