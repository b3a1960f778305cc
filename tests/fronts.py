"""Run `shadowprice serve --job` as a process."""

import sys

from tests.jobs import Job
from tests.servers import Server


class Front(Server):
    """A front of this job, on a free port of loopback. It waits for the job's first run."""

    def __init__(self, job: Job, *flags: object, **env: str) -> None:
        super().__init__(job.folder, job.folder, **env)
        self.log = job.folder / f"front-{self.port}.log"
        where = ["--job", job.name, "--bootstrap", job.store.connection.bootstrap]
        words = ["serve", *where, *flags, "--port", self.port]
        self.command = [sys.executable, "-m", "shadowprice", *map(str, words)]
