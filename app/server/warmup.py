"""Load or compile every kernel that a server will call, before any request has to wait."""

import contextlib
import gc
import time

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.core.holds import Holds
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.local import LocalAllocator
from shadowprice.dispatcher import Dispatcher
from shadowprice.stream.messages.json import Message, Option

_REQUESTS = 50
_RESOURCES = 20
# An edit may bring any of these later, if the policy can take it.
_FEATURES = ({"user_cap": 1}, {"hold_seconds": 60}, {"floor": 1, "quadratic_penalty": 1})


def warm(policy: str) -> None:
    """Take requests through an allocator of their own: enough to be sampled and planned for."""
    names = [f"r{number}" for number in range(_RESOURCES)]
    now = time.time()
    settings = {"policy": policy, "horizon": 2 * _REQUESTS}
    problem = ProblemSpec("warming", settings, [("warming", name, 2) for name in names])
    dispatcher = Dispatcher(LocalAllocator(problem), Holds())
    for name, keys in zip("abc", _FEATURES, strict=True):
        with contextlib.suppress(InputError):
            dispatcher.edit({"resource": name, "add": True, "budget": 2, **keys}, now)
    for number in range(_REQUESTS):
        offered = enumerate(dispatcher.local.problem.names)
        options = [Option(name, 1.0 + number * at % 7, {name: 1.0}) for at, name in offered]
        dispatcher.decide(Message(number, options, user=number), now + number)
    dispatcher.local.standing()
    dispatcher.capture()
    # The compiler leaves so many objects that each full collection would hold requests up.
    gc.collect()
    gc.freeze()
