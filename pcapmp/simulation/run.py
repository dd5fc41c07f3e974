"""Sending sources through a path, and what comes of it."""

import functools
import json
import math
import numbers
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from pcapmp.errors import InputError
from pcapmp.io.files import StrPath, atomic_folder
from pcapmp.minplus import Curve, convolve
from pcapmp.model.engine import LOST, after_each_hop
from pcapmp.model.hops import Delay, Element
from pcapmp.model.network import INITIAL_WINDOW, TRANSFER, run_with_transfers
from pcapmp.model.sources import Tcp
from pcapmp.model.state import ENDLESS, Records
from pcapmp.model.traffic import LONGEST_NS, Floats, Integers, Seed, Source, Traffic, bounded, merge, whole_ns
from pcapmp.simulation.frames import FIRST_PORT, NOT_TCP, TCP_HEADERS_BYTES, Datagrams, Headers, Marks, write_pcap
from pcapmp.simulation.truth import Truth, truth_of
from pcapmp.units import Quantity, parse_duration

_ABSENT = -1
_MOST_SOURCES = 10_000  # each takes one UDP port, from 9000 up
_MOST_ELEMENTS = 60  # each lowers the packets' TTL, which starts at 64
_TRUTH_FILE, _WRITER = "truth.json", "pcapmp simulate"


class _Hop(NamedTuple):
    element: Element
    truth: Truth
    departure_ns: Integers  # `_ABSENT` for a packet lost here or earlier


class _Traffic(NamedTuple):
    size: Integers
    flow: Integers  # the index of each packet's source
    sources: tuple[Source, ...]
    settings: dict[str, Any]


