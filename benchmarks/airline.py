"""Mean revenue on Topaloglu's airline networks, with past runs as the history.

python -m benchmarks.airline FILE ... [--runs N] [--past N]
"""

import argparse
import re
from pathlib import Path

import numpy as np

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.base.batch import Batch, offsets
from shadowprice.algos.model.history import joined, thin
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.local import LocalAllocator


def read(path: Path) -> tuple[ProblemSpec, Batch, Floats]:
    """The flights, a request for each itinerary, and its chance in each period."""
    lines = [x for x in path.read_text().splitlines() if x.strip() and not x.startswith("#")]
    periods, count = int(lines[0]), int(lines[1])
    flights = {(a, b): int(seats) for a, b, seats in map(str.split, lines[2 : 2 + count])}
    offers = [x.split() for x in lines[3 + count : 3 + count + int(lines[2 + count])]]
    # Location 0 is the hub.
    legs = [[(a, b)] if "0" in (a, b) else [(a, "0"), ("0", b)] for a, b, _, _ in offers]
    resource = np.array([list(flights).index(leg) for each in legs for leg in each], np.int32)
    kinds = Batch(
        np.arange(len(offers) + 1),
        np.array([float(each[3]) for each in offers]),
        offsets(np.array([len(each) for each in legs])),
        resource,
        np.ones(len(resource)),
        np.full(len(offers), np.nan),
    )
    chances = np.array([re.findall(r"\]\s+(\S+)", x) for x in lines[-periods:]], float)
    entries = [(path.name, "-".join(leg), seats) for leg, seats in flights.items()]
    return ProblemSpec(path.name, {"horizon": periods}, entries), kinds, chances


def revenues(path: Path, runs: int, past: int = 20) -> Floats:
    """Each run has a history of its own."""
    problem, kinds, chances = read(path)
    random, reached, earned = np.random.default_rng(0), np.cumsum(chances, axis=1), []

    def run() -> Batch:
        draws = random.random(len(reached)) * reached[:, -1]
        return kinds.take((reached <= draws[:, None]).sum(axis=1))

    for _ in range(runs):
        problem.history = joined([thin([run()]) for _ in range(past)], [0] * past)
        batch, choice = run(), np.empty(len(reached), np.int64)
        LocalAllocator(problem).decide(batch, choice)
        earned.append(batch.reward[choice[choice >= 0]].sum())
    return np.array(earned)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--past", type=int, default=20)
    options = parser.parse_args()
    for path in options.files:
        earned = revenues(path, options.runs, options.past)
        print(f"{path.stem}: {earned.mean():,.0f} ± {earned.std(ddof=1) / len(earned) ** 0.5:.0f}")


if __name__ == "__main__":
    main()
