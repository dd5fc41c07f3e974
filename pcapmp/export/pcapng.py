"""Copies a capture into a pcapng file (draft-ietf-opsawg-pcapng), adding a comment to each frame.

The frames keep their bytes, lengths, times and order, and their own options if they come from pcapng. Interfaces keep
their numbers, link types, names and length of FCS. Other blocks, such as statistics, resolved names and TLS secrets,
are not copied.
"""

import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pcapmp.capture.containers.container import Container
from pcapmp.capture.containers.interfaces import Interface, Interfaces
from pcapmp.capture.containers.sources import Part
from pcapmp.capture.frames import BATCH_FRAMES, FRAME, NO_TIME
from pcapmp.options import Progress
from pcapmp.runtime.compiled import kernel, subroutine
from pcapmp.runtime.words import Bytes
from pcapmp.version import __version__

_SECTION_BLOCK, _INTERFACE_BLOCK, _PACKET_BLOCK = 0x0A0D0D0A, 1, 6
_BYTE_ORDER_MARK = 0x1A2B3C4D
_OPT_COMMENT, _SHB_USERAPPL, _IF_NAME, _IF_DESCRIPTION, _IF_TSRESOL, _IF_FCSLEN = 1, 4, 2, 3, 9, 13
_NANOSECONDS = b"\x09"  # as _IF_TSRESOL: a tick is 10^-9 s
_HEADER_BYTES = 28  # of a packet block, before the frame

# Where the pieces of a packet block come from: the frame and its own options in the input, the comment in its text
_PIECES = np.dtype(
    [(f"{piece}_{end}", np.int64) for piece in ("frame", "options", "comment") for end in ("at", "bytes")]
)


def write_commented(
    parts: Sequence[Part], comments_of: Callable[[NDArray[np.int64]], pa.Array], file: BinaryIO, progress: Progress
) -> int:
    """Write the frames of these files, a batch at a time, and count them.

    `comments_of` takes frame numbers. It gives each frame's comment, or null to leave the frame out.
    """
    interfaces, room = Interfaces(), np.empty(BATCH_FRAMES, FRAME)
    writer, read, earlier_bytes = _Writer(file, interfaces), 0, 0
    for part in parts:
        other_frames = 0
        for container, frames in _batches(part, interfaces, room):
            other_frames = container.other_frames
            if len(frames):
                writer.write(container, frames, comments_of(read + other_frames + 1 + np.arange(len(frames))))
            read += len(frames)
            progress("Writing", earlier_bytes + part.bytes_read, sum(each.size or 0 for each in parts))
        read, earlier_bytes = read + other_frames, earlier_bytes + (part.size or 0)
    return writer.frames


def _batches(part: Part, interfaces: Interfaces, room: NDArray[Any]) -> Iterator[tuple[Container, NDArray[Any]]]:
    """Yield a file's frames. As a generator, this does not blame the file for an error in writing them."""
    with part.blamed(), part.opened(interfaces) as container:
        yield from ((container, frames) for frames in container.frames(room))
        yield container, room[:0]  # the file may end in records that count but hold no packet


class _Writer:
    """Writes blocks. Before a batch of frames come a section header if needed, and any newly declared interfaces."""

    def __init__(self, file: BinaryIO, interfaces: Interfaces) -> None:
        self.frames = 0
        self._file, self._interfaces = file, interfaces
        self._order = ""
        self._described = 0  # how many interfaces this section has

    def write(self, container: Container, frames: NDArray[Any], comments: pa.Array) -> None:
        # Some link headers, and all options, are in the byte order of their file. So a section keeps that order.
        order = ">" if frames["big_endian"][0] else "<"
        if order != self._order:
            self._order, self._described = order, 0
            body = struct.pack(order + "IHHq", _BYTE_ORDER_MARK, 1, 0, -1)
            self._block(_SECTION_BLOCK, body, {_SHB_USERAPPL: f"pcapmp {__version__}".encode()})
        for interface in self._interfaces.declared[self._described :]:
            self._describe(interface)

        wanted = comments.is_valid().to_numpy(zero_copy_only=False)
        frames, comments = frames[wanted], comments.drop_null()
        if not len(frames):
            return
        data = container.window.data
        pieces = np.zeros(len(frames), _PIECES)
        pieces["frame_at"], pieces["frame_bytes"] = frames["start"], frames["end"] - frames["start"]
        pieces["comment_bytes"] = pc.binary_length(comments).to_numpy()
        pieces["comment_at"] = np.cumsum(pieces["comment_bytes"]) - pieces["comment_bytes"]
        fcs_bytes = np.array([interface.fcs_bytes for interface in self._interfaces.declared])
        wire_bytes = frames["wire_end"] - frames["start"] + fcs_bytes[frames["source"] >> 32]
        if container.name == "pcapng":
            _find_options(data, frames, pieces, order)
            wire_bytes = _word_at(data, pieces["frame_at"] - 4, order)  # a frame may declare an FCS of its own
        words = _words(frames, wire_bytes, pieces, order)
        joined = pc.binary_join(pa.ListArray.from_arrays([0, len(comments)], comments), "")
        text = np.frombuffer(bytearray(joined[0].as_py().encode()), np.uint8)
        blocks = np.zeros(int(words[:, 1].sum(dtype=np.int64)), np.uint8)
        assemble(words.view(np.uint8), pieces, data, text, blocks)
        self._file.write(blocks.data)
        self.frames += len(frames)

    def _describe(self, interface: Interface) -> None:
        name = "" if interface.name == str(interface.position) else interface.name  # a number stands for no name
        options = {
            _IF_NAME: name.encode(),
            _IF_DESCRIPTION: interface.description.encode(),
            _IF_TSRESOL: _NANOSECONDS,
            _IF_FCSLEN: bytes([8 * interface.fcs_bytes]) if interface.fcs_bytes else b"",
        }
        self._block(_INTERFACE_BLOCK, struct.pack(self._order + "H2xI", interface.link_type, 0), options)
        self._described += 1

    def _block(self, kind: int, body: bytes, options: dict[int, bytes]) -> None:
        for code, value in options.items():
            if value:
                body += struct.pack(self._order + "HH", code, len(value)) + value + bytes(-len(value) % 4)
        length = struct.pack(self._order + "I", len(body) + 16)
        self._file.write(struct.pack(self._order + "I", kind) + length + body + bytes(4) + length)


