"""Known answers, slow twins and an outside implementation."""

import math

import numpy as np
import pytest
import rtcvis

from pcapmp.minplus import (
    Curve,
    backlog_bound,
    burst_delay,
    convex_hull,
    convolve,
    deconvolve,
    delay_bound,
    legendre_transform,
    minimum,
    rate_latency,
    token_bucket,
)
from pcapmp.minplus.concave import concave_cover, in_turn
from tests.support.curves import TIMES, UNIT_RATE, assert_same, is_below, lower, random_curve

SEEDS = range(40)


def bucket(rate, burst):
    return token_bucket(rate * UNIT_RATE, burst)


def server(rate, latency):
    return rate_latency(rate * UNIT_RATE, latency)


@pytest.mark.parametrize(
    ("arrival", "service", "delay", "backlog"),
    [
        (bucket(5, 25), server(10, 10), 12.5, 75),
        (bucket(3, 4), server(4, 3), 4, 13),
        (bucket(4, 4), server(4, 3), 4, 16),
        (bucket(5, 4), server(4, 3), math.inf, math.inf),
        (bucket(3, 4), burst_delay(7), 7, 25),
        (bucket(3, 4), bucket(3, 4), 0, 0),
        (bucket(0, 0), server(1, 5), 0, 0),
        (bucket(1, 0), server(1, 5), 5, 5),
        (bucket(0, 5), bucket(0, 4), math.inf, 1),
        (minimum(bucket(10, 1), bucket(1, 19)), server(3, 1), 6, 18),
        (token_bucket("5Mbps", "15kB"), rate_latency("25Mbps", "2ms"), 6.8e6, 16_250),
    ],
)
def test_known_bounds(arrival, service, delay, backlog):
    assert delay_bound(arrival, service) == pytest.approx(delay)
    assert backlog_bound(arrival, service) == pytest.approx(backlog)


@pytest.mark.parametrize(
    ("found", "wanted"),
    [
        (convolve(server(10, 2), server(4, 3), server(6, 1)), server(4, 6)),
        (convolve(bucket(5, 2), bucket(1, 9)), minimum(bucket(5, 2), bucket(1, 9))),
        (convolve(burst_delay(3), bucket(2, 5)), Curve([3], [5], [2 * UNIT_RATE])),
        (deconvolve(bucket(5, 25), server(10, 10)), bucket(5, 75)),
        (deconvolve(bucket(5, 25), server(4, 10)), burst_delay(0)),
        (sum([bucket(1, 2), bucket(3, 4)]), bucket(4, 6)),
        (convex_hull(Curve([3], [5], [2 * UNIT_RATE])), server(2, 3)),
    ],
)
def test_known_curves(found, wanted):
    assert_same(found, wanted)


def test_the_transform_of_a_rate_latency_curve_is_its_backlog():
    backlog = legendre_transform(rate_latency("10Mbps", "8ms"))
    assert backlog([0, 5e6, 10e6, 10.1e6]).tolist() == [0, 5000, 10_000, math.inf]


@pytest.mark.parametrize("slopes", [(0,), (0, 0, 1, 2, 3, 5)], ids=["staircases", "general"])
@pytest.mark.parametrize("seed", SEEDS)
def test_convolution_equals_brute_force(seed, slopes):
    random = np.random.default_rng(seed)
    f, g = (random_curve(random, slopes=slopes, endless=True) for _ in range(2))
    wanted = []
    for t in TIMES:
        s = np.r_[np.arange(t), t - np.arange(t)]
        wanted.append(np.min(lower(f, s) + lower(g, t - s)))
    np.testing.assert_allclose(convolve(f, g)(TIMES), wanted, atol=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_deconvolution_and_bounds_equal_brute_force(seed):
    random = np.random.default_rng(seed)
    f, g = sorted((random_curve(random), random_curve(random, slopes=(0, 1, 2, 4))), key=lambda c: c.rate_bps[-1])
    whole = np.arange(100.0)
    for t in TIMES[::4]:
        u = np.r_[whole, whole[whole > t] - t]
        assert deconvolve(f, g)(t) == pytest.approx(max(np.max(f(t + u + 1e-9) - lower(g, u)), 0), abs=1e-6)
    assert backlog_bound(f, g) == pytest.approx(np.max(np.r_[f(whole) - g(whole), lower(f, whole) - lower(g, whole)]))
    delay, fine = delay_bound(f, g), np.arange(0, 100, 1 / 120) + 1e-7
    assert np.all(f(fine) <= g(fine + min(delay, 1e6) + 1e-6) + 1e-5) == (delay < math.inf)
    assert delay == 0 or np.any(f(fine) > g(fine + min(delay, 1e6) - 0.05))


def as_points(curve, until):
    times = np.r_[0, curve.t_ns[curve.t_ns > 0], until]
    return rtcvis.PLF(list(zip(times.tolist(), curve(times).tolist(), strict=True)))


@pytest.mark.parametrize("seed", SEEDS)
def test_rtcvis_agrees(seed):
    random = np.random.default_rng(seed)
    f, g = sorted((random_curve(random, jumps=False) for _ in range(2)), key=lambda curve: curve.rate_bps[-1])
    for ours, kind in (convolve, rtcvis.ConvType.MIN_PLUS_CONV), (deconvolve, rtcvis.ConvType.MIN_PLUS_DECONV):
        theirs = rtcvis.conv(as_points(f, 200), as_points(g, 100), kind)
        np.testing.assert_allclose(ours(f, g)(TIMES), [theirs(t) for t in TIMES], atol=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_concave_cover_is_concave_and_touches(seed):
    random = np.random.default_rng(seed)
    curves = [random_curve(random) for _ in range(3)]
    cover = concave_cover(curves)
    assert all(is_below(curve, cover) for curve in curves)
    assert np.all(np.diff(cover.rate_bps) < 0)
    assert cover.bytes.tolist() == np.max([curve(cover.t_ns) for curve in curves], axis=0).tolist()


@pytest.mark.parametrize("seed", SEEDS)
def test_envelopes_in_turn_equal_brute_force(seed):
    random = np.random.default_rng(seed)
    f, g = (concave_cover([random_curve(random)]) for _ in range(2))
    splits = [np.r_[np.arange(t), t - np.arange(t)] for t in TIMES]
    np.testing.assert_allclose(
        in_turn([f, g])(TIMES), [max(f(s) + g(t - s)) for t, s in zip(TIMES, splits, strict=True)]
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_answers_do_not_depend_on_the_scale(seed):
    """Seconds and megabytes, at rates that no float holds exactly."""
    random = np.random.default_rng(seed)
    f, g = random_curve(random), random_curve(random, slopes=(0, 1, 7))
    time, size = 1_000_000_007 / 3, 100_003 / 7
    big_f, big_g = (Curve(c.t_ns * time, c.bytes * size, c.rate_bps * size / time) for c in (f, g))
    for operator in convolve, deconvolve, minimum:
        np.testing.assert_allclose(operator(big_f, big_g)(TIMES * time), operator(f, g)(TIMES) * size, 1e-9, 1e-3)
    assert backlog_bound(big_f, big_g) == pytest.approx(backlog_bound(f, g) * size, abs=1e-3)
    assert delay_bound(big_f, big_g) == pytest.approx(delay_bound(f, g) * time, abs=1e-3)
