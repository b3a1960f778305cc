import pytest

from shadowprice.algos.core.ledger import CHARGED, LEASE
from shadowprice.cluster.sharding.shard import Shard
from tests.cluster.recovery.bookkeeper import Violation
from tests.cluster.recovery.simulator import Simulation


@pytest.mark.parametrize(
    "first", [pytest.param(x, marks=[pytest.mark.slow] * (x >= 50)) for x in range(0, 100, 25)]
)
def test_no_fault_breaks_a_promise(first):
    for seed in range(first, first + 25):
        try:
            Simulation(seed).play()
        except Exception as error:
            error.add_note(
                f"python -m tests.cluster.recovery.simulator --first {seed} --seeds 1 --trace"
            )
            raise


@pytest.mark.parametrize("seed", [1071, 1250])
def test_wrong_times_in_a_row_among_sparse_requests_end_no_hold(seed):
    simulation = Simulation(seed)
    simulation.play()
    assert simulation.books.seen["expired"]


def test_a_seed_always_takes_the_same_course():
    first, second = Simulation(3), Simulation(3)
    first.play()
    second.play()
    assert first.trace == second.trace != []
    assert first.log.records == second.log.records


def play_all(fencing: bool) -> None:
    for seed in range(100):
        Simulation(seed, fencing).play()


def test_it_fails_without_fencing():
    with pytest.raises(Violation, match=r"doubled|overspent|mismatch|two"):
        play_all(fencing=False)


def test_it_fails_if_shards_spend_without_a_lease(monkeypatch):
    def take_unasked(self, books, wants, reach):
        for key, (at, room) in wants.items():
            books[key][at, LEASE] = books[key][at, CHARGED] + room

    monkeypatch.setattr(Shard, "_borrow", take_unasked)
    with pytest.raises(Violation, match="overspent"):
        play_all(fencing=True)
