"""Every speed figure, each beside its baseline in the same run, as a Markdown table.

python -m benchmarks.speed [PART ...]
"""

import argparse

from benchmarks import (
    deciding,
    editing,
    exchanging,
    fronting,
    limits,
    market_job,
    plain,
    real_job,
    replaying,
    serving,
    streaming,
)

PARTS = {
    "real": real_job.throughput,
    "latency": real_job.latency,
    "real-replay": real_job.replay,
    "real-serve": real_job.serve,
    "backlog": market_job.backlog,
    "export": market_job.closed_loop,
    "batches": deciding.batches,
    "refusals": deciding.naming_limits,
    "plain": plain.overhead,
    "dense": deciding.dense_batches,
    "short": deciding.short_run,
    "singles": deciding.singles,
    "replay": replaying.whole_process,
    "optimum": replaying.optimum,
    "kafka": streaming.throughput,
    "exchange": exchanging.exchange,
    "holds": exchanging.holds,
    "serve": serving.speed,
    "serve-record": serving.recording,
    "serve-disk": serving.disk,
    "serve-earnings": serving.earnings,
    "front": fronting.speed,
    "users": limits.user_caps,
    "adding": limits.adding,
    "edits": editing.calls,
    "scale": replaying.scale,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    about = f"of {', '.join(PARTS)}; by default all but scale, which takes about 40 minutes"
    parser.add_argument("parts", nargs="*", help=about)
    names = parser.parse_args().parts or [name for name in PARTS if name != "scale"]
    if unknown := set(names) - set(PARTS):
        parser.error(f"unknown part {min(unknown)}")
    print("| Path | Measured | Baseline | Ratio | Target |\n|---|---|---|---|---|")
    for name in names:
        for line in PARTS[name]():
            print("|", " | ".join(line), "|", flush=True)


if __name__ == "__main__":
    main()
