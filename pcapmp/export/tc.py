"""A shell script that builds a result's model of the path on a Linux interface, with tc.

netem adds the delay and random loss. Below it, tbf or htb sets the rate, and below that each lane has its own queue.
An interface holds one queue, so only the slowest hop of a series is built. The script says what it leaves out.
"""

import math
import shlex
from collections.abc import Iterator, Sequence

from pcapmp.errors import InputError
from pcapmp.io.text import printable
from pcapmp.model.hops import (
    FULL_FRAME_BYTES,
    Classes,
    Delay,
    Element,
    Loss,
    Parallel,
    Policer,
    Queue,
    capacity_bps,
    every_hop,
)
from pcapmp.model.layout import aqm_times_ns
from pcapmp.model.notation import format_path, parse_path
from pcapmp.results.tables import ResultTables, plain
from pcapmp.units import BPS_PER_BYTE_PER_NS

_ETHERNET_BYTES = 14  # what tc counts on top of the IP packet
_HOST_DELAY_NS = 100_000  # a host takes about this long to forward a packet anyway
_TIMER_NS = 250_000  # a bucket must hold this long at its rate, or the rate is lost whenever the kernel's timer is late
_DEEP_PACKETS = 100_000  # stands for a buffer that never overflowed
_NEVER_US = 60_000_000  # a CoDel target that no queue reaches, which leaves plain fair queueing
_HTB_LEVELS = 8
_PREAMBLE = """\
set -eu
if [ $# -lt 1 ] || [ $# -gt {count} ]; then
    echo "usage: sh $0 {usage}" >&2
    exit 2
fi
"""


def script(tables: ResultTables) -> str:
    """Return the script, which takes the interface that the forward traffic leaves by, and perhaps the reverse one."""
    has_path = "path" in tables.details and tables.provenance.command != "batch"
    rows = plain(tables.details["path"]).to_pylist() if has_path else []
    paths = {row["direction"]: parse_path(row["hops"]) for row in rows if row.get("hops")}
    directions = [direction for direction in ("forward", "reverse") if direction in paths]
    if not directions:
        raise InputError(
            "the result has no model of the path to build: run 'pcapmp analyze' again if an earlier release stored it, "
            "and otherwise see 'pcapmp show' for the reason"
        )
    usage = f"{directions[0].upper()}_INTERFACE" + " [REVERSE_INTERFACE]" * (len(directions) - 1)
    extra_bytes = int(tables.provenance.options.get("overhead_bytes", _ETHERNET_BYTES)) - _ETHERNET_BYTES
    source = "predicted for" if tables.provenance.command == "predict" else "fitted to"
    lines = [
        "#!/bin/sh",
        _comment(f"The path that pcapmp {source} {' and '.join(tables.provenance.inputs) or 'a table of packets'}."),
        _comment(f"Run it as root, in a lab, with {usage}. It replaces the queueing of those interfaces."),
        _comment("To undo it: tc qdisc del dev INTERFACE root"),
        _PREAMBLE.format(count=len(directions), usage=usage),
    ]
    for number, direction in enumerate(directions, 1):
        lines += [_comment(f"{direction}: {format_path(paths[direction])}"), f"if [ $# -ge {number} ]; then"]
        lines += [f"    {line}" for line in (f"dev=${number}", *_commands(paths[direction], extra_bytes))]
        lines += ["fi"]
    return "\n".join(lines) + "\n"


def _comment(text: str) -> str:
    """Return the text as a comment of one line, whatever a file's name holds."""
    return "# " + printable(text).replace("\n", "\\n")


def _say(text: str) -> str:
    return f"echo {shlex.quote(text)} >&2"


def _tc(what: str, words: str) -> str:
    return f'tc {what} add dev "$dev" {words}'


def _commands(path: Sequence[Element], extra_bytes: int) -> Iterator[str]:
    """Yield the commands for one direction. The model's sizes are `extra_bytes` larger than tc's."""
    hops = [hop._plain() for hop in path]
    limiting = [hop for hop in hops if isinstance(hop, Queue | Parallel) and math.isfinite(capacity_bps([hop]))]
    slowest = min(limiting, key=lambda hop: capacity_bps([hop]), default=None)
    # A class's overhead cannot be negative, but that of a size table can.
    root = "root handle {}:" + (f" stab overhead {extra_bytes}" if extra_bytes < 0 else "")
    yield 'tc qdisc del dev "$dev" root 2>/dev/null || true'
    yield f'place="{root.format(2)}"'
    if netem := _netem(hops):
        yield f"if {_tc('qdisc', f'{root.format(1)} netem limit {_DEEP_PACKETS} {netem}')}; then"
        yield '    place="parent 1:1 handle 2:"'
        yield "else"
        yield "    " + _say(f"not built, as this kernel has no netem: {netem}")
        yield "fi"
    if isinstance(slowest, Parallel):
        yield from _side_by_side(slowest, max(extra_bytes, 0))
    elif slowest:
        yield from _queue(slowest, max(extra_bytes, 0))
    for priority, policer in enumerate((hop for hop in hops if isinstance(hop, Policer)), 1):
        yield from _policer(policer, priority)
    for hop in limiting:
        if hop is not slowest:
            yield _say(f"not built, as it needs an interface of its own: {format_path([hop])}")
    for queue in (hop for hop in every_hop([slowest] if slowest else []) if isinstance(hop, Queue)):
        if queue.cross:
            yield _say(f"not built: the hidden traffic. Send {queue.cross._mean_bps():.0f} bit/s beside your own")
        if queue.changes:
            yield _say("not built: the changes of the link's rate. It stays at their mean")


