"""A module for each command, with a `main` that takes the parsed options."""

import argparse
import json
import logging
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any

from shadowprice.algos.base import validation
from shadowprice.algos.base.errors import InputError

if TYPE_CHECKING:
    from shadowprice.cluster.recovery.store import KafkaStore

log = logging.getLogger(__name__)


def show(
    options: argparse.Namespace, result: Mapping[str, Any], text: Callable[[Any], str]
) -> None:
    """Print a result as JSON or for people, as the options ask."""
    print(json.dumps(result, allow_nan=False) if options.json else text(result))


def one_source(options: argparse.Namespace, flags: Collection[str]) -> str:
    """Which of these flags was given. Raises InputError unless it is exactly one."""
    given = [flag for flag in flags if getattr(options, flag) is not None]
    if len(given) != 1:
        listed = ", ".join(f"--{flag}" for flag in flags)
        raise InputError(f"{options.command}: give exactly one of {listed}")
    return given[0]


def store_of(options: argparse.Namespace) -> "KafkaStore":
    """The job that the options name."""
    from shadowprice.cluster.recovery.store import KafkaStore
    from shadowprice.stream.kafka.connection import Connection
    from shadowprice.stream.kafka.topics import ROLES, Topics

    names = {}
    for pair in options.topic:
        role, _, name = pair.partition("=")
        if not name:
            raise InputError(f"--topic: expected ROLE=NAME, like requests=bids, got {pair!r}")
        names[role] = name
    validation.table("--topic", names, ROLES)
    connection = Connection(options.bootstrap, options.client_properties, options.client)
    if ignored := connection.ignored():
        log.warning("these client properties are ignored: %s", ", ".join(ignored))
    return KafkaStore(connection, Topics(options.job, **names))
