"""Load or compile every kernel that a host will call, before any request has to wait for one."""

import contextlib
import gc

import numpy as np

from shadowprice.algos.base.batch import Batch, concatenate
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.base.texts import Interner, Texts
from shadowprice.algos.core.settlement import Settlement, Settlements
from shadowprice.algos.model.edit import Edit
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.local_processor import LocalProcessor

REQUESTS = 50
_RESOURCES = 20
# An edit may bring any of these later, if the policy can take it.
_FEATURES = {
    "capped": {"user_cap": 1},
    "held": {"hold_seconds": 60},
    "floored": {"floor": 1, "quadratic_penalty": 1},
}


def small_problem(policy: str) -> ProblemSpec:
    """One for which REQUESTS are enough to be sampled and planned for."""
    entries = [("warming", f"r{number}", 2) for number in range(_RESOURCES)]
    return ProblemSpec("warming", {"policy": policy, "horizon": 2 * REQUESTS}, entries)


def small_request(problem: ProblemSpec, number: int) -> Batch:
    """A request with an option for each resource."""
    size = len(problem.names)
    return Batch(
        option_start=np.array([0, size]),
        reward=1.0 + number * np.arange(size, dtype=np.float64) % 7,
        use_start=np.arange(size + 1),
        resource=np.arange(size, dtype=np.int32),
        amount=np.ones(size),
        time=np.full(1, float(number)),
        user=np.full(1, number + 1),
    )


def warm_processor(policy: str, requests: int = REQUESTS) -> None:
    """Take requests through a processor of their own."""
    processor = LocalProcessor.begin(small_problem(policy))
    for name, keys in _FEATURES.items():
        edit = Edit.parse("warming", {"resource": name, "add": True, "budget": 2, **keys})
        with contextlib.suppress(InputError):
            processor.edit(edit, 0.0)
    for number in range(requests):
        batch = small_request(processor.problem, number)
        processor.play(processor.read_times(batch, _names), _names)
    pair = concatenate([small_request(processor.problem, requests)] * 2)
    processor.play(processor.read_times(pair, _names), lambda: ["one", "two"])
    _end_holds(processor)
    with contextlib.suppress(InputError):
        refund = {"resource": "capped", "adjust": -1, "user": "warming"}
        processor.edit(Edit.parse("warming", refund), 0.0)
    processor.explain(small_request(processor.problem, requests), processor.problem.names)
    processor.view(0.0, user="warming")
    processor.capture()


def _end_holds(processor: LocalProcessor) -> None:
    if (held := processor.problem.index.get("held")) is None:
        return
    batch = small_request(processor.problem, REQUESTS)._replace(option_start=np.arange(2))
    batch.resource[0] = held
    batch.reward[0] = 1e6
    processor.play(processor.read_times(batch, _names), _names)
    processor.settle(Settlements.of([Settlement("warming", void=True)])).given_back()
    processor.expire(float(REQUESTS))
    processor.holds.undoer()()
    processor.holds.statuses(_names())
    Interner().add(Texts.of([f"{number}" for number in range(REQUESTS)]))  # so that it grows


def _names() -> list[str]:
    return ["warming"]


def freeze() -> None:
    """The compiler leaves so many objects that each full collection would hold requests up."""
    gc.collect()
    gc.freeze()
