"""A result that release 1.0.0 stored: a burst of 200 kB and then 2 Mbit/s, through 10 Mbit/s and 2 ms.

Every later release must open it, whole. Never write its files again.
"""

from pathlib import Path

import pyarrow.parquet as pq
import pytest

import pcapmp

FOLDER = Path(__file__).with_name("format_1")
MS = 1_000_000


@pytest.fixture
def result():
    return pcapmp.load(FOLDER)


@pytest.mark.parametrize("name", ["aggregates", "curves", "packets", "timeline", "latencies", "envelopes"])
def test_every_stored_value_comes_back(result, name):
    stored = pq.read_table(FOLDER / f"{name}.parquet")
    opened = result.details[name] if name in result.details else getattr(result, name)
    assert len(stored) > 0
    assert opened.select(stored.column_names).to_pylist() == stored.to_pylist()


def test_its_origin_comes_back(result):
    assert (result.metadata["version"], result.metadata["options"]["by"]) == ("1.0.0", ["dst_port"])
    assert result.metadata["clock"]["corrected"] is False


def test_its_curves_mean_what_they_meant(result):
    assert result.curve("estimate")(100 * MS + 1) == 122_500  # 98 packets of 1,250 bytes
    assert result.curve()(3 * MS) == 0
    assert result.curve()(103 * MS) == pytest.approx(125_000, rel=0.01)


def test_it_still_decides(result):
    flow = {"rate_bps": "5Mbps", "burst_bytes": "10kB", "alone": True}
    assert result.admit(**flow, delay_ns="20ms").delay_bound_ns == pytest.approx(11 * MS, rel=0.01)
    assert result.admit(**flow, delay_ns="10ms").decision == "reject"
