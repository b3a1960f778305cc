"""The market of 1,000 campaigns in a live host: its backlog on shards, and its export."""

import itertools
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

import shadowprice
from benchmarks import market
from benchmarks.measuring import RESOURCES, Line, Process, rate, run_process
from benchmarks.replaying import COMMAND
from benchmarks.streaming import bare_seconds, decision_seconds, new_broker, new_job
from shadowprice.backtest.synthetic import campaigns
from shadowprice.job.status import status_of
from shadowprice.stream.base.named_batch import NamedBatch
from shadowprice.stream.tables.convert import requests_table
from tests.app.export.exports import nonzero, totals
from tests.jobs import Job, wait_for
from tests.servers import Server

PER_DAY = 25_000
PARTITIONS = 4
LIST = 500  # requests in one call to the server
HOLD_S = 7200


class Files:
    """The market's log and its problem, in a folder."""

    def __init__(self, folder: Path, hold_seconds: int = 0) -> None:
        drawn = market.draw_market(market.FIRST_SEED, RESOURCES, PER_DAY)
        self.batch = batch = market.traffic(drawn, 1)
        self.names = campaigns(RESOURCES)
        ids = pa.array([f"q{number}" for number in range(batch.size)])
        named = NamedBatch(batch, ids, pa.DictionaryArray.from_arrays(batch.resource, self.names))
        self.log = folder / "log.parquet"
        pq.write_table(requests_table(named, self.names), self.log)
        problem = market.problem_of(drawn, market.traffic(drawn, 0), with_history=False)
        columns = {key: problem.column(key).astype(int) for key in ("budget", "start", "end")}
        holds = {"hold_seconds": [hold_seconds] * RESOURCES}
        budgets = pa.table({"resource": self.names} | columns | holds)
        pyarrow.csv.write_csv(budgets, folder / "budgets.csv")
        self.problem = folder / "problem.toml"
        span = f"start = {problem.start:.0f}\nend = {problem.end:.0f}\n"
        self.problem.write_text(f'{span}resources = "budgets.csv"\n')

    def requests(self) -> Iterator[dict]:
        """As messages."""
        batch = self.batch
        for number, (first, end) in enumerate(itertools.pairwise(batch.option_start.tolist())):
            names = (self.names[at] for at in batch.resource[first:end])
            options = [
                {"id": name, "reward": reward, "use": {name: 1}}
                for name, reward in zip(names, batch.reward[first:end].tolist(), strict=True)
            ]
            yield {"id": f"q{number}", "time": batch.time.item(number), "options": options}


def backlog() -> Iterator[Line]:
    """The bare loop reads one of the same partitions, before and after."""
    with new_broker() as (bootstrap, plain):
        files = Files(plain.parent)
        count = files.batch.size
        alone = shadowprice.replay(files.log, files.problem)
        best = alone["optimum"]
        for shards in (2, 4):
            with Job(bootstrap, plain.parent) as job:
                job.start("feed", files.log, "--partitions", PARTITIONS).finish()
                bare = _bare_seconds(job, count)
                run = job.run(files.problem, "--until-drained", "--json", shards=shards)
                reward = json.loads(run.finish())["reward"]
                ours = decision_seconds(job.store, count)
                theirs = (bare + _bare_seconds(job, count)) / 2
            yield Line(
                f"The market's backlog, on {shards} shards",
                rate(count, ours),
                f"bare loop, {rate(count, theirs)}",
                f"{theirs / ours:.2f} of its rate",
                "at least 0.2" if shards == 2 else "",
            )
            foretold = shadowprice.replay(files.log, files.problem, shards=shards, optimum=False)
            yield Line(
                "Its share of the optimum",
                f"{reward / best:.4f}",
                f"one process, {alone['reward'] / best:.4f}; "
                f"`replay --shards {shards}`, {foretold['reward'] / best:.4f}",
                target="within half a point of each",
            )


def _bare_seconds(job: Job, count: int) -> float:
    read = count // (PARTITIONS + 1)  # fewer than a partition is sure to have
    store = new_job(job.store.connection.bootstrap, job.store.topics.requests)
    return bare_seconds(store, "confluent", read) * count / read


def closed_loop() -> Iterator[Line]:
    """Each host is killed midway. Raises unless its export equals its books."""
    yield _through_kafka()
    yield _through_a_server()


def _through_kafka() -> Line:
    with new_broker() as (bootstrap, plain), Job(bootstrap, plain.parent) as job:
        files = Files(plain.parent)
        job.start("feed", files.log, "--partitions", PARTITIONS).finish()
        run = job.run(files.problem, "--until-drained").ready()
        wait_for(lambda: status_of(job.store)["requests"] > files.batch.size / 3, "decisions", 1)
        run.kill("shard 1")
        run.finish()
        audit = job.ask("audit")
        if not audit["clean"]:
            raise RuntimeError(f"the audit is not clean: {audit}")
        source = "--bootstrap", bootstrap, "--job", job.name
        return _exported("a Kafka job", plain.parent, source, audit["spend"], audit["reward"])


def _through_a_server() -> Line:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = Files(folder, HOLD_S)
        with Server(folder, files.problem, "--record") as server:
            _serve_with_a_kill(server, files)
            with shadowprice.Client(server.url) as client:
                spend = client.spend
                reward = client.reward
        source = "--state", server.state
        return _exported("a recording server with holds", folder, source, spend, reward)


def _serve_with_a_kill(server: Server, files: Files) -> None:
    """Two of three holds are settled, at half of their amounts, and the rest expire."""
    requests = files.requests()
    with shadowprice.Client(server.url) as client:
        for number in itertools.count():
            if not (listed := list(itertools.islice(requests, LIST))):
                return
            if number == files.batch.size // LIST // 3:
                server.kill()
                server.start()
            served = [each for each in client.decide_many(listed) if each["option"]]
            events = [
                {"settle": each["request"], "use": {each["option"]: 0.5}}
                for at, each in enumerate(served)
                if at % 3
            ]
            if events and (answer := server.call("/settle", events))[0] != 200:
                raise RuntimeError(answer)


def _exported(host: str, folder: Path, source: tuple, spend: dict, reward: float) -> Line:
    output = folder / "export"
    export: Process = run_process(*COMMAND, "export", *source, "--output", output, "--json")
    count = json.loads(export.output)["requests"]
    if totals(output, "billed", "held") != nonzero(spend):
        raise RuntimeError(f"the statement of {host} differs from its books")
    events = output / "events.jsonl"
    summary = shadowprice.replay(output / "log", output / "problem.toml", events=events)
    served = summary["served"]["reward"]
    if abs(served / reward - 1) > 1e-9:
        raise RuntimeError(f"the export of {host} was served {served}, and its books say {reward}")
    return Line(
        f"`export` of the market from {host}, {count:,} requests",
        f"{rate(count, export.seconds)}, in {export.peak_mb:.0f} MB",
        target="equal to the books",
    )
