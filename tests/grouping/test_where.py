"""What people type in place of a condition, and the form that they are shown."""

import shlex

import pytest

from pcapmp.errors import InputError
from pcapmp.grouping.keys import check_keys
from pcapmp.options import MatchOptions
from tests.grouping.test_aggregates import AFTER, BEFORE


@pytest.mark.parametrize(
    ("typed", "right", "packets"),
    [
        ("proto = 'udp'", "proto = 17", 40),
        ("proto=UDP AND dscp = 46", "proto=17 AND dscp = 46", 10),
        ("proto IN ('tcp', 'udp')", "proto IN (6, 17)", 40),
        ("src = 10.0.0.1", "src = '10.0.0.1'", 10),
        ('src = "10.0.0.1"', "src = '10.0.0.1'", 10),
        ("src IN (10.0.0.1, 2001:db8::1)", "src IN ('10.0.0.1', '2001:db8::1')", 10),
        ("src = '10.0.1.0/24'", "\"src/24\" = '10.0.1.0/24'", 20),
        ("src != 10.0.1.7/24", "\"src/24\" != '10.0.1.0/24'", 20),
        ("src/24 = '10.0.1.0'", "\"src/24\" = '10.0.1.0/24'", 20),
        ("10.0.0.1", "src = '10.0.0.1'", 10),
        ("10.0.1.0/24", "\"src/24\" = '10.0.1.0/24'", 20),
        ("udp port 9000", "udp port 9000", 20),
    ],
)
def test_the_form_that_is_shown_works(once, typed, right, packets):
    with pytest.raises(InputError) as refused:
        check_keys(MatchOptions(where=typed))
    option, shown = shlex.split(str(refused.value).partition("; write ")[2].partition(", or --")[0])
    assert shown == right
    assert once(BEFORE, AFTER, **{option.removeprefix("--"): shown}).counts() == {"packets": packets}


@pytest.mark.parametrize(
    "where",
    [
        "src LIKE '10.0.0.1%'",
        "src = '02:00:00:00:00:01'",
        "dscp::int = 4",
        "\"src/24\"='10.0.1.0/24'",
        "\"src/64\" = '10.0.0.1/32'",
        "\"src/24\" IN ('10.0.1.0/24', '10.0.2.0/24')",
        '"src/24" = "dst/24"',
        "proto = 6 AND vlan IS NULL",
    ],
)
def test_a_right_condition_is_left_alone(where):
    assert check_keys(MatchOptions(where=where)) is None
