"""The rule for a request whose id has been answered before, in every host that remembers answers.

A retry gets its old answer, but is never told to serve for free. So a host forgets the answers
whose holds are `given_back`, and shows each retry to `check_retry`.
"""

import msgspec

from shadowprice.algos.base.errors import InputError
from shadowprice.stream.messages.json import Message


class _Chosen(msgspec.Struct, gc=False):
    option: str | int | None
    use: dict[str, float] = {}


_decode = msgspec.json.Decoder(_Chosen).decode


def check_retry(remembered: bytes, request: Message) -> None:
    """Raise InputError unless the request offers the option that its id was given, and charged."""
    chosen = _decode(remembered)
    option = chosen.option
    offered = ((f"{each.id}", each.use) for each in request.options or ())
    if option is not None and (f"{option}", chosen.use) not in offered:
        raise InputError(
            f"the id {request.id!r} has been used for another request, which got the option "
            f"{option!r}; give each request an id of its own"
        )
