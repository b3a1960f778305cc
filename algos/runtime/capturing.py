"""An engine as plain data, and new engines that go on from such data."""

from collections.abc import Mapping
from typing import Any

from shadowprice.algos.base.arrays import Flags, Indices, Ints
from shadowprice.algos.core.policy import Arrays
from shadowprice.algos.core.users import Users
from shadowprice.algos.model.periods import stored_memory
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.policies.registry import policy_class
from shadowprice.algos.runtime.engine import Engine


def capture_engine(engine: Engine) -> dict[str, Any]:
    """A copy of its books, its users' counts and all that it has learned."""
    return {
        "books": engine.ledger.counts(),
        "memory": engine.ledger.memory,
        "tallied": engine.ledger.tallied,
        "users": engine.users.stored(),
        "reward": float(engine.loop["reward"]),
        "learned": engine.learned(),
    }


def engine_from_capture(
    problem: ProblemSpec, captured: Mapping[str, Any], positions: Indices | None = None
) -> Engine:
    """One that goes on from what `capture_engine` gave, in this release or an earlier one.

    With `positions`, the users' counts are of resources that have moved to those.
    """
    engine = Engine(problem)
    engine.ledger.load(captured["books"], stored_memory(captured))
    engine.ledger.tally_in(tuple(captured.get("tallied", ())))
    users = Users()
    users.load(captured.get("users", {}), positions)
    engine.count_users(users)
    engine.loop["reward"] = captured["reward"]
    engine.restore(captured["learned"])
    return engine


def engine_from_totals(
    problem: ProblemSpec, books: Mapping[int, Ints], requests: int, learned: Arrays | None
) -> Engine:
    """One that stands as a job does, by its shards' counts and its dual's prices."""
    engine = Engine(problem)
    if learned:
        engine.restore(learned)
    engine.clock["requests"] = requests
    engine.ledger.load(books)
    return engine


def without_vacant(engine: Engine) -> tuple[Engine, Indices]:
    """One that lacks the vacant resources, and each one's new position or UNKNOWN."""
    problem, positions = engine.problem.without(())
    kept = positions >= 0
    captured = capture_engine(engine)
    captured["books"] = {key: counts[kept] for key, counts in captured["books"].items()}
    captured["learned"] = learned_of(captured["learned"], problem, kept)
    return engine_from_capture(problem, captured, positions), positions


def learned_of(learned: Arrays, problem: ProblemSpec, kept: Flags) -> Arrays:
    """What `learned` says of the resources that are kept, which are all that the problem has."""
    tables = tuple(f"{name}." for name in policy_class(problem.policy).BY_RESOURCE)
    return {k: x[kept[: len(x)]] if k.startswith(tables) else x for k, x in learned.items()}
