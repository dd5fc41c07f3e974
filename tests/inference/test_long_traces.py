"""What a sample of a long trace must not miss."""

import numpy as np
import pyarrow as pa
import pytest

import pcapmp


def test_a_standing_queue_is_not_taken_for_the_delay_of_the_line(monkeypatch):
    monkeypatch.setattr("pcapmp.inference.packets.STRETCH_PACKETS", 512)
    # A window of 100 packets fills the queue at once, and is then sent as fast as it is delivered.
    number = np.arange(20_000)
    arrival_ns = np.maximum(number * 10_000, (number - 100) * 1_000_000)
    table = {"arrival_ns": arrival_ns, "departure_ns": (number + 6) * 1_000_000, "size": np.full(len(number), 1250)}
    queue = pcapmp.analyze_table(pa.table(table)).details["queues"].to_pylist()[0]
    assert (queue["link_rate_bps"], queue["transit_ns"]) == pytest.approx((10e6, 5_000_000))
