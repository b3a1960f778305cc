"""`shadowprice adjust`."""

import argparse

from shadowprice.algos.base import validation
from shadowprice.commands import store_of
from shadowprice.job.edit import send_edit


def main(options: argparse.Namespace) -> None:
    amount = validation.number("adjust", "the amount", options.amount)
    edit = {"resource": options.resource, "adjust": amount, "time": options.time}
    if options.user is not None:
        edit["user"] = options.user
    revision = send_edit(store_of(options), edit, options.wait, options.id)
    print(f"applied: every shard follows revision {revision}")
