"""The OpenAPI description. Its schemas come from the public types."""

from importlib.metadata import version
from typing import Any, NamedTuple

import msgspec

from shadowprice.server.access import OPEN_PATHS
from shadowprice.server.calls import JSON, MOST_MESSAGES
from shadowprice.stream.messages import types

Schema = dict[str, Any]


class _Post(NamedTuple):
    summary: str
    takes: type
    gives: type
    many: bool = False  # it takes lists too, and then gives one


_REFERENCE = "#/components/schemas/{name}"
_REFUSALS = {
    "400": "Bad input. Nothing has changed",
    "401": "The token is missing or wrong",
    "403": "The call came from a web page or for another host, or its token's role is too low",
    "408": "The headers or the body came too slowly",
    "413": "The body is too large, or has too many messages",
    "415": "An edit was not sent as application/json, or the encoding is not gzip",
    "431": "The headers are too large",
    "503": "Too many calls wait, or the disk or the job is away. Try again with the same id",
}
_POSTS = {
    "/decide": _Post(
        "Decide requests. A retry gets its decision again", types.Request, types.Decision, many=True
    ),
    "/settle": _Post(
        "Bill holds, in full or for another amount", types.Settle, types.Settlement, many=True
    ),
    "/void": _Post("Give holds back", types.Void, types.Settlement, many=True),
    "/adjust": _Post("Add a signed amount to a resource's spend", types.Adjustment, types.Ack),
    "/edit": _Post("Change, add or remove resources, or change the job", types.Edit, types.Ack),
    "/explain": _Post(
        "Say how a request would fare, and charge nothing", types.Request, types.Explained
    ),
}
_GETS = {
    "/": ("The console", "text/html"),
    "/status": ("Each resource's spend, pace and price", JSON),
    "/status/{resource}": ("One resource's row of the status", JSON),
    "/metrics": ("Prometheus metrics", "text/plain"),
    "/health": ("200 while commits succeed, and else 503", "text/plain"),
    "/live": ("200 unless the process needs a restart", "text/plain"),
    "/openapi.json": ("This description", JSON),
}
_TEXT = {"schema": {"type": "string"}}
_USER = {"name": "user", "in": "query", "description": "Whose caps to include", **_TEXT}
_PARAMETERS = {
    "/status": [_USER, {"name": "resource", "in": "query", "description": "Only its row", **_TEXT}],
    "/status/{resource}": [_USER, {"name": "resource", "in": "path", "required": True, **_TEXT}],
}


def description() -> Schema:
    """Every route."""
    return {
        "openapi": "3.1.0",
        "info": {"title": "shadowprice", "version": version("shadowprice")},
        "paths": {path: {"post": _post(path, about)} for path, about in _POSTS.items()}
        | {path: {"get": _get(path, *about)} for path, about in _GETS.items()},
        "security": [{"token": []}, {}],
        "components": {
            "schemas": _schemas(),
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _post(path: str, post: _Post) -> Schema:
    done = {"description": "Done", "content": _content(post.gives, post.many)}
    refusals = {
        status: {"description": meaning, "content": _content(types.Refusal)}
        for status, meaning in _REFUSALS.items()
    }
    return {
        "operationId": path[1:],
        "summary": post.summary,
        "requestBody": {"required": True, "content": _content(post.takes, post.many)},
        "responses": {"200": done, **refusals},
    }


def _content(kind: type, many: bool = False) -> Schema:
    one = {"$ref": _REFERENCE.format(name=kind.__name__)}
    several = {"type": "array", "items": one, "maxItems": MOST_MESSAGES}
    return {JSON: {"schema": {"oneOf": [one, several]} if many else one}}


def _get(path: str, summary: str, kind: str) -> Schema:
    schema = {"type": "object"} if kind == JSON else {"type": "string"}
    answer = {"description": summary, "content": {kind: {"schema": schema}}}
    security: Schema = {"security": []} if path in OPEN_PATHS else {}
    parameters = _PARAMETERS.get(path, [])
    return {"summary": summary, "parameters": parameters, "responses": {"200": answer}, **security}


def _schemas() -> dict[str, Schema]:
    bodies = [kind for post in _POSTS.values() for kind in (post.takes, post.gives)]
    _, schemas = msgspec.json.schema_components([*bodies, types.Refusal], ref_template=_REFERENCE)
    for strict in (types.Option, types.Edit):
        schemas[strict.__name__]["additionalProperties"] = False
    return schemas
