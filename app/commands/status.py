"""`shadowprice status`."""

import argparse
import os
import time
from pathlib import Path
from typing import Any

from shadowprice.algos.runtime.view import user_name
from shadowprice.algos.status.rows import status_in
from shadowprice.commands import one_source, show, store_of
from shadowprice.monitoring.status_text import as_text, resources_text
from shadowprice.server.tokens import TOKEN_VARIABLE

_PATIENCE_S = 15.0


def main(options: argparse.Namespace) -> None:
    readers = {"job": _of_job, "url": _of_server, "state": _of_folder}
    status = readers[one_source(options, readers)](options, user_name(options.user))
    if options.resource is None:
        show(options, status, as_text)
    else:
        show(options, status, lambda row: resources_text({options.resource: row}))


def _of_job(options: argparse.Namespace, user: str | None) -> dict[str, Any]:
    from shadowprice.job.status import status_of

    return status_of(store_of(options), options.resource, user)


def _of_server(options: argparse.Namespace, user: str | None) -> dict[str, Any]:
    from shadowprice.client.blocking import Client

    token = os.environ.get(TOKEN_VARIABLE) or None
    with Client(options.url, token, timeout=_PATIENCE_S) as client:
        return client.status(options.resource, user)


def _of_folder(options: argparse.Namespace, user: str | None) -> dict[str, Any]:
    from shadowprice.durable.lock import is_held
    from shadowprice.durable.reading import reading

    path = Path(options.state)
    with reading(path) as folder:
        view = folder.state().view(time.time(), user)
    own = {"job": path.resolve().name, "running": is_held(path)} if options.resource is None else {}
    return own | status_in(view, options.resource)
