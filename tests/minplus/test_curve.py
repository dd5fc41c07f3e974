import math
from xml.etree import ElementTree

import numpy as np
import pytest

from pcapmp import InputError
from pcapmp.minplus import Curve, burst_delay, rate_latency, token_bucket
from tests.support.curves import UNIT_RATE


def test_values_follow_the_stored_form():
    curve = Curve([2, 5], [1, 10], [UNIT_RATE, 0])
    assert curve([-1, 0, 1.9, 2, 4, 5, 1e18]).tolist() == [0, 0, 0, 1, 3, 10, 10]
    assert isinstance(curve(4), float)
    assert burst_delay("1ms")([0, 1e6, 1e6 + 1]).tolist() == [0, 0, math.inf]
    assert Curve([], [], [])(7) == 0


def test_a_curve_keeps_its_own_copy():
    t_ns = np.array([1.0, 2.0])
    curve = Curve(t_ns, [0, 5], [0, 0])
    t_ns[1] = 9
    assert curve(3) == 5
    with pytest.raises(ValueError, match="read-only"):
        curve.bytes[0] = 1


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (([0, 1], [0], [0]), "one length"),
        ((["a"], [0], [0]), "numbers"),
        (([2, 1], [0, 0], [0, 0]), "in order"),
        (([0], [-1], [0]), "from 0 up"),
        (([0], [math.nan], [0]), "from 0 up"),
        (([0], [0], [math.inf]), "only bytes"),
        (([0, 10], [100, 50], [0, 0]), "cannot decrease"),
        (([0, 10], [math.inf, 50], [0, 0]), "cannot decrease"),
    ],
)
def test_refuses_what_is_no_curve(rows, cause):
    with pytest.raises(InputError, match=cause):
        Curve(*rows)


@pytest.mark.parametrize(
    "curve", [token_bucket("5Mbps", "15kB"), rate_latency("1Gbps", "2us"), burst_delay(0), Curve([], [], [])]
)
def test_shows_itself(curve):
    assert ElementTree.fromstring(curve._repr_svg_()).find("{*}polyline").get("points")
    assert "nan" not in curve._repr_svg_()
    assert repr(curve).startswith("Curve(t_ns=")
