"""Queues and traffic for tests. Rates are powers of two, which keep the floats exact, so that ties break alike."""

import random

import numpy as np

from pcapmp.model.hops import Queue
from pcapmp.model.network import TRANSFER
from pcapmp.model.state import ENDLESS
from pcapmp.model.traffic import Traffic

RATE_BPS = 8e9 / 512
LINES = [
    {},
    {"ring": True},
    {"burst_bytes": 6000},
    {"burst_bytes": 9000, "peak_bps": 4 * RATE_BPS, "overhead_bytes": 18},
    {"overhead_bytes": 10, "min_bytes": 200, "cells": True, "packet_ns": 51_200},
    {"changes": [(2 * 10**7, RATE_BPS / 2), (5 * 10**7, 0), (6 * 10**7, 2 * RATE_BPS)], "packet_ns": 1024},
]
SCHEDULERS = {
    "fifo": {},
    "priority": {"first": [[46], [10, 12]]},
    "classes": {"first": [[46], [10]], "weights": [1, 3, 2], "quantum_bytes": 400},
    "fair": {"quantum_bytes": 900},
}
DROPPERS = {
    "tail": {},
    "codel": {"target_ns": 10**6, "interval_ns": 5 * 10**6},
    "red": {"red_min_bytes": 500, "red_max_bytes": 4000, "red_probability": 0.2},
    "pie": {"target_ns": 10**6, "interval_ns": 4 * 10**6},
}
BUFFERS = [{}, {"buffer_bytes": 20_000}, {"buffer_packets": 12}]


def any_queue(seed, scheduler, dropper):
    settings = LINES[seed % len(LINES)] | SCHEDULERS[scheduler] | DROPPERS[dropper]
    return Queue(RATE_BPS, scheduler=scheduler, dropper=dropper, **settings | random.Random(seed).choice(BUFFERS))


def any_traffic(seed, count=600):
    """Bursts that overload the link by a third, with a pause now and then."""
    draw = np.random.default_rng(seed)
    gaps_ns = draw.exponential(6e5, count) * (draw.random(count) < 0.5) + 3e7 * (draw.random(count) < 0.002)
    flow = draw.integers(0, 5, count)
    arrival_ns = np.cumsum(gaps_ns).astype(np.int64) // 512 * 512
    return Traffic(arrival_ns, draw.integers(60, 1500, count), flow, np.array([0, 0, 10, 12, 46])[flow])


NOTHING = any_traffic(0).take(np.arange(0))


def transfers(count=1, **settings):
    rows = np.zeros(count, TRANSFER)
    usual = {"stop_ns": 20e9, "bytes": ENDLESS, "flow": range(count), "segment_bytes": 1500, "return_ns": 20e6}
    for name, value in (usual | {"first_window": 10, "most_window": 3000, "peak_bps": 1e9} | settings).items():
        rows[name] = value
    return rows
