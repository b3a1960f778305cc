"""`shadowprice feed`."""

import argparse
from collections import deque

from shadowprice.algos.base import validation
from shadowprice.algos.base.errors import InputError
from shadowprice.commands import store_of
from shadowprice.file_options import from_arguments
from shadowprice.job.feed import Feeder
from shadowprice.stream.files.events import Events
from shadowprice.stream.files.log import open_log, timed_batches
from shadowprice.stream.kafka.provision import create_topics
from shadowprice.stream.kafka.topics import DEFAULT_PARTITIONS


def main(options: argparse.Namespace) -> None:
    store = store_of(options)
    dialect = from_arguments(options)
    zone = dialect.zone
    arrow = options.format == "arrow"
    if options.rate is not None:
        validation.number("feed", "--rate", options.rate, 1e-3)
    if options.events and arrow:
        raise InputError("feed: --events needs --format json, whose keys say where a hold is")
    index: dict[str, int] = {}
    with open_log(options.log, dialect, zone) as log:
        # What has been sent cannot be taken back, so both files are checked to their ends first.
        deque(timed_batches(log, index, bool(options.events), "add"), maxlen=0)
        events = Events(options.events, zone, dialect.encoding)
        settled = events.file.settlements.requests.tolist()
        partitions = DEFAULT_PARTITIONS if options.partitions is None else options.partitions
        create_topics(store.connection, store.topics, partitions, options.replication_factor)
        feeder = Feeder(store, list(index), arrow, options.rate)
        feeder.feed(log.read(index), events, settled)
    more = f" and {feeder.events:,} events" if options.events else ""
    print(f"sent {feeder.requests:,} requests{more} to {store.topics.requests}")
