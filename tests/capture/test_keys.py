import pytest

from pcapmp import InputError
from pcapmp.capture.keys import expand_keys, is_key, key_columns
from tests.support.captures import ethernet, pcap, udp
from tests.support.encapsulations import read

FRAMES = [
    ethernet(udp(src="192.0.2.130")),
    ethernet(udp(src="2001:db8:aa:bb:ffff::1", dst="::2")),
    ethernet(udp(src="::ffff:1.2.3.4", dst="::2")),
    ethernet(bytes(46), ethertype=0x8892),
]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("src", ["192.0.2.130", "2001:db8:aa:bb:ffff::1", "::ffff:1.2.3.4", "02:00:00:00:00:01"]),
        ("src/0", ["0.0.0.0/0", "::/0", "::/0", None]),
        ("src/25", ["192.0.2.128/25", "2001:d80::/25", "::/25", None]),
        ("src/72", ["192.0.2.130/32", "2001:db8:aa:bb:ff00::/72", "::/72", None]),
        ("dst_port", [9000, 9000, 9000, None]),
        ("ethertype", [0x0800, 0x86DD, 0x86DD, 0x8892]),
    ],
)
def test_columns(name, values):
    flows = read(pcap(enumerate(FRAMES))).capture.flows
    assert key_columns(flows, [name])[name].to_pylist() == values
    assert key_columns(flows[:0], [name])[name].to_pylist() == []


def test_names():
    assert expand_keys(["dst", "flow", "mine"]) == ("dst", "src", "proto", "src_port", "dst_port", "mine")
    assert [is_key(name) for name in ("pcp", "dst/64", "vlan/3", "mine")] == [True, True, False, False]
    for name in "src/129", "src/", "dst/-1", "src/²":
        with pytest.raises(InputError, match="prefix length"):
            is_key(name)
