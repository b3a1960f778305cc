"""Which partition a request goes to, and where its hold may be found."""

from collections import OrderedDict

import msgspec

from shadowprice.stream.kafka.topics import ConsumerRecord
from shadowprice.stream.messages.json import Message

MOST_REMEMBERED = 200_000  # about 25 MB


class _Decided(msgspec.Struct, gc=False):
    request: str | int


_decode = msgspec.json.Decoder(_Decided).decode


def key_of(request: Message) -> bytes:
    """Its user, so that one partition counts for each user, or else its id."""
    anonymous = request.user is None or request.user is False or request.user == ""
    return f"{request.id if anonymous else request.user}".encode()


class Whereabouts:
    """The partitions of the latest requests that any front has sent.

    It is only a short cut. For a request that it lacks, the partitions are asked.
    """

    def __init__(self) -> None:
        # By the id's hash, so that long ids take no more room. A clash has odds of 1 in 10^14.
        self._partitions: OrderedDict[int, int] = OrderedDict()

    def overhear(self, decision: ConsumerRecord) -> None:
        """Note where a decision was made."""
        try:
            request = _decode(decision.value or b"").request
            source = dict(decision.headers)["source"] or b""
            partition = int(source.partition(b":")[0])
        except (KeyError, ValueError):
            return  # an answer in Arrow, or somebody else's record
        self._partitions[hash(f"{request}")] = partition
        if len(self._partitions) > MOST_REMEMBERED:
            self._partitions.popitem(last=False)

    def get(self, request: str) -> int | None:
        """None if it has not seen the request, or has forgotten it."""
        return self._partitions.get(hash(request))
