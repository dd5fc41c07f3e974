"""Checksums over every byte of a Parquet file, kept in the file itself.

Parquet has checksums for the data in its pages, but none for the pages' headers or for the footer, which holds the
columns' names and all metadata. So a writer adds a blank *seal* to the metadata, and `fill` then overwrites it with
the file's size, the CRC-32 of the bytes before the footer, and the CRC-32 of the footer with its seal still blank. To
other readers it is one more entry of the metadata.

A file without a seal passes the checks. So does one of another size, since a program that rewrote it on purpose may
have copied the old seal along. Damage that changes a file's size leaves no footer that can be parsed.
"""

import os
import re
import zlib
from pathlib import Path
from typing import BinaryIO

KEY = "pcapmp_checksums"
_FORM = "size={:016x} body={:08x} footer={:08x}"
BLANK = _FORM.format(0, 0, 0)
_SEAL = re.compile(rb"size=([0-9a-f]{16}) body=([0-9a-f]{8}) footer=([0-9a-f]{8})")
_END_BYTES = 8  # a file ends with the length of its footer, and "PAR1"
_CHUNK_BYTES = 4 << 20


def fill(path: Path) -> None:
    """Seal a finished file whose metadata has `BLANK` under `KEY`."""
    with path.open("rb+") as file:
        body_bytes, footer = _footer(file)
        seal = _FORM.format(body_bytes + len(footer), _body_checksum(file, body_bytes), zlib.crc32(footer))
        file.seek(body_bytes + footer.rindex(BLANK.encode()))
        file.write(seal.encode())


def check(file: BinaryIO, *, body: bool) -> None:
    """Raise `ValueError` if the footer has changed since the file was sealed, or with `body` if any byte has."""
    body_bytes, footer = _footer(file)
    for seal in _SEAL.finditer(footer):
        size_bytes, body_checksum, footer_checksum = (int(number, 16) for number in seal.groups())
        if size_bytes != body_bytes + len(footer):
            continue
        if zlib.crc32(footer[: seal.start()] + BLANK.encode() + footer[seal.end() :]) != footer_checksum:
            raise ValueError("its footer does not match its checksum")
        if body and _body_checksum(file, body_bytes) != body_checksum:
            raise ValueError("its data does not match its checksum")


def _footer(file: BinaryIO) -> tuple[int, bytes]:
    """Return where the footer starts, and the bytes from there to the end of the file."""
    size_bytes = file.seek(0, os.SEEK_END)
    file.seek(max(size_bytes - _END_BYTES, 0))
    start = max(size_bytes - _END_BYTES - int.from_bytes(file.read(4), "little"), 0)
    file.seek(start)
    return start, file.read(size_bytes - start)


def _body_checksum(file: BinaryIO, body_bytes: int) -> int:
    checksum = 0
    file.seek(0)
    for start in range(0, body_bytes, _CHUNK_BYTES):
        checksum = zlib.crc32(file.read(min(_CHUNK_BYTES, body_bytes - start)), checksum)
    return checksum
