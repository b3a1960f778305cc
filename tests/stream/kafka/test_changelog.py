import numpy as np
import pytest

from shadowprice.algos.base.errors import InputError
from shadowprice.stream.kafka.changelog import Changelog, Changelogs

LARGE = np.random.default_rng(0).bytes(1_200_000)


def test_a_compacted_journal_stays_bounded_and_always_gives_the_latest_state():
    changelog, topic = Changelog("j", 0), {}
    for count in range(1, 3001):
        topic.update(changelog.change(1, lambda count=count: count))
        if count % 97 == 0:
            assert sum(Changelogs("t", topic.items()).entries("j")) == count
    assert len(topic) == 201


def test_a_large_entry_is_split_and_counts_only_when_it_is_whole():
    changelog = Changelog("j", 0)
    old, new = changelog.snapshot("old"), changelog.snapshot(LARGE)
    assert [key for key, _ in new] == [b"j/0", b"j/1", b"j/2"]
    assert Changelogs("t", old + new).entries("j") == [LARGE]
    assert Changelogs("t", old + new[:2]).entries("j") == ["old"]


def test_a_successor_is_not_followed_by_the_tail_of_an_older_generation():
    changelog = Changelog("j", 0)
    topic = dict(changelog.snapshot("a") + changelog.change("b", str) + changelog.change("c", str))
    topic.update(Changelogs("t", topic.items()).continued("j").change("d", lambda: "abcd"))
    assert Changelogs("t", topic.items()).entries("j") == ["abcd"]


def test_a_later_format_version_is_refused():
    ((key, value),) = Changelog("j", 0).snapshot("x")
    with pytest.raises(InputError, match=r"topic t has format version 4.*up to 3; upgrade"):
        Changelogs("topic t", [(key, b"\x04" + value[1:])])


def test_foreign_damaged_and_missing_records_are_named():
    records = Changelog("j", 0).snapshot(LARGE)
    with pytest.raises(InputError, match="not ours, with key b'other'"):
        Changelogs("t", [(b"other", b"some other value")])
    with pytest.raises(InputError, match="lost the start of j"):
        Changelogs("t", records[1:]).entries("j")
    with pytest.raises(InputError, match="t, j is damaged"):
        Changelogs("t", [*records[:2], (records[2][0], records[2][1][:-9])]).entries("j")
