"""Files of events."""

from datetime import UTC

import numpy as np
import pytest

from shadowprice.stream.files.events import Events
from shadowprice.stream.files.stray_times import steady_events, steady_requests

REFUND, OTHER = (f'{{"time": 5, "resource": "a", "adjust": {amount}}}' for amount in (-1, 2))


def test_an_adjustment_without_an_id_keeps_its_identity_when_lines_are_added(tmp_path):
    def identities(*lines):
        (tmp_path / "events").write_text("\n".join(lines))
        return [timed.edit.id for _, timed in Events(tmp_path / "events", UTC, None).rest()]

    before, after = identities(REFUND, REFUND), identities(OTHER, "", REFUND, REFUND, REFUND)
    assert after[1:3] == before
    assert len(set(after)) == 4


@pytest.mark.parametrize("steady", [steady_events, steady_requests])
def test_a_files_stray_times_give_way_and_its_gaps_stay(steady):
    times = np.concatenate([np.arange(50.0), 86_400 + np.arange(50.0)])
    assert steady(times).tolist() == times.tolist()
    wrong = times.copy()
    wrong[[0, 20, 70]] += 3e7, -3e7, 18_000
    assert np.abs(steady(wrong) - times).max() < 10
    wrong[8:20:2] += 7200  # half of the times, for a while
    assert np.abs(steady(wrong) - times).max() < 10
