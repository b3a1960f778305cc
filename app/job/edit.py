"""Send an edit to a job, and wait for its answer."""

import contextlib
import logging
import time
import uuid
from typing import Any

from shadowprice.algos.base.errors import Failure, InputError
from shadowprice.cluster.recovery.store import KafkaStore
from shadowprice.stream.kafka.client import END
from shadowprice.stream.kafka.consumer import Reader
from shadowprice.stream.kafka.producer import Sender
from shadowprice.stream.messages.control import decode_flat, edit_record

log = logging.getLogger(__name__)


def send_edit(
    store: KafkaStore, edit: dict[str, Any], wait_s: float, identity: str | None = None
) -> int:
    """The revision in which every shard follows the edit. Raises InputError if it is rejected."""
    identity = identity or uuid.uuid4().hex
    place = (store.topics.control, 0)
    with Reader(store.connection) as reader:
        reader.partitions(store.topics.control)
        reader.assign(reader.offsets([place], END))
        with Sender(store.connection) as sender:
            sender.send(edit_record(store.topics, identity, edit))
        end = time.monotonic() + wait_s
        while time.monotonic() < end:
            for record in reader.poll(0.2, 100).get(place, ()):
                answer = {}
                with contextlib.suppress(InputError):
                    answer = decode_flat(record.value)
                if answer.get("ack") == identity[:1000]:
                    if answer["status"] != "applied":
                        raise InputError(f"rejected: {answer['cause']}")
                    if "warning" in answer:
                        log.warning("%s", answer["warning"])
                    return int(answer["revision"])
    cause = (
        f"no answer from job {store.topics.job} in {wait_s:g} s; the edit stays queued, "
        "and a run that starts later applies it before any decision"
    )
    if "adjust" in edit:
        cause += f". If you send it again, give it --id {identity}"
    raise Failure(cause)
