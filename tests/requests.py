"""Requests and problems for tests of the library."""

from collections import defaultdict
from decimal import Decimal

import numpy as np
import pyarrow as pa


def request(name, *options, **more):
    """A request whose options are (reward, use) pairs, named a, b, c and so on."""
    listed = [
        {"id": chr(ord("a") + at), "reward": reward, "use": use}
        for at, (reward, use) in enumerate(options)
    ]
    return {"id": name, "options": listed, **more}


def stream(count, names, seed=0):
    """Requests with up to three options, which use up to two resources or none."""
    random = np.random.default_rng(seed)

    def option():
        used = random.choice(names, min(random.choice([0, 1, 1, 1, 1, 2]), len(names)), False)
        use = {str(name): round(float(random.uniform(0.1, 1.5)), 3) for name in used}
        return round(float(random.lognormal(0, 0.6)) * (1 if use else 0.1), 4), use

    return [
        request(f"q{at}", *(option() for _ in range(random.integers(4)))) for at in range(count)
    ]


def table(requests):
    """The same requests as a log."""
    rows = [
        {
            "request": each["id"],
            "option": option.get("id"),
            "reward": option.get("reward"),
            "resource": name,
            "amount": amount,
        }
        for each in requests
        for option in each["options"] or [{}]
        for name, amount in option.get("use", {}).items() or [(None, None)]
    ]
    text, number = pa.string(), pa.float64()
    columns = {"request": text, "option": text, "reward": number, "resource": text}
    return pa.Table.from_pylist(rows, pa.schema(columns | {"amount": number}))


def account(requests, chosen):
    """The reward and the exact spend of these options, worked out from the requests alone."""
    reward, spend = 0.0, defaultdict(Decimal)
    for each, name in zip(requests, chosen, strict=True):
        if name is not None:
            (option,) = (x for x in each["options"] if x["id"] == name)
            reward += option["reward"]
            for resource, amount in option["use"].items():
                spend[resource] += Decimal(repr(amount))
    return reward, spend
