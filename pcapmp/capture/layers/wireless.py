"""IEEE 802.11, and the radiotap header that monitors put before it."""

from pcapmp.capture.frames import AGGREGATED, CUT, ENCRYPTED, LLC, MALFORMED, NO_DATA
from pcapmp.capture.layers.ethernet import mac_address
from pcapmp.capture.records import RETRIED
from pcapmp.runtime.compiled import step
from pcapmp.runtime.words import Bytes, Record, big16, byte, little16, little32

_HAS_FCS, _PADDED, _BAD_FCS = 0x10, 0x20, 0x40
_TO_DS, _FROM_DS, _MORE_FRAGMENTS, _RETRY, _PROTECTED, _HAS_HT_CONTROL = 1, 2, 4, 8, 0x40, 0x80


@step
def radiotap(data: Bytes, frame: Record) -> int:
    """Pass a radiotap header. Only its flags matter: they say whether the frame has an FCS, and padding."""
    start = frame["start"]
    if start + 8 > frame["end"] or start + little16(data, start + 2) > frame["end"]:
        return CUT
    length, present, offset, flags = little16(data, start + 2), little32(data, start + 4), 8, 0
    if byte(data, start) != 0 or length < 8:
        return MALFORMED
    while offset + 4 <= length and byte(data, start + offset - 1) & 0x80:  # another word of presence bits
        offset += 4
    if present & 1:  # the TSFT field, a timer of eight bytes aligned to eight, comes before the flags
        offset += -offset % 8 + 8
    if present & 2 and offset < length:
        flags = byte(data, start + offset)
    if flags & _BAD_FCS:
        return MALFORMED
    if flags & _HAS_FCS:
        frame["wire_end"] -= 4
    frame["start"] += length
    return wlan(data, frame, flags & _PADDED != 0)


@step
def wlan(data: Bytes, frame: Record, padded: bool) -> int:
    """Passes the header of a data frame. With `padded`, the driver has filled it up to a multiple of four bytes."""
    start = frame["start"]
    if start + 2 > frame["end"]:
        return CUT
    kind, flags = byte(data, start), byte(data, start + 1)
    if kind & 0x4F != 0x08:  # management, control, or data of a subtype without a body
        return NO_DATA
    if flags & _PROTECTED:
        return ENCRYPTED
    four_addresses = flags & _TO_DS and flags & _FROM_DS
    qos = start + (30 if four_addresses else 24)
    at = qos + (0 if not kind & 0x80 else 6 if flags & _HAS_HT_CONTROL else 2)
    if padded:
        at += (start - at) % 4
    if at + 8 > frame["end"]:
        return CUT
    if flags & _MORE_FRAGMENTS or byte(data, start + 22) & 15:
        return AGGREGATED
    # Which of the addresses are the two ends depends on whether the frame goes to an access point or from one.
    destination = start + (16 if flags & _TO_DS else 4)
    source = start + (24 if four_addresses else 16 if flags & _FROM_DS else 10)
    if kind & 0x80 and byte(data, qos) & 0x80:  # an A-MSDU, which often holds a single packet
        if at + 14 > frame["end"]:
            return CUT
        destination, source, at = at, at + 6, at + 14
        if frame["wire_end"] - at - big16(data, at - 2) > 14:  # the bytes left over could hold a second subframe
            return AGGREGATED
    more_addresses = _mesh_addresses(data, at, frame["end"])
    if more_addresses >= 0:
        if more_addresses:  # these name the real source, and if there are two, the real destination
            source = at + 6 * more_addresses
            destination = at + 6 if more_addresses == 2 else destination
        at += 6 + 6 * more_addresses
    frame["src_mac"], frame["dst_mac"] = mac_address(data, source), mac_address(data, destination)
    frame["flags"] |= RETRIED if flags & _RETRY else 0
    frame["start"] = at
    return LLC


@step
def _mesh_addresses(data: Bytes, at: int, end: int) -> int:
    """Return how many addresses the 802.11s mesh control field at `at` holds (0 to 2), or -1 if there is no such field.

    A bit of the QoS field announces it, but outside a mesh that bit means something else, and early meshes did not set
    it. So the field is known by its first byte, which is that count, and by the SNAP header that follows it.
    """
    if at >= end or byte(data, at) > 2:
        return -1
    after = at + 6 + 6 * byte(data, at)
    return byte(data, at) if after + 2 <= end and big16(data, after) == 0xAAAA else -1
