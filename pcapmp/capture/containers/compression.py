"""Undoes the compressions that a stream's first bytes call for, and refuses data that expands without end."""

import importlib.util
import io
import zlib
from typing import Any

import numpy as np

from pcapmp.capture.containers.streams import DamageError, Peekable, Stream, read

# ISA-L inflates two to three times as fast as zlib, but has wheels only for x86-64 and ARM64.
_zlib: Any = importlib.import_module("isal.isal_zlib" if importlib.util.find_spec("isal") else "zlib")

_MAGICS = {
    b"\x1f\x8b": "gzip",
    b"BZh": "bzip2",
    b"\xfd7zXZ\x00": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x04\x22\x4d\x18": "lz4",
}
_COMPRESSED_CHUNK_BYTES = 256 << 10
_MOST_COMPRESSIONS = 3  # a web server may compress a compressed file once more; nothing real goes further
_XZ_MEMORY_BYTES = 1 << 30  # `xz -9` needs 65 MiB
_GZIP_HEADER_CRC = 2  # a bit of the header's fourth byte (RFC 1952)
_UNWRITTEN = 0xA5  # fills a buffer to show how much of it Arrow wrote; captures seldom end in this byte

# Each record has a time of its own, which takes some bytes however well the rest compresses. So even 64 kB frames of
# zeros, the best that a real capture offers, shrink by less than this factor.
_MOST_EXPANSION = 10_000
# Output up to this size is accepted however much it expanded, since it takes a few seconds at most. A run of zeros
# longer than this is refused too: a crash can leave zeros at the end of a file, but no record holds more than 16 MiB.
_HARMLESS_BYTES = 1 << 30


def decompressed(stored: Peekable) -> tuple[Stream, list[str]]:
    """Return the plain bytes, and the names of the compressions undone, the outermost first."""
    stream = stored
    names: list[str] = []
    while name := _compression(stream.magic):
        names.append(name)
        if len(names) > _MOST_COMPRESSIONS:
            raise DamageError(f"compressed more than {_MOST_COMPRESSIONS} times over")
        plain = _ArrowStream(stream, name) if name in ("zstd", "lz4") else _Members(stream, name)
        stream = Peekable(_Bounded(plain, stored, name))
    return stream, names


def _compression(magic: bytes) -> str | None:
    if magic[1:4] == b"\x2a\x4d\x18" and magic[0] >> 4 == 5:  # pzstd starts with a skippable frame
        return "zstd"
    return next((name for start, name in _MAGICS.items() if magic.startswith(start)), None)


class _Bounded:
    """Passes decompressed data on, and refuses a decompression bomb: a small file that would take hours to read."""

    def __init__(self, plain: Stream, stored: Peekable, name: str) -> None:
        self._plain, self._stored, self._name = plain, stored, name
        self._plain_bytes = self._zero_bytes = 0

    def readinto(self, target: memoryview, /) -> int:
        count = self._plain.readinto(target)
        piece = np.frombuffer(target[:count], np.uint8)
        self._plain_bytes += count
        # Count the zeros in a row. A piece of a real capture nearly always has a nonzero byte near its start, so test
        # the start first, which saves scanning the whole piece.
        self._zero_bytes = 0 if piece[:4096].any() or piece.any() else self._zero_bytes + count
        if self._zero_bytes > _HARMLESS_BYTES:
            excess = f"more than {_HARMLESS_BYTES:,} zeros in a row"
        elif self._plain_bytes > max(_HARMLESS_BYTES, _MOST_EXPANSION * self._stored.bytes_read):
            excess = f"more than {_MOST_EXPANSION:,} times its size"
        else:
            return count
        raise DamageError(
            f"the {self._name} data expands to {excess}, which is the limit; "
            "if it really is a capture, pipe it through its decompressor"
        )


class _Gzip:
    """zlib with the interface of the bz2 and lzma decompressors."""

    def __init__(self) -> None:
        self._inflater: Any = None
        self._start = b""
        self.needs_input, self.eof, self.unused_data = True, False, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        if self._inflater is None:
            data = self._start = self._start + data
            if len(data) < 4:
                return b""
            # ISA-L miscalculates the optional CRC of a header that reaches it in pieces, so zlib reads such members.
            self._inflater = (zlib if data[3] & _GZIP_HEADER_CRC else _zlib).decompressobj(wbits=31)
        plain: bytes = self._inflater.decompress(data or self._inflater.unconsumed_tail, max_length)
        self.needs_input = not self._inflater.unconsumed_tail and len(plain) < max_length
        self.eof, self.unused_data = self._inflater.eof, self._inflater.unused_data
        return plain


def _decompressor(name: str) -> tuple[Any, tuple[type[Exception], ...]]:
    """Return a decompressor for one member, and what it raises on damaged data."""
    if name == "gzip":
        return _Gzip(), (zlib.error, _zlib.error)
    try:  # both modules are optional parts of Python
        if name == "bzip2":
            import bz2

            return bz2.BZ2Decompressor(), (OSError,)
        import lzma

        return lzma.LZMADecompressor(memlimit=_XZ_MEMORY_BYTES), (lzma.LZMAError,)
    except ImportError as error:
        raise DamageError(f"this Python was built without {name}; pipe the file through `{name} -dc`") from error


class _Members:
    """gzip, bzip2 or xz, of one member or of several, as parallel compressors and `cat` make them."""

    def __init__(self, stream: Stream, name: str) -> None:
        self._stream, self._name = stream, name
        self._member, self._errors = _decompressor(name)

    def readinto(self, target: memoryview, /) -> int:
        while True:
            data = b""
            if self._member.eof:
                if not (data := self._next_member()):
                    return 0
                self._member, _ = _decompressor(self._name)
            elif self._member.needs_input and not (data := read(self._stream, _COMPRESSED_CHUNK_BYTES)):
                raise EOFError
            try:
                plain = self._member.decompress(data, len(target))
            except self._errors as error:
                raise DamageError(f"damaged {self._name} data ({error})") from error
            if plain:
                target[: len(plain)] = plain
                return len(plain)

    def _next_member(self) -> bytes:
        data: bytes = self._member.unused_data.lstrip(b"\0")  # tapes and xz pad with zeros
        while not data and (more := read(self._stream, _COMPRESSED_CHUNK_BYTES)):
            data = more.lstrip(b"\0")
        return data


class _File(io.RawIOBase):
    """A stream as the file object that Arrow wants."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream

    def readable(self) -> bool:
        return True

    def readinto(self, target: Any, /) -> int:
        return self._stream.readinto(memoryview(target))


class _ArrowStream:
    """zstd or lz4."""

    def __init__(self, stream: Stream, name: str) -> None:
        import pyarrow as pa

        self._plain = pa.CompressedInputStream(pa.PythonFile(_File(stream), mode="r"), name)
        self._name = name
        self._cut = False

    def readinto(self, target: memoryview, /) -> int:
        if self._cut:
            raise EOFError
        # When the data stops short, Arrow raises an error and does not say how much it wrote first. So fill the
        # target with a known byte beforehand, and see where the filling begins afterwards.
        array = np.frombuffer(target, np.uint8)
        array.fill(_UNWRITTEN)
        try:
            return int(self._plain.readinto(target))
        except OSError as error:
            if error.errno:
                raise
            if "truncated" not in str(error).lower():
                raise DamageError(f"damaged or unsupported {self._name} data ({error})") from error
        self._cut = True
        return len(bytes(target).rstrip(bytes([_UNWRITTEN]))) or self.readinto(target)
