import pytest

from shadowprice.algos.core.holds import KEPT_ENDED, Holds
from shadowprice.algos.core.settlement import Item, Outcome, Settlement
from tests.cluster.recovery.memory_job import problem

PROBLEM = problem({"a": {"budget": 10, "hold_seconds": 60, "decimals": 0}})


class Till(list):
    """What was held and released by each hold that ended."""

    def __call__(self, item, released):
        self.append((item.ticks, released))


def holding() -> tuple[Holds, Till]:
    holds = Holds()
    holds.open("q", 100, 60, (Item((), 0, 5),))
    return holds, Till()


@pytest.mark.parametrize(
    ("event", "outcomes", "released", "again"),
    [
        (Settlement("q"), ["settled"], 0, "repeated"),
        (Settlement("q", use={"a": 2}), ["settled"], 3, "repeated"),
        (Settlement("q", use={"a": 9, "other": 1}), ["settled"], 0, "repeated"),
        (Settlement("q", void=True), ["voided"], 5, "repeated"),
        (Settlement("q", time=160), ["expired", "late"], 5, "late"),
    ],
)
def test_a_hold_ends_once(event, outcomes, released, again):
    holds, till = holding()
    assert [each.outcome for each in holds.settle(event, PROBLEM, till)] == outcomes
    assert holds.settle(event, PROBLEM, till) == [Outcome("q", again)]
    assert holds.advance(1000, till) == []
    assert holds.settle(event, PROBLEM, till) == [Outcome("q", again)]
    assert till == [(5, released)]


def test_a_hold_expires_on_its_second():
    holds, till = holding()
    assert holds.advance(159.9, till) == []
    assert holds.advance(160, till) == [Outcome("q", "expired", (Item((), 0, 5),))]


@pytest.mark.parametrize("rate", [10, 100])
def test_memory_is_bounded_by_the_expiry(rate):
    holds, till = Holds(), Till()
    for second in range(400):
        holds.advance(second, till)
        for at in range(rate):
            holds.open(f"{second}-{at}", second, 60, (Item((), 0, 1),))
    assert sum(map(len, holds._ending.values())) == 2 * 60 * rate
    assert len(holds.by_request) == 2 * 60 * rate + min(280 * rate, KEPT_ENDED)
    holds.advance(520, till)
    assert (len(holds.by_request), holds._ending, len(till)) == (KEPT_ENDED, {}, 400 * rate)
    assert holds.settle(Settlement(f"399-{rate - 1}"), PROBLEM, till)[0].outcome == "late"


def test_an_id_that_keeps_coming_takes_no_more_room():
    holds, till = holding()
    for second in range(101, 200):
        holds.advance(second, till)
        holds.open("q", second, 60, (Item((), 0, 5),))
    assert holds.by_request == {"q": (259, 60, "open", (Item((), 0, 500),), False)}
