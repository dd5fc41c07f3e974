"""With very many groups, the model reads the pairs as they stood before they were grouped."""

import numpy as np
import pytest

from pcapmp.grouping.captures import match
from pcapmp.inference.packets import Direction, joined
from pcapmp.options import MatchOptions
from pcapmp.runtime.workspace import Workspace
from tests.support.samples import pair


@pytest.mark.parametrize("choice", [{}, {"where": "dst_port != 9000", "start": "+2s"}], ids=["all", "some"])
def test_the_ungrouped_pairs_are_those_of_the_groups(monkeypatch, choice):
    def packets():
        matched = match(*pair("mixed"), MatchOptions(by=("flow",), **choice), Workspace())
        directions, filled = matched.traces.directions(), np.diff(matched.traces.bounds) > 0
        own = (Direction(matched, np.flatnonzero((directions == way) & filled)) for way in (0, 1))
        pieces = [[piece for _, _, piece in direction.pieces()] for direction in own]
        assert all((np.diff(piece.arrival_ns) >= 0).all() for each in pieces for piece in each)
        return matched.traces, [sorted(zip(*joined(*each), strict=True)) for each in pieces]

    merged, wanted = packets()
    for module in ("matching.ordering", "grouping.groups"):
        monkeypatch.setattr(f"pcapmp.{module}.MOST_GROUPS_AT_ONCE", 16)
    kept, found = packets()
    assert merged.ungrouped is None and kept.ungrouped is not None and found == wanted
    assert np.array_equal(kept.departure_ns, merged.departure_ns)
