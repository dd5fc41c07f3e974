"""A result as an output-port network, the JSON input of the Saihu TSN analysis tool.

Saihu takes a service curve as the maximum of rate-latency lines, and an arrival curve as the minimum of token buckets.
It sorts the lines by latency and the buckets by burst, and its method xTFA then reads only the first of each. Those
would be the slowest line and the steepest bucket, which overloads it. So both curves start at the pair that gives the
least delay. What comes before is left out, which is safe: it means less service and more traffic.
"""

import logging
from typing import Any, NamedTuple

import numpy as np

from pcapmp.decisions.service import Service, service_of
from pcapmp.errors import InputError
from pcapmp.minplus import Curve, convex_hull, minimum, token_bucket
from pcapmp.minplus.pieces import Floats
from pcapmp.results.tables import ResultTables
from pcapmp.units import BPS_PER_BYTE_PER_NS

_NS_PER_US, _BPS_PER_MBPS = 1e3, 1e6
# Saihu takes a server's output to be shaped by its capacity. Captures do not show the line rate, and only a figure
# that is too high leaves the bounds safe.
_CAPACITY_BPS = 10e12
_MOST_LOAD = 0.999  # of a server's rate. Below 1, so that the rounding in Saihu's change of units cannot overload it


class _Lines(NamedTuple):
    """Rate-latency curves, by rising latency and rate."""

    latency_ns: Floats
    rate_bps: Floats


def network(tables: ResultTables) -> dict[str, Any]:
    """Return, for each aggregate and direction, a server with its guarantee and a flow with its envelope."""
    services = [service_of(tables, *labels) for labels in tables.labels()]
    usable = [service for service in services if service.promises and service.guarantee().rate_bps[-1] > 0]
    if not usable:
        raise InputError("no aggregate of this result has a guarantee to export")
    flows, servers, overloaded = [], [], []
    for service in usable:
        lines, envelope = _rate_latency_curves(service.guarantee()), service.envelope()
        if envelope.rate_bps[-1] > lines.rate_bps[-1]:
            # An envelope goes on at its mean rate for ever, and then no delay is bounded. The measured traffic did end.
            envelope = minimum(envelope, token_bucket(0, service.carried_bytes))
            overloaded.append("{aggregate} ({direction})".format_map(service.rows[0]))
        first, rate_bps = _best_start(lines, envelope)
        servers.append(_server(service, _Lines(lines.latency_ns[first:], lines.rate_bps[first:])))
        flows.append(_flow(service, envelope, rate_bps))
    _warn(usable, len(services) - len(usable), overloaded)
    return {
        "network": {
            "name": "pcapmp",
            "multiplexing": "FIFO",
            "packetizer": False,  # a guarantee already counts a packet when its last bit is out
            "analysis_option": [],
            "time_unit": "us",
            "data_unit": "B",
            "rate_unit": "Mbps",
        },
        "flows": flows,
        "servers": servers,
    }


def _server_name(service: Service) -> str:
    return "{aggregate}-{direction}".format_map(service.rows[0])


def _server(service: Service, lines: _Lines) -> dict[str, Any]:
    latencies, rates = (lines.latency_ns / _NS_PER_US).tolist(), (lines.rate_bps / _BPS_PER_MBPS).tolist()
    return {
        "name": _server_name(service),
        "service_curve": {"latencies": latencies, "rates": rates},
        "capacity": _CAPACITY_BPS / _BPS_PER_MBPS,
    }


def _flow(service: Service, envelope: Curve, first_bps: float) -> dict[str, Any]:
    """Describe the traffic by the bucket of this rate, and by one for each slower segment of its concave envelope."""
    rates_bps = [first_bps, *(rate_bps for rate_bps in envelope.rate_bps.tolist() if 0 < rate_bps < first_bps)]
    return {
        "name": f"{_server_name(service)}-traffic",
        "path": [_server_name(service)],
        "arrival_curve": {
            "bursts": [_burst_bytes(envelope, rate_bps) for rate_bps in rates_bps],
            "rates": [rate_bps / _BPS_PER_MBPS for rate_bps in rates_bps],
        },
        "max_packet_length": service.largest_bytes or service.packet_bytes,
    }


def _best_start(lines: _Lines, envelope: Curve) -> tuple[int, float]:
    """Return the line and the bucket's rate that bound the delay best. The last line must be fast enough."""
    choices = []
    for line, (latency_ns, served_bps) in enumerate(zip(lines.latency_ns, lines.rate_bps, strict=True)):
        rate_bps = float(np.clip(_MOST_LOAD * served_bps, envelope.rate_bps[-1], envelope.rate_bps[0]))
        if rate_bps <= served_bps:
            delay_ns = latency_ns + _burst_bytes(envelope, rate_bps) * BPS_PER_BYTE_PER_NS / served_bps
            choices.append((delay_ns, line, rate_bps))
    return min(choices)[1:]


def _burst_bytes(envelope: Curve, rate_bps: float) -> float:
    """Return the smallest burst with which a bucket of this rate covers the envelope. Saihu misreads a burst of 0."""
    return float(np.ceil(np.max(envelope.bytes - rate_bps * envelope.t_ns / BPS_PER_BYTE_PER_NS, initial=1)))


def _rate_latency_curves(guarantee: Curve) -> _Lines:
    """Return a line for each rising segment of the guarantee's convex hull."""
    hull = convex_hull(guarantee)
    rising = hull.rate_bps > 0
    latencies_ns = hull.t_ns[rising] - hull.bytes[rising] * BPS_PER_BYTE_PER_NS / hull.rate_bps[rising]
    # Saihu drops the last segment of a curve whose first latency is exactly 0.
    return _Lines(np.maximum(np.ceil(latencies_ns), 1), hull.rate_bps[rising])


def _warn(usable: list[Service], left_out: int, overloaded: list[str]) -> None:
    """Say what the result knows and Saihu's format has no place for."""
    log = logging.getLogger("pcapmp")
    if overloaded:
        log.warning(
            "warning: the traffic of %s was faster on average than its guarantee, so its flow covers only as many "
            "bytes as were measured, and its bounds do not hold for traffic that goes on",
            overloaded[0] + f" and {len(overloaded) - 1:,} more" * (len(overloaded) > 1),
        )
    if left_out:
        log.warning("warning: left out %d aggregates that have no guarantee", left_out)
    if any(service.relative for service in usable):
        log.warning("warning: the latencies are relative: add the path's smallest one-way delay to each")
    if usable[0].epsilon:
        log.warning("warning: the service curves hold for all but a share %g of the packets", usable[0].epsilon)
    if any(window.row["buffer_bytes"] is not None for service in usable for window in service.windows):
        log.warning("warning: the path dropped packets from a full buffer, and Saihu takes buffers to be endless")
