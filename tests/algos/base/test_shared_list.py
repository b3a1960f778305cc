"""A shared list behaves as a plain one, and no copy sees another's changes."""

import random

import pytest

from shadowprice.algos.base.shared_list import SharedList


@pytest.mark.parametrize("size", [0, 1, 511, 512, 1500])
def test_every_copy_equals_a_plain_list_that_had_the_same_changes(size):
    draw = random.Random(size)
    pairs = [(SharedList(range(size)), list(range(size)))]
    for item in range(300):
        shared, plain = draw.choice(pairs)
        if draw.random() < 0.1:
            pairs.append((SharedList(shared), plain.copy()))
        at = draw.choice([len(plain), draw.randint(0, len(plain))])
        shared.put(at, -item)
        plain[at : at + 1] = [-item]
    for shared, plain in pairs:
        assert [shared[at] for at in range(len(shared))] == list(shared) == plain
        assert (shared[-1:], shared) == (plain[-1:], SharedList(plain))


@pytest.mark.parametrize("puts", [[], [0], [511, 512], [3000], [7, 2999, 3000, 3001]])
def test_a_copy_knows_what_has_been_put_since(puts):
    earlier = SharedList(map(str, range(3000)))
    later = SharedList(earlier)
    for at in puts:
        later.put(at, f"new {at}")
    assert later.changed_since(earlier) == puts
    assert SharedList(list(later)).changed_since(earlier) is None


def test_a_position_past_the_end_is_refused():
    with pytest.raises(IndexError):
        SharedList("ab").put(3, "d")
    with pytest.raises(IndexError):
        SharedList("ab")[2]
