"""Follow a job's state topic, so that a look at it has only the latest records to read."""

import contextlib
import logging
import threading
import time
from collections.abc import Iterator

from shadowprice.algos.base.errors import Failure
from shadowprice.cluster.recovery import job_state
from shadowprice.cluster.recovery.job_state import JobState
from shadowprice.cluster.recovery.store import KafkaStore
from shadowprice.front.link import ANSWER_S
from shadowprice.job.stored import PULSE_S, StoredJob, last_pulse
from shadowprice.stream.kafka.changelog import Changelogs
from shadowprice.stream.kafka.consumer import Reader
from shadowprice.stream.kafka.errors import AccessDenied, KafkaFailure

log = logging.getLogger(__name__)

_EVERY_S = 1.0
_POLL_S = 0.02
_POLL_RECORDS = 4000
_JOB_KEY = f"{job_state.NAME}/".encode()


class Follower:
    """A thread keeps `problem` and the pulse within about a second of the job's."""

    def __init__(self, store: KafkaStore, patience_s: float) -> None:
        """Waits for so long, if the job has yet to begin."""
        self._store = store
        self._place = (store.topics.state, 0)
        self._lock = threading.Lock()
        self._stop = threading.Event()
        self._reader: Reader | None = None
        self._changelogs = Changelogs("", ())
        self._job_changed = False
        self._pulse = last_pulse(self._changelogs)
        self._pulsed_at = time.monotonic()
        self.problem = self._await_job(patience_s).problem
        self._thread = threading.Thread(target=self._follow, daemon=True)
        self._thread.start()

    @property
    def stopped(self) -> bool:
        """Whether the last run has said that it stops."""
        return not self._pulse["running"]

    @property
    def silent(self) -> bool:
        """Whether no run has shown for a while that it is alive. No two clocks are compared."""
        return time.monotonic() - self._pulsed_at > PULSE_S

    @property
    def alive(self) -> bool:
        """Whether its thread runs."""
        return self._thread.is_alive()

    def close(self) -> None:
        """End the thread."""
        self._stop.set()
        self._thread.join(_EVERY_S)

    def stored(self) -> tuple[StoredJob, dict[int, tuple[int, int]]]:
        """The job with all that has been committed, and the bounds of its requests."""
        with self._caught_up() as reader:
            stored = StoredJob(self._changelogs, self._store.topics)
            return stored, self._store.request_bounds(reader)

    def _await_job(self, patience_s: float) -> JobState:
        end = time.monotonic() + patience_s
        said = False
        while True:
            try:
                with self._caught_up():
                    return JobState.require(self._changelogs, self._store.topics)
            except Failure as failure:
                if isinstance(failure.__cause__, AccessDenied) or time.monotonic() > end:
                    raise
                if not said:
                    log.warning("%s; waiting for it, for up to %g s", failure, patience_s)
                said = True
            time.sleep(_EVERY_S)

    def _follow(self) -> None:
        while not self._stop.wait(_EVERY_S):
            # The link says when Kafka is away, and the pulse then falls silent.
            with contextlib.suppress(Failure), self._caught_up():
                if self._job_changed:
                    self.problem = JobState.require(self._changelogs, self._store.topics).problem
                    self._job_changed = False
        with self._lock:
            self._disconnect()

    @contextlib.contextmanager
    def _caught_up(self) -> Iterator[Reader]:
        """For this block, the changelogs stand still. Any trouble with Kafka is a Failure."""
        if not self._lock.acquire(timeout=ANSWER_S):
            raise Failure(f"{self._place[0]} cannot be read just now")
        try:
            reader = self._reader or self._connect()
            self._read_to_end(reader)
            yield reader
        except KafkaFailure as failure:
            self._disconnect()
            raise Failure(str(failure)) from failure
        finally:
            self._lock.release()

    def _connect(self) -> Reader:
        """It begins again, since compaction may have passed its position meanwhile."""
        self._reader = reader = Reader(self._store.connection)
        reader.partitions(self._place[0])
        first, _ = reader.bounds([self._place])[self._place]
        reader.assign({self._place: first})
        self._changelogs = Changelogs(f"topic {self._place[0]}", ())
        return reader

    def _disconnect(self) -> None:
        if self._reader:
            self._reader.close()
        self._reader = None

    def _read_to_end(self, reader: Reader) -> None:
        _, end = reader.bounds([self._place], settled=True)[self._place]
        moved_at = time.monotonic()
        while reader.position(self._place) < end:
            if records := reader.poll(_POLL_S, _POLL_RECORDS).get(self._place):
                self._changelogs.extend((record.key, record.value) for record in records)
                self._job_changed |= any((x.key or b"").startswith(_JOB_KEY) for x in records)
                moved_at = time.monotonic()
            elif time.monotonic() > moved_at + ANSWER_S:
                raise Failure(f"{self._place[0]} has a transaction open, as when a shard has died")
        if (pulse := last_pulse(self._changelogs)) != self._pulse:
            self._pulse = pulse
            self._pulsed_at = time.monotonic()