def _netem(hops: Sequence[Element]) -> str:
    delay_ns = sum(hop.delay_ns for hop in hops if isinstance(hop, Delay))
    jitter_ns = sum(hop.jitter_ns for hop in hops if isinstance(hop, Delay))
    lost = 1 - math.prod(1 - hop.share for hop in hops if isinstance(hop, Loss))
    # netem's jitter would reorder packets, which the model's does not, so only its mean is built.
    delay = f"delay {(delay_ns + jitter_ns // 2) // 1000}us" if delay_ns + jitter_ns > _HOST_DELAY_NS else ""
    return f"{delay} loss {100 * lost:.6f}%".strip() if lost else delay


def _mean_bps(queue: Queue) -> float:
    if not queue.changes or not queue.changes[-1][0]:
        return queue.changes[-1][1] if queue.changes else queue.rate_bps
    steps = zip(((0, queue.rate_bps), *queue.changes), queue.changes, strict=False)
    return sum(bps * (until_ns - at_ns) for (at_ns, bps), (until_ns, _) in steps) / queue.changes[-1][0]


def _framing(queue: Queue, extra_bytes: int) -> str:
    overhead_bytes = queue.overhead_bytes + extra_bytes + round(queue.packet_ns * queue.rate_bps / BPS_PER_BYTE_PER_NS)
    words = {f" overhead {overhead_bytes}": overhead_bytes, f" mpu {queue.min_bytes}": queue.min_bytes}
    return "".join(word for word, wanted in words.items() if wanted) + " linklayer atm" * queue.cells


def _frame_bytes(queue: Queue, extra_bytes: int) -> int:
    """Return a little more than a full frame costs on this line."""
    cost_ns = float(queue.sending_ns(FULL_FRAME_BYTES + extra_bytes))
    return math.ceil(1.05 * cost_ns * queue.rate_bps / BPS_PER_BYTE_PER_NS)


def _burst_bytes(queue: Queue, extra_bytes: int) -> int:
    least_bytes = _frame_bytes(queue, extra_bytes) + math.ceil(_TIMER_NS * queue.rate_bps / BPS_PER_BYTE_PER_NS)
    return max(queue.burst_bytes or 0, least_bytes)


def _class_burst_bytes(queue: Queue, extra_bytes: int) -> int:
    """Return a bucket for htb, which sends one packet on credit and so needs that much less."""
    return max(_burst_bytes(queue, extra_bytes) - FULL_FRAME_BYTES, _frame_bytes(queue, extra_bytes))


def _queue(queue: Queue, extra_bytes: int) -> Iterator[str]:
    rate_bps, burst_bytes = round(_mean_bps(queue)), _burst_bytes(queue, extra_bytes)
    if not queue.classes:
        peak = ""
        if queue.peak_bps and queue.peak_bps > rate_bps:
            peak = f" peakrate {queue.peak_bps:.0f}bit mtu {_frame_bytes(queue, extra_bytes)}"
        shaper = f"tbf rate {rate_bps}bit burst {burst_bytes}{peak}{_framing(queue, extra_bytes)} limit {burst_bytes}"
        yield _tc("qdisc", f"$place {shaper}")
        yield _tc("qdisc", f"parent 2:1 {_lane(queue)}")  # it replaces the queue to which tbf's own limit applies
        return
    burst_bytes = _class_burst_bytes(queue, extra_bytes)
    count, bucket = len(queue.classes) + 1, f"cburst {burst_bytes}{_framing(queue, extra_bytes)}"
    yield _tc("qdisc", f"$place htb default {count:x}")
    yield _tc("class", f"parent 2: classid 2:ffff htb rate {rate_bps}bit burst {burst_bytes} {bucket} quantum 60000")
    weights = queue.weights or (1.0,) * count
    for number, weight in enumerate(weights, 1):
        # A class has next to no rate of its own. It borrows all from the parent, by its priority and then its quantum.
        level = min(number, _HTB_LEVELS) - 1 if queue.scheduler == "priority" else 0
        share = f"prio {level} quantum {round(queue.quantum_bytes * weight / min(weights))}"
        yield _tc("class", f"parent 2:ffff classid 2:{number:x} htb rate 1kbit ceil {rate_bps}bit {bucket} {share}")
        yield _tc("qdisc", f"parent 2:{number:x} {_lane(queue)}")
    yield from _by_dscp(queue.classes)