class Simulation:
    """The packets' times along a path, and the path's true curves. Get one from `simulate`."""

    def __init__(self, traffic: _Traffic, arrival_ns: Integers, hops: Sequence[_Hop]) -> None:
        self._traffic, self._arrival_ns, self._hops = traffic, arrival_ns, hops

    @functools.cached_property
    def table(self) -> pa.Table:
        """`arrival_ns`, `departure_ns` (null if lost), `size` and `dst_port`, ready for `pcapmp.analyze_table`."""
        entered = self._arrival_ns != _ABSENT
        departure_ns = self._hops[-1].departure_ns[entered]
        return pa.table(
            {
                "arrival_ns": self._arrival_ns[entered],
                "departure_ns": pa.array(departure_ns, mask=departure_ns == _ABSENT),
                "size": self._traffic.size[entered],
                "dst_port": FIRST_PORT + self._traffic.flow[entered],
            }
        )

    @functools.cached_property
    def service_curve(self) -> Curve:
        """The true curve for whole packets: if `is_bound`, none leaves later than it allows, rounding apart."""
        return convolve(*(hop.truth.service_curve for hop in self._hops))

    @functools.cached_property
    def fluid_curve(self) -> Curve:
        """The paper's curve, without the time that packets take. On a linear path no estimate is above it."""
        return convolve(*(hop.truth.fluid_curve for hop in self._hops))

    @property
    def is_bound(self) -> bool:
        """False where packets may be later than the curves allow.

        That is where they rest on the mean of random cross traffic, and where a packet was lost after it had passed
        a queue: there it took service from the others, unseen, just as cross traffic does. It is also where a
        packet was overtaken, since the curves are those of all the traffic together.
        """
        first_queue = next((hop for hop in self._hops if not isinstance(hop.element, Delay)), self._hops[-1])
        last_ns = self._hops[-1].departure_ns
        lost_later = np.any((first_queue.departure_ns != _ABSENT) & (last_ns == _ABSENT))
        reordered = np.any(np.diff(last_ns[last_ns != _ABSENT]) < 0)
        return all(hop.truth.is_bound for hop in self._hops) and not lost_later and not reordered

    def between(self, first: int, last: int) -> "Simulation":
        """Return the same run, seen after `first` and after `last` elements. `between(0, 1)` is the first hop."""
        if not 0 <= first < last <= len(self._hops):
            raise InputError(f"there are no points {first} and {last}: wanted two in order, 0 to {len(self._hops)}")
        arrival_ns = self._hops[first - 1].departure_ns if first else self._arrival_ns
        return Simulation(self._traffic, arrival_ns, self._hops[first:last])

    def write(self, folder: StrPath, *, every_point: bool = False) -> tuple[Path, Path]:
        """Write ingress.pcap, egress.pcap and truth.json, and return the first two.

        `every_point` adds pointN.pcap, taken after N elements. Replaces an earlier simulation, and nothing else.
        """
        _check_destination(Path(folder))
        inner = {f"point{point}.pcap": point for point in range(1, len(self._hops)) if every_point}
        points = {"ingress.pcap": 0, **inner, "egress.pcap": len(self._hops)}
        with atomic_folder(folder) as written:
            for name, point in points.items():
                datagrams, marks = self._seen_at(point)
                write_pcap(written / name, datagrams, Headers(ttl=Headers.ttl - point), marks=marks)
            truth = {"written_by": _WRITER, "captures": list(points), **self._truth()}
            (written / _TRUTH_FILE).write_text(json.dumps(truth, indent=1) + "\n", encoding="utf-8")
        return Path(folder, "ingress.pcap"), Path(folder, "egress.pcap")

    def _seen_at(self, point: int) -> tuple[Datagrams, Marks]:
        time_ns = self._hops[point - 1].departure_ns if point else self._arrival_ns
        seen = np.flatnonzero(time_ns != _ABSENT)
        seen = seen[np.argsort(time_ns[seen], kind="stable")]
        size, flow, sources, _ = self._traffic
        dscp = np.array([source.dscp for source in sources])[flow[seen]]
        datagrams = Datagrams(time_ns[seen], size[seen], seen, FIRST_PORT + flow[seen])
        return datagrams, Marks(dscp, self._sequence[seen])

    @functools.cached_property
    def _sequence(self) -> Integers:
        """Each TCP segment's sequence number, or `NOT_TCP`. What is sent again gets new numbers."""
        size, flow, sources, _ = self._traffic
        sequence = np.full(len(size), NOT_TCP)
        for own in (flow == index for index, source in enumerate(sources) if isinstance(source, Tcp)):
            payload_bytes = size[own] - TCP_HEADERS_BYTES
            sequence[own] = np.cumsum(payload_bytes) - payload_bytes
        return sequence

    def _truth(self) -> dict[str, Any]:
        lost = self.table["departure_ns"].null_count
        return self._traffic.settings | {
            "path": [hop.element._describe() for hop in self._hops],
            "packets": len(self.table) - lost,
            "lost": lost,
            "is_bound": self.is_bound,
            "service_curve": _segments(self.service_curve),
            "fluid_curve": _segments(self.fluid_curve),
        }

    def __repr__(self) -> str:
        path = ", ".join(type(hop.element).__name__ for hop in self._hops)
        return f"<Simulation of {len(self.table)} packets through {path}>"


def simulate(
    source: Source | Sequence[Source],
    path: Element | Sequence[Element],
    *,
    duration_ns: Quantity = 10**10,
    seed: int = 0,
) -> Simulation:
    """Send one source, or several to ports 9000, 9001 and so on, through elements in series.

    Sources without an end of their own stop after `duration_ns`. The same arguments give the same packets.
    """
    sources, elements = _listed(source, Source, _MOST_SOURCES), _listed(path, Element, _MOST_ELEMENTS)
    duration_ns = parse_duration(duration_ns)
    if not 0 < duration_ns <= LONGEST_NS:
        raise InputError(f"the duration is {duration_ns / 1e9:g} s: wanted above 0, up to {LONGEST_NS // 10**9:,} s")
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"the seed is {seed!r}: wanted a whole number from 0")
    # Each source and element draws on its own, so that adding one leaves the others' numbers as they were.
    of_sources, of_elements = Seed(int(seed)).child(0), Seed(int(seed)).child(1)
    traffic = _emit(sources, duration_ns, of_sources.random())
    times_ns: Iterable[Floats] = after_each_hop(elements, traffic, of_elements)
    if len(transfers := _transfers(sources, duration_ns)):
        traffic, passed_ns = run_with_transfers(elements, traffic, transfers, of_elements, every_hop=True)
        times_ns = passed_ns.T
    if not len(traffic.size):
        raise InputError(f"no packet was sent in {duration_ns / 1e9:g} s: raise the duration or the rate")
    hops: list[_Hop] = []
    for element, leaves_ns in zip(elements, times_ns, strict=True):
        entered = traffic.size[hops[-1].departure_ns != _ABSENT] if hops else traffic.size
        hops.append(
            _Hop(element, truth_of(element, entered), whole_ns(np.where(leaves_ns == LOST, _ABSENT, leaves_ns)))
        )
    settings = {"seed": int(seed), "duration_ns": duration_ns, "sources": [each._describe() for each in sources]}
    return Simulation(_Traffic(traffic.size, traffic.flow, tuple(sources), settings), traffic.arrival_ns, hops)


