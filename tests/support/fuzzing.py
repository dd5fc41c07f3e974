"""Seeded rounds of damaged input for the capture readers. Anything but InputError is a failure."""

import bz2
import contextlib
import gzip
import lzma
import random
import struct
import tempfile
from pathlib import Path
from unittest import mock

import pyarrow as pa

import pcapmp
from pcapmp.capture.frames import PENDING
from pcapmp.capture.layers.decode import decode
from tests.support import captures
from tests.support.captures import EPOCH_NS, V6, ethernet, fragments, ip, pcap, tcp, udp, udp_datagram
from tests.support.encapsulations import WRAPPINGS, read

COMPRESSORS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "lz4": lambda data: pa.compress(data, "lz4", asbytes=True),
}
_PACKETS = [
    udp(b"payload" * 3),
    udp(bytes(range(90)), dst_port=319, **V6),
    udp(b"payload" * 12, **V6),
    tcp(b"x" * 30, tcp_options=bytes(12)),
    tcp(b"x" * 30),
    tcp(**V6),
    ip(1, b"\x08" + bytes(20), options=bytes(8)),
    ip(0, b"\x3c\0\xc2\4\0\1\0\0\x33\0" + bytes(6) + b"\x3a\1" + bytes(30), **V6),
    *fragments(17, udp_datagram(bytes(40)), 24),
    *fragments(17, udp_datagram(bytes(40)), 24, **V6),
]
_ETHERTYPES = 0x0806, 0x88F7, 0x88B8, 0x88A4, 0x8892, 40
_EDGES = b"\0", b"\xff", b"\0\0", b"\xff\xff", b"\0\0\0\0", b"\xff\xff\xff\xff", b"\x7f\xff\xff\xff", b"\0\0\0\x80"


def mutated(data, generator):
    data = bytearray(data)
    for _ in range(generator.choice((0, 1, 1, 2, 6))):
        at, choice = generator.randrange(len(data) + 1), generator.random()
        if choice < 0.75:
            piece = generator.choice(_EDGES) if choice < 0.3 else generator.randbytes(1)
            data[at : at + len(piece)] = piece
        elif choice < 0.85:
            del data[at : at + generator.randrange(1, 9)]
        elif choice < 0.95:
            data[at:at] = data[generator.randrange(at + 1) : at]
        else:
            del data[at:]
    return bytes(data)


def frames_round(seed):
    """Damaged frames in a sound file. The short cut and the small decoder must agree with the full decoder.

    Reading past a frame's end stays within the buffer, where bounds checking is blind. So the second copy of each
    frame is followed by other bytes, and must decode alike.
    """
    generator = random.Random(seed)
    link_type, wrap = list(WRAPPINGS.values())[seed % len(WRAPPINGS)]
    frames = [wrap(generator.choice(_PACKETS)) for _ in range(300)]
    if link_type == 1:
        frames += [ethernet(generator.randbytes(generator.randrange(70)), ethertype=kind) for kind in _ETHERTYPES * 5]
    frames = [mutated(frame, generator) for frame in frames]
    cuts = [generator.choice((None, generator.randrange(len(frame) + 1))) for frame in frames]
    digest_bytes, outer = generator.choice((-1, 0, 5, 22, 57, 64)), generator.random() < 0.2
    timestamps = generator.choice(("capture",) * 5 + ("metamako", "arista", "erspan"))

    def decoded(filler):
        blocks = [captures.section_block(), captures.interface_block(link_type)]
        for frame, cut in zip(frames, cuts, strict=True):
            header = struct.pack("<5I", 0, *divmod(EPOCH_NS // 1000, 2**32), len(frame[:cut]), len(frame))
            # The padding, then an option of no meaning
            after = bytes([filler]) * (-len(frame[:cut]) % 4) + bytes([filler, 0x7F, 60, 0]) + bytes([filler]) * 60
            blocks.append(captures.block(6, header + frame[:cut] + after))
        with mock.patch("pcapmp.capture.reader.BATCH_FRAMES", 64):  # the short cut leaves most new flows to `decode`
            found = read(b"".join(blocks), digest_bytes, outer=outer, timestamps=timestamps)
        capture = found.capture
        assert len(found.packets) + sum(capture.skipped.values()) == len(frames)
        return found.packets.tolist(), capture.flows.tolist(), capture.tally, capture.payload_limit, capture.unopened

    def leave_all(data, frames, tables, packets, outcomes):
        outcomes[:] = PENDING
        return len(frames)

    with_short_cut = decoded(0x45)
    only_full = mock.patch("pcapmp.capture.decoder.decode", lambda *given: given[-1] is not None and decode(*given))
    with mock.patch("pcapmp.capture.decoder.decode_plain", leave_all), only_full:
        assert decoded(0x88) == with_short_cut


def file_round(seed):
    """A damaged file gives a description that accounts for every record, or an InputError that names it."""
    generator = random.Random(seed)
    link_type, wrap = generator.choice(list(WRAPPINGS.values()))
    order = generator.choice("<>")
    records = [(EPOCH_NS + number, wrap(generator.choice(_PACKETS))) for number in range(3)]
    if seed % 3:
        count = struct.pack(order + "Q", 3)
        options = {2: b"eth0", 9: generator.choice((b"\x09", b"\x9e", b"\x0a")), 13: b"\4", 14: count}
        pieces = [captures.section_block(order), captures.interface_block(link_type, options, order)]
        options = {2: struct.pack(order + "I", 0x81), 4: count}
        pieces += [captures.packet_block(*record, snap=48, options=options, order=order) for record in records]
        pieces += [
            captures.block(5, bytes(12), {5: count}, order),
            captures.block(3, count[:4] + bytes(20), None, order),
        ]
        content = b"".join(pieces) * 2
    else:
        content = pcap(records, link_type, 48, order) * 2
    content = mutated(content, generator)
    if generator.random() < 0.3:
        content = mutated(generator.choice(list(COMPRESSORS.values()))(content), generator)
    with tempfile.TemporaryDirectory() as folder, _refusal_naming("damaged.pcap"):
        Path(folder, "damaged.pcap").write_bytes(content)
        found = pcapmp.info(Path(folder, "damaged.pcap"))
        assert found["packets"] == sum(each["packets"] for each in found["interfaces"]) + sum(found["skipped"].values())


@contextlib.contextmanager
def _refusal_naming(name):
    try:
        yield
    except pcapmp.InputError as error:
        assert name in str(error)
