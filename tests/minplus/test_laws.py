"""The laws on which Liebeherr, Fidler and Valaee build their methods."""

import numpy as np
import pytest

from pcapmp.minplus import (
    backlog_bound,
    burst_delay,
    convex_hull,
    convolve,
    deconvolve,
    legendre_transform,
    minimum,
    token_bucket,
)
from tests.support.curves import TIMES, UNIT_RATE, assert_same, is_below, random_curve

RATES = (np.arange(24) * 0.25 + 0.0123) * UNIT_RATE


@pytest.fixture(params=range(30))
def curves(request):
    random = np.random.default_rng(request.param)
    return [random_curve(random, endless=True) for _ in range(3)]


def test_convolution_makes_a_dioid_with_the_minimum(curves):
    f, g, h = curves
    assert_same(convolve(f, g), convolve(g, f))
    assert_same(convolve(convolve(f, g), h), convolve(f, convolve(g, h)))
    assert_same(convolve(f, minimum(g, h)), minimum(convolve(f, g), convolve(f, h)))
    assert_same(convolve(f, burst_delay(0)), f)
    assert_same(convolve(f, burst_delay(3)), lambda t: f(t - 3))


def test_duality(curves):
    f, g, h = curves
    far = np.r_[np.arange(0, 80, 1 / 64) + 0.00123, 1e4]
    for each in f, minimum(f, convolve(g, h)):
        holds_at_zero = backlog_bound(each, g) < 1e-9  # there the deconvolution is the backlog bound, and h is 0
        assert is_below(each, convolve(g, h), far) == (holds_at_zero and is_below(deconvolve(each, g), h, far))
    assert is_below(deconvolve(convolve(g, h), g), h)


def test_the_estimate_explains_the_departures(curves):
    arrivals, service, _ = curves
    departures = convolve(arrivals, service)
    assert_same(convolve(arrivals, deconvolve(departures, arrivals)), departures)


def test_deconvolving_twice_is_deconvolving_by_the_convolution(curves):
    f, g, h = curves
    assert_same(deconvolve(deconvolve(f, g), h), deconvolve(f, convolve(g, h)))


def test_the_transform_turns_convolution_into_addition_and_reverses_order(curves):
    f, g, _ = curves
    assert_same(legendre_transform(convolve(f, g)), legendre_transform(f) + legendre_transform(g), RATES)
    assert is_below(legendre_transform(f), legendre_transform(minimum(f, g)), RATES)


def test_transforming_twice_gives_the_convex_hull(curves):
    hull = convex_hull(curves[0])
    assert_same(legendre_transform(legendre_transform(curves[0])), hull)
    assert is_below(hull, curves[0])
    values = hull(TIMES)
    assert np.all(np.diff(values[np.isfinite(values)], 2) > -1e-9)


def test_the_transform_is_the_backlog_of_a_constant_rate(curves):
    backlogs = [backlog_bound(token_bucket(rate, 0), curves[0]) for rate in RATES]
    np.testing.assert_allclose(legendre_transform(curves[0])(RATES), backlogs, atol=1e-6)