def _side_by_side(hop: Parallel, extra_bytes: int) -> Iterator[str]:
    yield _tc("qdisc", f"$place htb default {len(hop.routes):x}")
    for number, route in enumerate(hop.routes, 1):
        queues = [each for each in every_hop(route) if isinstance(each, Queue)]
        queue = min(queues, key=lambda each: each.rate_bps, default=None) or Queue(capacity_bps(route))
        burst_bytes = _class_burst_bytes(queue, extra_bytes)
        rate = f"rate {_mean_bps(queue):.0f}bit burst {burst_bytes} cburst {burst_bytes}{_framing(queue, extra_bytes)}"
        yield _tc("class", f"parent 2: classid 2:{number:x} htb {rate} quantum {FULL_FRAME_BYTES}")
        yield _tc("qdisc", f"parent 2:{number:x} {_lane(queue)}")
        others = [each for each in route if each._plain() != queue]
        if _netem(others) or not all(isinstance(each, Delay) for each in others):
            yield _say(f"not built, on route {number}: {format_path(others)}")
    if hop.first:
        yield from _by_dscp(hop.first)
    else:
        keys = "src,dst,proto,proto-src,proto-dst"
        yield _tc("filter", f"parent 2: handle 1 flow hash keys {keys} divisor {len(hop.routes)} baseclass 2:1")


def _by_dscp(classes: Classes) -> Iterator[str]:
    for number, values in enumerate(classes, 1):
        for dscp in values:
            for priority, (protocol, field) in enumerate((("ip", "ip dsfield"), ("ipv6", "ip6 priority")), 1):
                match = f"u32 match {field} {dscp << 2:#x} 0xfc flowid 2:{number:x}"
                yield _tc("filter", f"parent 2: protocol {protocol} prio {priority} {match}")


def _lane(queue: Queue) -> str:
    """Return the qdisc that holds one class's packets, or all of them."""
    target_us, interval_us = (each // 1000 for each in aqm_times_ns(queue))
    packets = queue.buffer_packets or (math.ceil(queue.buffer_bytes / FULL_FRAME_BYTES) if queue.buffer_bytes else None)
    limit, ecn = f"limit {packets or _DEEP_PACKETS}", "ecn" if queue.ecn else "noecn"
    if queue.scheduler == "fair" and queue.dropper == "pie":
        return f"fq_pie {limit} quantum {queue.quantum_bytes} target {target_us}us tupdate {interval_us}us {ecn}"
    if queue.scheduler == "fair" or queue.dropper == "codel":
        name = f"fq_codel quantum {queue.quantum_bytes}" if queue.scheduler == "fair" else "codel"
        return f"{name} {limit} target {target_us or _NEVER_US}us interval {interval_us or _NEVER_US}us {ecn}"
    if queue.dropper == "pie":
        return f"pie {limit} target {target_us}us tupdate {interval_us}us {ecn}"
    if queue.dropper == "red":
        low_bytes, high_bytes = queue.red_thresholds_bytes
        limit_bytes = queue.buffer_bytes or (packets or _DEEP_PACKETS) * FULL_FRAME_BYTES
        settings = f"min {low_bytes:.0f} max {high_bytes:.0f} avpkt 1000 probability {queue.red_probability:g}"
        return f"red limit {limit_bytes} {settings} bandwidth {queue.rate_bps:.0f}bit" + " ecn" * queue.ecn
    return f"bfifo limit {queue.buffer_bytes}" if queue.buffer_bytes and not queue.buffer_packets else f"pfifo {limit}"


def _policer(policer: Policer, priority: int) -> Iterator[str]:
    if priority == 1:
        yield _comment("To undo the policer: tc qdisc del dev INTERFACE clsact")
        yield 'tc qdisc del dev "$dev" clsact 2>/dev/null || true'
        yield _tc("qdisc", "clsact")
    if policer.ecn:
        yield _say(f"not built, as tc's policer cannot mark: {format_path([policer])}")
        return
    bucket = f"rate {policer.rate_bps or 0:.0f}bit burst {policer.burst_bytes} mtu 64kb"
    if policer.packets_per_second:
        bucket = f"pkts_rate {policer.packets_per_second:.0f} pkts_burst {policer.burst_packets}"
    yield _tc("filter", f"egress prio {priority} matchall action police {bucket} conform-exceed drop/continue")
