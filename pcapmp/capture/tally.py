"""What one pass over a capture found besides packets, and the warnings that follow from it."""

from collections import Counter
from dataclasses import dataclass, field

from pcapmp.capture.frames import NO_DATA, REASONS, TUNNEL_FRAGMENT, UNKNOWN_LINK
from pcapmp.errors import Notice

# Reasons for skipping a record that need no warning, because no network packet goes missing with such a record.
_HARMLESS = (REASONS[NO_DATA], REASONS[TUNNEL_FRAGMENT])


@dataclass
class Tally:
    """The findings of one pass.

    The counts and the span of time cover every record, skipped or not. The span uses each record's own timestamp, even
    where a device's stamp replaces that as the packet's time.
    """

    records: int = 0
    other_frames: int = 0  # as in `Container`, of the files that have been read to their end
    ip_packets: int = 0
    first_ns: int | None = None
    last_ns: int | None = None
    dropped: int = 0  # by the capturing host, as far as the file says
    cut_tunnels: int = 0  # packets that stand as their outer packet, because the inner headers were cut
    skipped: Counter[str] = field(default_factory=Counter)
    unknown_links: set[int] = field(default_factory=set)
    truncations: list[str] = field(default_factory=list)
    overlaps: list[str] = field(default_factory=list)
    holes: list[str] = field(default_factory=list)

    def cover(self, *times_ns: int) -> None:
        """Widens the span of time."""
        for time_ns in times_ns:
            self.first_ns = time_ns if self.first_ns is None else min(self.first_ns, time_ns)
            self.last_ns = time_ns if self.last_ns is None else max(self.last_ns, time_ns)

    def warnings(self, name: str) -> list[Notice]:
        """Return a warning for each kind of finding. `name` is the capture's."""
        found = []
        if self.truncations:
            found.append(Notice("truncated", f"{_first_of(self.truncations)}. The packets before that are used."))
        if self.overlaps:
            advice = "A set should hold the consecutive files of one capture point"
            found.append(Notice("overlap", f"{_first_of(self.overlaps)}. {advice}."))
        if self.holes:
            effect = "If a file is missing there, its packets show as lost or unexpected"
            found.append(Notice("gap", f"{name}: {_first_of(self.holes)}. {effect}."))
        if self.dropped:
            effect = "They may show as lost or unexpected, though the network carried them"
            found.append(Notice("dropped", f"{name}: the capture itself dropped {_packets(self.dropped)}. {effect}."))
        if self.cut_tunnels:
            found.append(
                Notice(
                    "snap_length",
                    f"{name}: the snap length cut {_packets(self.cut_tunnels)} within a tunnel's headers, so the "
                    "outer packet is used. Capture 256 bytes of each packet, or pass --outer.",
                )
            )
        if reasons := {reason: count for reason, count in self.skipped.items() if reason not in _HARMLESS}:
            links = " " + ", ".join(map(str, sorted(self.unknown_links)[:5]))
            listed = "; ".join(
                f"{reason}{links if reason == REASONS[UNKNOWN_LINK] else ''}: {count:,}"
                for reason, count in reasons.items()
            )
            found.append(Notice("skipped", f"{name}: skipped {_packets(sum(reasons.values()))} ({listed})."))
        return found


def _packets(count: int) -> str:
    return f"{count:,} packet{'' if count == 1 else 's'}"


def _first_of(findings: list[str]) -> str:
    return findings[0] + (f" (and likewise {len(findings) - 1:,} more)" if len(findings) > 1 else "")
