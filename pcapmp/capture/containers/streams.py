"""The bytes of a capture, from a file or a pipe."""

from collections import deque
from typing import Protocol

_MAGIC_BYTES = 6  # the longest signature of a compression, which is xz's


class DamageError(Exception):
    """The bytes are not what their format allows. The reader adds the file's name."""


class NotACaptureError(DamageError):
    """The file does not even start with a capture's header."""


class Stream(Protocol):
    def readinto(self, target: memoryview, /) -> int:
        """Writes at least one byte, or none at the end. Raises EOFError if compressed data stops short."""


class Replayable:
    """A pipe whose start can be read again, until `keeping` is turned off."""

    def __init__(self, pipe: Stream) -> None:
        self._pipe = pipe
        self._kept: list[bytes] = []
        self._pending: deque[bytes] = deque()
        self.keeping = True

    def rewind(self) -> None:
        self._pending = deque(self._kept)
        if not self.keeping:
            self._kept = []

    def readinto(self, target: memoryview, /) -> int:
        if self._pending:
            piece = self._pending.popleft()
            if len(piece) > len(target):
                self._pending.appendleft(piece[len(target) :])
            count = min(len(piece), len(target))
            target[:count] = piece[:count]
            return count
        count = self._pipe.readinto(target)
        if self.keeping and count:
            self._kept.append(bytes(target[:count]))
        return count


class Peekable:
    """A stream that shows its first bytes without using them up, and counts what it hands out."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self.magic = b""
        self.bytes_read = 0
        while len(self.magic) < _MAGIC_BYTES and (piece := read(stream, _MAGIC_BYTES - len(self.magic))):
            self.magic += piece

    def readinto(self, target: memoryview, /) -> int:
        piece = self.magic[self.bytes_read : self.bytes_read + len(target)]
        target[: len(piece)] = piece
        count = len(piece) or self._stream.readinto(target)
        self.bytes_read += count
        return count


def read(stream: Stream, size: int) -> bytes:
    """Return up to `size` bytes, and none only at the end of the stream."""
    target = memoryview(bytearray(size))
    return bytes(target[: stream.readinto(target)])
