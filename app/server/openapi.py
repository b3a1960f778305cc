"""The OpenAPI description. What goes in is described from the types that check it."""

import dataclasses
from importlib.metadata import version
from typing import Any

import msgspec

from shadowprice.algos.base import reasons
from shadowprice.algos.core.settlement import EXTRAS
from shadowprice.algos.model.edits import JOB_KEYS
from shadowprice.algos.model.periods import PERIODS
from shadowprice.algos.model.resource import KEYS, Resource
from shadowprice.server.access import OPEN_PATHS
from shadowprice.server.calls import JSON, MOST_MESSAGES
from shadowprice.stream.messages.json import Message

Schema = dict[str, Any]

_TEXT = {"type": "string"}
_NUMBER = {"type": "number"}
_FLAG = {"type": "boolean"}
_NAME = {"type": ["string", "integer"]}
_NUMBER_OR_TEXT = {"type": ["number", "string"]}
_REFUSALS = {
    "400": "Bad input. Nothing has changed",
    "401": "The token is missing or wrong",
    "403": "The call came from a web page, or for another host",
    "408": "The body came too slowly",
    "413": "The body is too large, or has too many messages",
    "415": "An edit was not sent as application/json",
    "503": "Too many calls wait, or the disk takes no changes. Try again with the same id",
}
# By path: what it does, what it takes and what it gives, and whether it takes lists of those too.
_POSTS = {
    "/decide": (
        "Decide requests. A recent id gets its decision again",
        "Request",
        "Decision",
        True,
    ),
    "/settle": ("Bill holds, in full or for another amount", "Settle", "Settlement", True),
    "/void": ("Give holds back", "Void", "Settlement", True),
    "/adjust": ("Add a signed amount to a resource's spend", "Adjustment", "Ack", False),
    "/edit": ("Change, add or remove resources, or move the job's end", "Edit", "Ack", False),
    "/explain": ("Say how a request would fare, and charge nothing", "Request", "Explained", False),
}
_GETS = {
    "/": ("The status, as a page", "text/html"),
    "/status": ("Each resource's spend, pace and price", JSON),
    "/metrics": ("Prometheus metrics", "text/plain"),
    "/health": ("200 while commits succeed, and else 503", "text/plain"),
    "/live": ("200 unless the process needs a restart", "text/plain"),
    "/openapi.json": ("This description", JSON),
}


def description() -> Schema:
    """Every route."""
    return {
        "openapi": "3.1.0",
        "info": {"title": "shadowprice", "version": version("shadowprice")},
        "paths": {path: {"post": _post(path, *about)} for path, about in _POSTS.items()}
        | {path: {"get": _get(path, *about)} for path, about in _GETS.items()},
        "security": [{"token": []}, {}],
        "components": {
            "schemas": _incoming() | _outgoing(),
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _post(path: str, summary: str, takes: str, gives: str, many: bool) -> Schema:
    def content(name: str, listed: bool) -> Schema:
        several = _list(_named(name)) | {"maxItems": MOST_MESSAGES}
        return {JSON: {"schema": {"oneOf": [_named(name), several]} if listed else _named(name)}}

    refusals = {
        status: {"description": meaning, "content": content("Refusal", False)}
        for status, meaning in _REFUSALS.items()
    }
    return {
        "operationId": path[1:],
        "summary": summary,
        "requestBody": {"required": True, "content": content(takes, many)},
        "responses": {"200": {"description": "Done", "content": content(gives, many)}, **refusals},
    }


def _get(path: str, summary: str, kind: str) -> Schema:
    schema = {"type": "object"} if kind == JSON else _TEXT
    answer = {"description": summary, "content": {kind: {"schema": schema}}}
    security: Schema = {"security": []} if path in OPEN_PATHS else {}
    return {"summary": summary, "responses": {"200": answer}, **security}


def _incoming() -> dict[str, Schema]:
    _, schemas = msgspec.json.schema_components([Message], ref_template=_named("{name}")["$ref"])
    keys = schemas.pop("Message")["properties"]
    del keys["_ignored_keys"]
    settle, void, use = (keys.pop(key) for key in ("settle", "void", "use"))
    # Times, and "inf" for no limit, are text.
    kinds = {bool: _FLAG, str: _TEXT, str | None: _TEXT, int: {"type": "integer"}}
    types: Schema = {field.name: field.type for field in dataclasses.fields(Resource)}
    edit: Schema = {
        key: kinds.get(types.get(key, float), _NUMBER_OR_TEXT) for key in (*KEYS, *JOB_KEYS)
    }
    adjustment: Schema = {
        "id": _NAME,
        "resource": _TEXT,
        "adjust": _NUMBER,
        "time": _NUMBER_OR_TEXT,
    }
    several = _list(_named("Edit"))
    return schemas | {
        "Request": _object("id options", **keys | {"user": _NAME}),
        "Settle": _object("settle", settle=settle, use=use, time=keys["time"]),
        "Void": _object("void", void=void, time=keys["time"]),
        "Adjustment": _object("id resource adjust", **adjustment),
        "Edit": _object("", **adjustment, **edit, add=_FLAG, remove=_FLAG, edits=several),
    }


def _outgoing() -> dict[str, Schema]:
    windows = {period.name: _TEXT for period in PERIODS}
    amounts = _list(_object("resource amount", resource=_TEXT, amount=_NUMBER, **windows))
    lists = dict.fromkeys(("released", *EXTRAS), amounts) | {"ignored": _list(_TEXT)}
    fate: Schema = {"option": _NAME, "reward": _NUMBER, "cost": {"type": ["number", "null"]}}
    fates = _list(_object("option reward cost verdict", **fate, verdict=_TEXT, resource=_TEXT))
    return {
        "Decision": _object(
            "request option",
            request=_NAME,
            option={"type": ["string", "integer", "null"]},
            reward=_NUMBER,
            use={"type": "object", "additionalProperties": _NUMBER},
            reason={"enum": list(reasons.NAMES.values())},
            explanation=fates,
            **windows,
        ),
        "Explained": _object("request explanation", request=_NAME, explanation=fates),
        "Settlement": _object("request outcome released", request=_TEXT, outcome=_TEXT, **lists),
        "Ack": _object(
            "ack status revision",
            ack={"type": ["string", "null"]},
            status={"const": "applied"},
            revision={"type": "integer"},
            warning=_TEXT,
        ),
        "Refusal": _object("cause", cause=_TEXT),
    }


def _object(required: str, /, **properties: Schema) -> Schema:
    return {"type": "object", "required": required.split(), "properties": properties}


def _list(items: Schema) -> Schema:
    return {"type": "array", "items": items}


def _named(name: str) -> Schema:
    return {"$ref": f"#/components/schemas/{name}"}