def _listed(given: Any, kind: type, most: int) -> list[Any]:
    listed = list(given) if isinstance(given, Sequence) else [given]
    if not 0 < len(listed) <= most or not all(isinstance(each, kind) for each in listed):
        raise InputError(f"wanted 1 to {most:,} {kind.__name__.lower()}s from pcapmp.simulation, not {given!r:.200}")
    return listed


def _emit(sources: Sequence[Source], duration_ns: int, random: np.random.Generator) -> Traffic:
    """Return the packets of all sources but TCP. Each source is one flow."""
    streams, count = [], 0
    for source, own in zip(sources, random.spawn(len(sources)), strict=True):
        streams.append(source._packets(duration_ns, own))
        count = bounded(count + len(streams[-1].size))
    packets, flow = merge(streams)
    return Traffic(*packets, flow, np.array([source.dscp for source in sources])[flow])


def _transfers(sources: Sequence[Source], duration_ns: int) -> Records:
    flows = [(flow, source) for flow, source in enumerate(sources) if isinstance(source, Tcp)]
    transfers = np.zeros(len(flows), TRANSFER)
    transfers["stop_ns"], transfers["first_window"], transfers["peak_bps"] = duration_ns, INITIAL_WINDOW, np.inf
    for row, (flow, tcp) in zip(transfers, flows, strict=True):
        row["start_ns"], row["bytes"], row["return_ns"] = tcp.start_ns, tcp.total_bytes or ENDLESS, tcp.return_ns
        row["flow"], row["dscp"], row["segment_bytes"] = flow, tcp.dscp, tcp.size_bytes
        row["most_window"] = tcp.window_bytes // tcp.size_bytes
    return transfers


def _segments(curve: Curve) -> list[dict[str, float | None]]:
    """Return rows as in curves.parquet. JSON has no infinity, so the bytes of a pure delay are null."""
    rows = zip(curve.t_ns.tolist(), curve.bytes.tolist(), curve.rate_bps.tolist(), strict=True)
    return [{"t_ns": t, "bytes": start if math.isfinite(start) else None, "rate_bps": rate} for t, start, rate in rows]


def _check_destination(folder: Path) -> None:
    if not folder.exists():
        return
    if not folder.is_dir():
        raise InputError(f"{folder}: is a file; name a folder for the captures")
    others = sorted({entry.name for entry in folder.iterdir()} - _files_written_earlier(folder))
    if others:
        raise InputError(f"{folder}: holds {others[0]}, which no simulation wrote; name a new or empty folder")
    if folder.samefile(Path.cwd()):
        raise InputError(f"{folder}: is the current folder, which would be replaced; name a folder inside it")


def _files_written_earlier(folder: Path) -> set[str]:
    try:
        truth = json.loads((folder / _TRUTH_FILE).read_bytes())
        return {_TRUTH_FILE, *truth["captures"]} if truth["written_by"] == _WRITER else set()
    except (OSError, ValueError, LookupError, TypeError):
        return set()