def _padded(size_bytes: NDArray[np.int64]) -> NDArray[np.int64]:
    return size_bytes + -size_bytes % 4


def _word_at(data: Bytes, at: NDArray[np.int64], order: str) -> NDArray[np.int64]:
    return np.asarray(data[at[:, None] + np.arange(4)].view(order + "u4")[:, 0], np.int64)


def _find_options(data: Bytes, frames: NDArray[Any], pieces: NDArray[Any], order: str) -> None:
    """Locate each frame's options, between its padded bytes and its block's last word, which the reader checked."""
    rows = np.flatnonzero(frames["time_fault"] != NO_TIME)  # a simple packet block has neither a time nor options
    block_at = pieces["frame_at"][rows] - _HEADER_BYTES
    block_bytes = _word_at(data, block_at + 4, order)
    pieces["options_at"][rows] = pieces["frame_at"][rows] + _padded(pieces["frame_bytes"][rows])
    pieces["options_bytes"][rows] = block_at + block_bytes - 4 - pieces["options_at"][rows]


def _words(frames: NDArray[Any], wire_bytes: NDArray[np.int64], pieces: NDArray[Any], order: str) -> NDArray[np.uint32]:
    """Return the seven words of each block's header, and the word that opens its comment."""
    interface = frames["source"] >> 32
    comment_bytes, options_bytes = pieces["comment_bytes"], pieces["options_bytes"]
    # A list of options ends with a word of zeros. If the frame has options of its own, they bring that word along.
    added_bytes = np.where(comment_bytes > 0, 4 + _padded(comment_bytes) + 4 * (options_bytes == 0), 0)
    length = _HEADER_BYTES + _padded(pieces["frame_bytes"]) + added_bytes + options_bytes + 4
    time_ns = frames["time_ns"].clip(0)
    wire_bytes = np.maximum(wire_bytes, pieces["frame_bytes"])
    opening = _OPT_COMMENT << 16 | comment_bytes if order == ">" else comment_bytes << 16 | _OPT_COMMENT
    columns = _PACKET_BLOCK, length, interface, time_ns >> 32, time_ns, pieces["frame_bytes"], wire_bytes, opening
    return np.stack(np.broadcast_arrays(*columns), axis=1).astype(order + "u4")


@kernel
def assemble(headers: NDArray[np.uint8], pieces: NDArray[Any], data: Bytes, text: Bytes, blocks: Bytes) -> None:
    """Lay the blocks end to end. `blocks` starts as zeros, which serve as padding and as the end of the options."""
    at = 0
    for row in range(len(pieces)):
        header, piece = headers[row], pieces[row]
        at = _copy(header, 0, _HEADER_BYTES, blocks, at)
        at = _copy(data, piece["frame_at"], piece["frame_bytes"], blocks, at)
        if piece["comment_bytes"]:
            at = _copy(header, _HEADER_BYTES, 4, blocks, at)
            at = _copy(text, piece["comment_at"], piece["comment_bytes"], blocks, at)
            at += 4 * (piece["options_bytes"] == 0)
        at = _copy(data, piece["options_at"], piece["options_bytes"], blocks, at)
        at = _copy(header, 4, 4, blocks, at)  # a block ends with its length


@subroutine
def _copy(source: Bytes, start: int, count: int, target: Bytes, at: int) -> int:
    """Return the place after the copy, rounded up to a whole word."""
    given, room = source[start : start + count], target[at : at + count]
    for place in range(count):
        room[place] = given[place]
    return at + count + -count % 4
