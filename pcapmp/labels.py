"""Flows, times and shares as people write them, for the terminal and the report alike. Stored labels are not these."""

import datetime
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

FLOW_KEYS = ("src", "dst", "proto", "src_port", "dst_port")
_EPOCH = datetime.datetime.fromtimestamp(0, datetime.UTC)

# From IANA's list of protocol numbers, under the names that tcpdump knows
PROTOCOLS = {
    1: "icmp",
    2: "igmp",
    6: "tcp",
    17: "udp",
    47: "gre",
    50: "esp",
    51: "ah",
    58: "icmp6",
    89: "ospf",
    103: "pim",
    112: "vrrp",
    132: "sctp",
}


def flow_label(keys: Mapping[str, Any]) -> str:
    """Return text such as `udp 192.0.2.10:30010 → 198.51.100.2:5004`. Any value of FLOW_KEYS may be None."""
    proto = keys["proto"]
    name = "non-IP" if proto is None else proto if isinstance(proto, str) else PROTOCOLS.get(proto, f"proto {proto}")
    return f"{name} {_endpoint(keys['src'], keys['src_port'])} → {_endpoint(keys['dst'], keys['dst_port'])}"


def aggregate_label(label: str) -> str:
    """Return a stored label as a flow, followed by any other keys. One that lacks a key of a flow stays as it is."""
    # A stored label is `key=value` parts joined by commas. A comma within a value stands between double quotes.
    parts = re.findall(r'(?:[^,"]|"[^"]*")+', label)
    keys = {name: None if value == "none" else value for name, _, value in (part.partition("=") for part in parts)}
    if not keys.keys() >= set(FLOW_KEYS):
        return label
    proto = keys["proto"]
    flow = flow_label(keys | {"proto": int(proto) if proto and proto.isdecimal() else proto})
    return " ".join([flow, *(part for part in parts if part.partition("=")[0] not in FLOW_KEYS)])


def clock_time(time_ns: int, *, date: bool = True, digits: int = 0, zone: bool = False) -> str:
    """Return text such as `2023-11-15 10:03:05.250`, with that many digits of the second.

    It is local time, as tcpdump prints.
    """
    seconds, rest_ns = divmod(time_ns, 10**9)
    local = (_EPOCH + datetime.timedelta(seconds=seconds)).astimezone()
    fraction = f".{rest_ns:09}"[: digits + 1] if digits else ""
    return f"{local:%Y-%m-%d }" * date + f"{local:%H:%M:%S}{fraction}" + f" {local:%z}" * zone


def clock_times(times_ns: Sequence[int], step_ns: int = 10**9) -> list[str]:
    """Times for one column of a table, such as the starts of the `--window` intervals, `step_ns` apart.

    The date is shown only if the times fall on several days. The seconds get enough digits to show `step_ns`.
    """
    dates = {clock_time(time_ns)[:10] for time_ns in (min(times_ns, default=0), max(times_ns, default=0))}
    digits = next((digits for digits in (0, 3, 6) if step_ns >= 10 ** (9 - digits)), 9)
    return [clock_time(time_ns, date=len(dates) > 1, digits=digits) for time_ns in times_ns]


def format_share(share: float) -> str:
    """Return text such as `0.0213 %`. Rounding never turns a small share into 0 %, or a share below 1 into 100 %."""
    return f"{float(f'{100 * share:.3g}') if share < 0.999 else math.floor(1e4 * share) / 100:g} %"


def _endpoint(address: object, port: object) -> str:
    host = "?" if address is None else str(address)
    if port is None:
        return host
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"  # RFC 5952 puts IPv6 in brackets before a port
