"""Files of events."""

from datetime import UTC

from shadowprice.stream.files.events import Events

REFUND, OTHER = (f'{{"time": 5, "resource": "a", "adjust": {amount}}}' for amount in (-1, 2))


def test_an_adjustment_without_an_id_keeps_its_identity_when_lines_are_added(tmp_path):
    def identities(*lines):
        (tmp_path / "events").write_text("\n".join(lines))
        return [timed.edit.id for _, timed in Events(tmp_path / "events", UTC, None).rest()]

    before, after = identities(REFUND, REFUND), identities(OTHER, "", REFUND, REFUND, REFUND)
    assert after[1:3] == before
    assert len(set(after)) == 4
