import numpy as np
import pytest

from pcapmp.grouping.captures import match
from pcapmp.matching.pairing import stream
from pcapmp.matching.reading import points, survey
from pcapmp.options import MatchOptions
from pcapmp.runtime.workspace import Workspace
from tests.matching.scenes import Seen
from tests.support.captures import pcap

SMALL_BATCH = 97


@pytest.fixture
def once(tmp_path):
    """Matches two lists of records, or two files' bytes."""

    def run(*captures, frames=False, **options):
        paths = [tmp_path / f"{name}.pcap" for name in ("ingress", "egress")[: len(captures)]]
        for path, capture in zip(paths, captures, strict=True):
            path.write_bytes(capture if isinstance(capture, bytes) else pcap(capture, snap=128))
        matched = match(paths[0], paths[1] if len(paths) > 1 else None, MatchOptions(**options), Workspace(), frames)
        traces = matched.traces
        assert (traces.departure_ns >= traces.arrival_ns).all()
        for bounds, time_ns in (
            (traces.bounds, traces.arrival_ns),
            (matched.unmatched.bounds, matched.unmatched.time_ns),
        ):
            assert all((np.diff(part) >= 0).all() for part in np.split(time_ns, bounds))
        return Seen(matched)

    return run


@pytest.fixture
def small_rounds(monkeypatch):
    """Makes a small capture go the way of a large one: in many batches, of which the survey sees only the first."""
    whole = points.Point.batches

    def batches(self, last=False):
        for batch in whole(self, last):
            for start in range(0, len(batch), SMALL_BATCH):
                yield batch[start : start + SMALL_BATCH]

    monkeypatch.setattr(points.Point, "batches", batches)
    monkeypatch.setattr(stream, "ROUND_PACKETS", SMALL_BATCH)
    monkeypatch.setattr(survey, "BATCH_PACKETS", 2 * SMALL_BATCH)


@pytest.fixture(params=["whole", "in_rounds"])
def see(request, once):
    if request.param == "in_rounds":
        request.getfixturevalue("small_rounds")
    return once
