"""Online allocation under shared budgets.

The names in `__all__` are the public library. They are imported when first used, so that the
command line starts quickly, and none of them loads Ray or Kafka.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from shadowprice.algos.base.errors import Failure, InputError
    from shadowprice.allocator import Allocator
    from shadowprice.backtest.replay import replay
    from shadowprice.client.asynchronous import AsyncClient
    from shadowprice.client.blocking import Client
    from shadowprice.durable.allocator import DurableAllocator
    from shadowprice.hindsight import optimum
    from shadowprice.problem import Problem
    from shadowprice.stream.messages.types import (
        Decision,
        Explanation,
        Option,
        Reading,
        Request,
        ResourceKeys,
        Settlement,
    )
    from shadowprice.tangents import tangent_constraints, tangent_objective

__all__ = [
    "Allocator",
    "AsyncClient",
    "Client",
    "Decision",
    "DurableAllocator",
    "Explanation",
    "Failure",
    "InputError",
    "Option",
    "Problem",
    "Reading",
    "Request",
    "ResourceKeys",
    "Settlement",
    "optimum",
    "replay",
    "tangent_constraints",
    "tangent_objective",
]

_HOMES = {
    "Allocator": "allocator",
    "AsyncClient": "client.asynchronous",
    "Client": "client.blocking",
    "DurableAllocator": "durable.allocator",
    "Failure": "algos.base.errors",
    "InputError": "algos.base.errors",
    "Problem": "problem",
    "Decision": "stream.messages.types",
    "Explanation": "stream.messages.types",
    "Option": "stream.messages.types",
    "Reading": "stream.messages.types",
    "Request": "stream.messages.types",
    "ResourceKeys": "stream.messages.types",
    "Settlement": "stream.messages.types",
    "optimum": "hindsight",
    "replay": "backtest.replay",
    "tangent_constraints": "tangents",
    "tangent_objective": "tangents",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'shadowprice' has no attribute {name!r}")
    return getattr(importlib.import_module(f"shadowprice.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
