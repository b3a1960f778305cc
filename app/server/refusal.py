"""An answer other than 200: its status and its cause."""

from collections.abc import Mapping

import msgspec
from starlette.responses import Response

_LONGEST_CAUSE = 2000


class Refusal(Exception):
    """Nothing has changed."""

    def __init__(self, status: int, cause: str, headers: Mapping[str, str] | None = None) -> None:
        self.status = status
        self.cause = cause
        self.headers = headers

    def response(self) -> Response:
        """JSON with the key `cause`, as a rejection in Kafka has."""
        cause = self.cause
        if len(cause) > _LONGEST_CAUSE:
            cause = f"{cause[:_LONGEST_CAUSE]}..."
        body = msgspec.json.encode({"cause": cause.encode(errors="replace").decode()})
        return Response(body, self.status, self.headers, "application/json")


def unavailable(cause: str) -> Refusal:
    """The refusal of a call that is worth making again."""
    return Refusal(503, cause, {"retry-after": "1"})
