"""What the tests of whole jobs share: a stream to send batch by batch, and the job's answers."""

import contextlib
import json
import os
import signal
import urllib.error
import urllib.request
from datetime import UTC

import psutil

from shadowprice.backtest import synthetic
from shadowprice.job.feed import Feeder
from shadowprice.job.status import status_of
from shadowprice.stream.files.events import Events
from shadowprice.stream.kafka.consumer import Reader
from shadowprice.stream.kafka.producer import Sender
from shadowprice.stream.kafka.topics import Outgoing
from tests.jobs import wait_for

REQUESTS, CAMPAIGNS = 30_000, 12
NAMES = synthetic.campaigns(CAMPAIGNS)


class Stream:
    """The same generated requests every time, and a problem whose budgets bind."""

    def __init__(self, job):
        self._job, self._requests, self._sent = job, synthetic.generate(REQUESTS, CAMPAIGNS), 0
        budgets = synthetic.budgets_for(self._requests.batch, CAMPAIGNS)
        self.budgets = dict(zip(NAMES, budgets.tolist(), strict=True))
        self.problem = write_problem(job, f"horizon = {REQUESTS}", self.budgets)

    def send(self, count=2000):
        """Returns once the broker has them, so the job is still at work on them."""
        piece = self._requests.slice(self._sent, min(self._sent + count, REQUESTS))
        Feeder(self._job.store, NAMES).feed([piece], Events(None, UTC, None))
        self._sent += piece.batch.size

    def finish(self):
        """Send the rest, and give the reward once all is decided once and within the budgets."""
        self.send(REQUESTS)
        drained(self._job)
        audit = self._job.ask("audit")
        assert (audit["clean"], audit["whole"], audit["decisions"]) == (True, True, REQUESTS)
        assert all(audit["spend"][name] <= budget for name, budget in self.budgets.items())
        return audit["reward"]


class HeldStream(Stream):
    """The same with holds. Of each part, half are then settled and a tenth voided."""

    def __init__(self, job):
        super().__init__(job)
        held = {name: f"{budget}, hold_seconds = 100000" for name, budget in self.budgets.items()}
        self.problem = write_problem(job, f"horizon = {REQUESTS}", held)

    def send(self, count=2000):
        first = self._sent
        super().send(count)
        with Sender(self._job.store.connection) as sender:
            for at in range(first, self._sent):
                if at % 2 or at % 10 == 0:
                    event = json.dumps({"settle" if at % 2 else "void": f"q{at}"}).encode()
                    sender.send(Outgoing(self._job.store.topics.requests, None, b"q%d" % at, event))


def write_problem(job, settings, budgets):
    path = job.folder / f"{job.name}.toml"
    lines = (f"{name} = {{ budget = {budget} }}" for name, budget in budgets.items())
    path.write_text("\n".join([settings, "[resources]", *lines]))
    return path


def request(name, use, **more):
    """A request with one option, which earns 1."""
    options = [{"id": "only", "reward": 1, "use": use}]
    return json.dumps({"id": name, "options": options, **more}).encode()


def send(job, values, partitions=(0,), headers=()):
    """Deal messages out to the partitions in turn."""
    with Sender(job.store.connection) as sender:
        for number, value in enumerate(values):
            partition = partitions[number % len(partitions)]
            sender.send(Outgoing(job.store.topics.requests, partition, None, value, headers))


def drained(job):
    """Wait until every request has its answer, and give the job's status."""
    wait_for(lambda: not any(status_of(job.store)["lag"].values()), "no lag", 0.2)
    return status_of(job.store)


def records(job, role):
    """The committed records of one of the job's topics."""
    topic = getattr(job.store.topics, role)
    with Reader(job.store.connection) as reader:
        return [x for at in reader.partitions(topic) for x in reader.scan(topic, at, settled=True)]


def answers(job, values, role="decisions", **how):
    """Send messages, and give the records that answer them on this topic."""
    before = {(record.partition, record.offset) for record in records(job, role)}
    send(job, values, **how)
    drained(job)
    return [x for x in records(job, role) if (x.partition, x.offset) not in before]


def decide(job, *values, **how):
    """Send requests, and give their decisions."""
    return [json.loads(record.value) for record in answers(job, values, **how)]


def get(port, path):
    """The status and the text of a page, or 0 if nothing listens."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(f"http://127.0.0.1:{port}{path}", timeout=60) as page:
            return page.status, page.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, ""
    except urllib.error.URLError:
        return 0, ""


@contextlib.contextmanager
def frozen(*pids):
    """SIGSTOP processes for the block, and wake those that are left."""
    for pid in pids:
        os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        for pid in pids:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGCONT)


def living(processes):
    """Those of the processes that have not ended."""
    left = []
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                left.append(process)
    return left
