"""Consumer groups, which are always reached through kafka-python.

librdkafka can abort the whole process if a group's coordinator goes away during an admin call, as
it does in a rolling restart (confluentinc/librdkafka, issues 4605 and 5040).
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Protocol, TypeVar, cast

from shadowprice.stream.kafka.admin import Cluster
from shadowprice.stream.kafka.connection import Connection
from shadowprice.stream.kafka.errors import GroupInUse
from shadowprice.stream.kafka.topics import Partition

T = TypeVar("T")


class GroupAdmin(Protocol):
    """What that client's `Admin` can do besides."""

    def was_joined(self, group: str) -> bool: ...  # by consumers, though they may have left
    def group_topics(self, group: str) -> set[str]: ...  # of which it has offsets
    def set_group(self, name: str, offsets: Mapping[Partition, int]) -> None: ...


class Groups(Cluster):
    """The groups on a connection's brokers, whichever client that names."""

    def __init__(self, connection: Connection) -> None:
        super().__init__(dataclasses.replace(connection, client="kafka-python"))

    def set_group(self, name: str, offsets: Mapping[Partition, int]) -> None:
        """Show these offsets as those of a consumer group, or raise GroupInUse."""

        def ask(call: Callable[[GroupAdmin], T]) -> T:
            action = f"set the offsets of the group {name}"
            return self.ask(action, lambda admin: call(cast(GroupAdmin, admin)))

        if ask(lambda admin: admin.was_joined(name)):
            raise GroupInUse(f"the group {name} belongs to consumers")
        ours = {topic for topic, _ in offsets}
        if others := ask(lambda admin: admin.group_topics(name)) - ours:
            raise GroupInUse(f"the group {name} has somebody's offsets of {min(others)}")
        ask(lambda admin: admin.set_group(name, offsets))
