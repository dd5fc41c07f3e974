"""Ethernet, and the tags and LLC header that may stand between its addresses and its network packet."""

from pcapmp.capture.frames import (
    ANY_IP,
    ARP,
    CUT,
    IPV4,
    IPV6,
    LLC,
    MALFORMED,
    MARVELL_TAG,
    OPAQUE,
    SMALLEST_ETHERTYPE,
)
from pcapmp.runtime.compiled import step
from pcapmp.runtime.words import Bytes, Record, big16, big32, byte

VLAN = 0x8100
_PROVIDER_VLAN, _OLD_QINQ, _OLD_QINQ_2 = 0x88A8, 0x9100, 0x9200
_REDUNDANCY_TAG, _HSR_TAG, _VN_TAG, _EXTENDER_TAG, _CISCO_TAG = 0xF1C1, 0x892F, 0x8926, 0x893F, 0x8905
_JUMBO_LLC, _MACSEC = 0x8870, 0x88E5
VLAN_TAGS = (VLAN, _PROVIDER_VLAN, _OLD_QINQ, _OLD_QINQ_2)
OTHER_TAGS = (_REDUNDANCY_TAG, _HSR_TAG, _VN_TAG, _EXTENDER_TAG, _CISCO_TAG, MARVELL_TAG, _JUMBO_LLC)
_SNAP, _SNAP_BRIDGE_TUNNEL = 0xAAAA0300, 0xF8
_MARVELL_TAGGED = 0x20  # the frame had an 802.1Q tag, which the switch has folded into its own
_LONGEST_SWITCH_TAG_BYTES = 8  # Marvell's and Realtek's; Qualcomm's has 2, and Broadcom's and MediaTek's 4 or 6


@step
def ethernet(data: Bytes, cursor: Record, flow: Record) -> int:
    """Move the cursor past an Ethernet header, and return the next layer."""
    at = cursor["at"]
    if at + 14 > cursor["end"]:
        return CUT
    flow["src_high"], flow["src_low"] = 0, mac_address(data, at + 6)
    flow["dst_high"], flow["dst_low"] = 0, mac_address(data, at)
    flow["vlan"], flow["pcp"] = -1, -1
    return type_field(data, cursor, at + 12 + _switch_tag_bytes(data, cursor, at + 12))


@step
def mac_address(data: Bytes, at: int) -> int:
    return big16(data, at) << 32 | big32(data, at + 2)


@step
def type_field(data: Bytes, cursor: Record, at: int) -> int:
    """Passes the EtherType at `at`."""
    if at + 2 > cursor["end"]:
        return CUT
    value = big16(data, at)
    cursor["at"] = at + 2
    if value >= SMALLEST_ETHERTYPE:
        return value
    cursor["wire_end"] = min(cursor["wire_end"], at + 2 + value)  # IEEE 802.3 has a length here
    return LLC


@step
def is_vlan(ethertype: int) -> bool:
    return ethertype == VLAN or ethertype == _PROVIDER_VLAN or ethertype == _OLD_QINQ or ethertype == _OLD_QINQ_2


@step
def announces_packet(data: Bytes, at: int, end: int, wire_end: int) -> bool:
    """Say whether an EtherType at `at` names IP or ARP, and such a packet follows that ends by `wire_end`.

    This is how a frame is recognised where no header says that one begins. VLAN tags may come first.
    """
    while at + 8 <= end and is_vlan(big16(data, at)):
        at += 4
    if at + 8 > end:
        return False
    ethertype, first = big16(data, at), byte(data, at + 2)
    if ethertype == IPV4:
        return 0x45 <= first <= 0x4F and at + 2 + big16(data, at + 4) <= wire_end
    if ethertype == IPV6:
        return first >> 4 == 6 and at + 42 + big16(data, at + 6) <= wire_end
    return ethertype == ARP and big32(data, at + 2) == 1 << 16 | IPV4


@step
def _switch_tag_bytes(data: Bytes, cursor: Record, at: int) -> int:
    """Return the length of the tag that a switch chip has put before the EtherType, or 0.

    The chip in a small router tags each frame on its way to or from the CPU (Linux calls this DSA). Each maker has a
    tag of its own, and most have no EtherType to be known by. So the tag is found by the packet that follows it.
    """
    value = big16(data, at)
    if value == IPV4 or value == IPV6 or is_vlan(value) or value == MARVELL_TAG or value == _MACSEC:
        return 0
    tag_bytes = 2
    while tag_bytes <= _LONGEST_SWITCH_TAG_BYTES:
        if announces_packet(data, at + tag_bytes, cursor["end"], cursor["wire_end"]):
            return tag_bytes
        tag_bytes += 2
    return 0


@step
def tag(data: Bytes, cursor: Record, flow: Record, layer: int) -> int:
    """Passes one tag or LLC header. A layer that it does not know is the network packet itself."""
    at, left = cursor["at"], cursor["end"] - cursor["at"]
    tag_bytes, vlan_at = 0, -1
    if is_vlan(layer):
        tag_bytes, vlan_at = 2, at
    elif layer == MARVELL_TAG:
        tag_bytes = 6
        if left >= 6 and byte(data, at + 2) & _MARVELL_TAGGED:
            vlan_at = at + 4
    elif layer == _REDUNDANCY_TAG or layer == _HSR_TAG or layer == _VN_TAG:
        tag_bytes = 4
    elif layer == _EXTENDER_TAG or layer == _CISCO_TAG:
        tag_bytes = 6
    elif layer == ANY_IP:
        if left < 1:
            return CUT
        return IPV4 if byte(data, at) >> 4 == 4 else IPV6 if byte(data, at) >> 4 == 6 else MALFORMED
    elif layer == LLC or layer == _JUMBO_LLC:
        layer = -1  # LLC has no EtherType, unless SNAP follows it
        if left >= 8 and big32(data, at) == _SNAP:
            tag_bytes = 6 if big16(data, at + 4) == 0 or big16(data, at + 4) == _SNAP_BRIDGE_TUNNEL else 0
    if vlan_at >= 0 and left >= 2 and flow["vlan"] < 0:  # the outer tag is the one that switches act on
        flow["vlan"], flow["pcp"] = big16(data, vlan_at) & 0xFFF, byte(data, vlan_at) >> 5
    if tag_bytes:
        return type_field(data, cursor, at + tag_bytes)
    flow["ethertype"] = layer
    return OPAQUE
