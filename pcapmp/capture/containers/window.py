"""A reused buffer that slides over a stream."""

import numpy as np

from pcapmp.capture.containers.streams import Stream

CHUNK_BYTES = 2 << 20  # smaller chunks fit the cache better, but make the threads wait for each other more often


class Window:
    """`data[at:end]` has been read and not yet used. Offsets hold until the next `need`."""

    def __init__(self, stream: Stream, size: int | None = None) -> None:
        self._stream = stream
        self._passed = 0
        self._ended = False
        self.data = np.empty(size or CHUNK_BYTES, np.uint8)
        self.at = self.end = 0
        self.cut = False  # the compressed data stopped short

    @property
    def position(self) -> int:
        """Return the offset of `at` in the stream."""
        return self._passed + self.at

    @property
    def available(self) -> int:
        return self.end - self.at

    def need(self, count: int) -> bool:
        """Reads on until `count` bytes are available; false if the stream ends first."""
        if self.available < count and not self._ended:
            rest = self.data[self.at : self.end]
            if count > len(self.data):
                self.data = np.empty(count + CHUNK_BYTES, np.uint8)
            self.data[: len(rest)] = rest
            self._passed, self.at, self.end = self.position, 0, len(rest)
            self._fill()
        return self.available >= count

    def peek(self, count: int) -> bytes:
        """Return the next bytes, fewer at the end of the stream."""
        self.need(count)
        return self.data[self.at : min(self.at + count, self.end)].tobytes()

    def skip(self, count: int) -> bool:
        """Passes over any number of bytes without holding them; false if the stream ends first."""
        while count and self.need(1):
            step = min(count, self.available)
            self.at, count = self.at + step, count - step
        return not count

    def only_zeros_remain(self) -> bool:
        """Uses up the stream to find out."""
        while self.need(1):
            if self.data[self.at : self.end].any():
                return False
            self.at = self.end
        return True

    def _fill(self) -> None:
        while self.end < len(self.data) and not self._ended:
            try:
                count = self._stream.readinto(self.data[self.end :].data)
            except EOFError:
                count, self.cut = 0, True
            self.end += count
            self._ended = not count
