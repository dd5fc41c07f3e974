"""The built-in keys of --by and --where, as columns of a flow table."""

import ipaddress
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pcapmp.capture.frames import IPV4, IPV6
from pcapmp.errors import InputError

KEY_NAMES = ("src", "dst", "proto", "src_port", "dst_port", "dscp", "vlan", "pcp", "ethertype")
_FLOW_KEYS = KEY_NAMES[:5]
_ALL_BITS = (1 << 64) - 1


def expand_keys(names: Iterable[str]) -> tuple[str, ...]:
    """Return the names with `flow` spelt out, each once."""
    return tuple(dict.fromkeys(key for name in names for key in (_FLOW_KEYS if name == "flow" else (name,))))


def is_key(name: str) -> bool:
    """Say whether a key is built in. Raise `InputError` for an address with an impossible prefix."""
    return name in KEY_NAMES or _prefix(name) is not None


def key_columns(flows: NDArray[Any], names: Iterable[str]) -> dict[str, pa.Array]:
    """Return one value for each row of records.FLOW: text for addresses, else int32; null where a flow has none."""
    return {name: _column(flows, name) for name in names}


def _prefix(name: str) -> int | None:
    side, slash, length = name.partition("/")
    if side not in ("src", "dst") or not slash:
        return None
    if not re.fullmatch(r"[0-9]{1,3}", length) or int(length) > 128:
        raise InputError(f"the key {name!r} needs a prefix length from 0 to 128, such as {side}/24")
    return int(length)


def _column(flows: NDArray[Any], name: str) -> pa.Array:
    if not is_key(name):
        raise InputError(f"unknown key {name!r}; known: flow, {', '.join(KEY_NAMES)}, and prefixes such as src/24")
    if name in KEY_NAMES[2:]:
        return nullable(flows[name].astype(np.int32), flows[name] >= 0)
    return _addresses(flows, name[:3], _prefix(name))


def nullable(values: NDArray[Any], valid: NDArray[np.bool_]) -> pa.Array:
    """Wrap contiguous numbers as an Arrow array. `pa.array` would import pandas, if installed, which takes long."""
    buffers = [pa.py_buffer(np.packbits(valid, bitorder="little")), pa.py_buffer(values)]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def _addresses(flows: NDArray[Any], side: str, prefix: int | None) -> pa.Array:
    """Return the flows' addresses at one end as text. Each distinct address is written out only once."""
    high, low = flows[f"{side}_high"], flows[f"{side}_low"]
    bits = np.where(flows["ethertype"] == IPV4, 32, np.where(flows["ethertype"] == IPV6, 128, 48))
    if prefix is not None:
        mask, short_mask = ~((1 << 128 - prefix) - 1), ~((1 << max(32 - prefix, 0)) - 1)
        high = high & np.uint64(mask >> 64 & _ALL_BITS)
        low = low & np.where(bits == 128, np.uint64(mask & _ALL_BITS), np.uint64(short_mask & _ALL_BITS))
    # A MAC address has no prefix, and some links have no addresses.
    valid = (bits != 48) | ((low != 0) & (prefix is None))

    order = np.lexsort((low, high, bits))
    bits, high, low = bits[order], high[order], low[order]
    first = np.ones(len(flows), np.bool_)
    first[1:] = (bits[1:] != bits[:-1]) | (high[1:] != high[:-1]) | (low[1:] != low[:-1])
    positions = np.empty(len(flows), np.int64)
    positions[order] = np.cumsum(first) - 1
    distinct = zip(bits[first].tolist(), high[first].tolist(), low[first].tolist(), strict=True)
    texts = [_text(width, upper << 64 | lower, prefix) for width, upper, lower in distinct]
    offsets = np.cumsum([0, *map(len, texts)], dtype=np.int32)
    strings = pa.StringArray.from_buffers(len(texts), pa.py_buffer(offsets), pa.py_buffer("".join(texts).encode()))
    return strings.take(nullable(positions, valid))


def _text(bits: int, number: int, prefix: int | None) -> str:
    if bits == 48:
        return number.to_bytes(6).hex(":")
    if bits == 32:
        text = f"{number >> 24}.{number >> 16 & 255}.{number >> 8 & 255}.{number & 255}"
    elif number >> 32 == 0xFFFF:  # as RFC 5952 has it, whatever the version of Python
        text = f"::ffff:{_text(32, number & 0xFFFFFFFF, None)}"
    else:
        text = str(ipaddress.IPv6Address(number))
    return text if prefix is None else f"{text}/{min(prefix, bits)}"
