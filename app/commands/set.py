"""`shadowprice set`."""

import argparse
from datetime import date
from typing import Any

from shadowprice.algos.base import validation
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.model.resource import KEYS, LIMITS
from shadowprice.commands import store_of
from shadowprice.file_options import from_arguments
from shadowprice.job.edit import send_edit


def main(options: argparse.Namespace) -> None:
    given = {
        key: getattr(options, key)
        for key in ("resource", "add", "remove", "horizon", "clock", *KEYS)
    }
    edit = {key: value for key, value in given.items() if value is not None}
    if options.table:
        if edit.keys() - {"add"}:
            raise InputError("set: --table goes with no resource, and with no key but --add")
        edit = {"edits": [row | edit for row in _rows(options)]}
    elif edit.keys() <= {"resource", "add"}:
        raise InputError("set: name something to change, such as --budget or --pause")
    for key, value in edit.items():
        if isinstance(value, float):
            validation.number("set", key, value, 0, infinite=key in (*LIMITS, "user_cap_seconds"))
    revision = send_edit(store_of(options), edit, options.wait)
    print(f"applied: every shard follows revision {revision}")


def _rows(options: argparse.Namespace) -> list[dict[str, Any]]:
    from shadowprice.stream.files.budgets import read_budgets

    return [
        {"resource": name}
        | {k: x.isoformat() if isinstance(x, date) else x for k, x in keys.items()}
        for _, name, keys in read_budgets(options.table, from_arguments(options), edits=True)
    ]
