"""The tables `path`, `queues` and `headroom` of hops in series, from the hops' own."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pcapmp.decisions.tandem.hop import Hop
from pcapmp.decisions.tandem.idle import free_room, idle_delay_ns, idle_room, is_idle
from pcapmp.decisions.tandem.rooms import Room, in_series, rows_beside, rows_like, worst_of
from pcapmp.model.hops import Delay
from pcapmp.model.notation import format_path
from pcapmp.results.path import DEFAULT_EPSILON, with_trust
from pcapmp.results.tables import Row

MODEL_TABLES = ("path", "queues", "headroom")
# A packet may be late at any hop, so the hops' shares add up. The tight hop gets the whole share of a row, and each
# other hop the next smaller one, which is a tenth or none.
_SMALLER_SHARE = {0.1: 0.01, 0.01: 0.001}
_NARROWER = (
    0.9  # an idle hop is named as the limit if it was shown to have less than this share of the tight one's room
)


class Tandem(NamedTuple):
    """The model of one direction."""

    tables: dict[str, pa.Table]  # MODEL_TABLES
    classifier: Hop  # the path's queues are named after this hop's
    idle: list[Hop]


def tandem(hops: Sequence[Hop], shift_ns: int = 0, stated_for_all: bool = False) -> Tandem | None:
    """Return the model of the hops in series, or None if none shows its link, or one has a limit and no model.

    `shift_ns` is the part of the path's delay that no hop's delays include, because their clocks hide it. With
    `stated_for_all`, a rate that the user stated is that of the path's slowest link, and not just of one hop's.
    """
    modelled = [hop for hop in hops if hop.modelled]
    if not modelled:
        return None
    tight = min(modelled, key=lambda hop: _fullest(list(hop.queues.values()))["free_rate_bps"])
    idle = [hop for hop in hops if not hop.modelled]
    if not all(is_idle(hop, _fullest(list(tight.queues.values()))) for hop in idle):
        return None
    classifier = max(modelled, key=lambda hop: (len(hop.queues), hop is tight))
    queues, headroom = [], [tight.table("headroom").slice(0, 0)]
    for label in classifier.queues:
        route = _Route(hops, classifier, label, shift_ns, stated_for_all)
        queues.append(route.queue_row())
        headroom += route.headroom()
    (path,) = tight.table("path").to_pylist()
    path |= {"scheduler": queues[0]["scheduler"], "hops": _notation(hops, shift_ns)}
    queue_schema = _with_text(tight.table("queues").schema, "tight_hop", "idle_hop")
    tables = {
        "path": pa.Table.from_pylist([path], _with_text(tight.table("path").schema, "hops")),
        "queues": pa.Table.from_pylist(queues, queue_schema),
        "headroom": pa.concat_tables(headroom).combine_chunks(),
    }
    return Tandem(tables, classifier, idle)


def without_a_model(hops: Sequence[Hop]) -> dict[str, pa.Table]:
    """Return the tables of hops that have no tandem. They hold no rows of `headroom`, and only what limits one flow."""
    rows = [(row, hop) for hop in hops for row in hop.queues.values() if row.get("flow_max_bps") is not None]
    if not rows:
        return {}
    # The hop that stands for the path is one with a limit, if there is any.
    row, hop = max(rows, key=lambda each: (each[0]["fit"] == 0, bool(each[0]["drop_policy"]), -each[0]["flow_max_bps"]))
    row = row | {"free_rate_bps": None, "flow_max_bps": min(each["flow_max_bps"] for each, _ in rows)}
    path = hop.table("path")
    return {
        "path": pa.Table.from_pylist([path.to_pylist()[0] | {"hops": None}], path.schema),
        "queues": pa.Table.from_pylist([row], hop.table("queues").schema),
        "headroom": hop.table("headroom").slice(0, 0),
    }


def queue_labels(aggregates: pa.Table, tandems: dict[str, Tandem]) -> pa.Table:
    """Return the aggregates with the column `path_queue` set for the directions that have a tandem."""
    count = len(aggregates)
    own = aggregates["path_queue"].to_pylist() if "path_queue" in aggregates.column_names else [None] * count
    labels = zip(aggregates["aggregate"].to_pylist(), aggregates["direction"].to_pylist(), strict=True)
    for number, (aggregate, direction) in enumerate(labels):
        if direction in tandems:
            own[number] = tandems[direction].classifier.rows.get(aggregate, [{}])[0].get("path_queue")
    column = pa.array(own, pa.string())
    if "path_queue" not in aggregates.column_names:
        return aggregates.append_column("path_queue", column)
    return aggregates.set_column(aggregates.schema.get_field_index("path_queue"), "path_queue", column)


class _Route:
    """The queues that one class of traffic meets at each hop."""

    def __init__(self, hops: Sequence[Hop], classifier: Hop, label: str, shift_ns: int, stated_for_all: bool) -> None:
        self._hops, self._label, self._shift_ns = hops, label, shift_ns
        self._stated_for_all = stated_for_all
        self._own = classifier.queues[label]
        # Where a hop has other classes than the classifier, the flow may be in any of them.
        self._met = {
            hop: [hop.queues[label]] if hop.queues.keys() == classifier.queues.keys() else list(hop.queues.values())
            for hop in hops
        }
        modelled = [hop for hop in hops if hop.modelled]
        self._shown = all(queue["free_rate_bps"] is not None for hop in modelled for queue in self._met[hop])
        if self._shown:
            self._tight = min(modelled, key=lambda hop: _fullest(self._met[hop])["free_rate_bps"])
            self._queue = _fullest(self._met[self._tight])
            self._headroom = {hop: hop.table("headroom") for hop in modelled}
            self._most_bps = pc.max(self._tight_rows()["rate_bps"]).as_py() or 0.0

    def queue_row(self) -> Row:
        """Return the tight hop's row of `queues`, with the delays and the loss of the whole path."""
        if not self._shown:
            return self._own | {"free_rate_bps": None}
        waits_ns = [max(row["wait_max_ns"] or 0 for row in self._met[hop]) for hop in self._headroom]
        beside_bps = rows_beside(self._headroom[self._tight], self._queue["queue"], None, DEFAULT_EPSILON)["rate_bps"]
        shown_bps = {hop.name: room.rate_bps.max() for hop, room in self._idle_rooms().items()}
        narrower = [name for name in shown_bps if shown_bps[name] < _NARROWER * (pc.max(beside_bps).as_py() or 0)]
        return self._queue | {
            "queue": self._label,
            "scheduler": self._own["scheduler"],
            "transit_ns": max(sum(map(self._transit_ns, self._hops)) + self._shift_ns, 0),
            "wait_max_ns": sum(waits_ns),
            "stray_loss": sum(map(self._stray_loss, self._hops)),
            "tight_hop": self._tight.name,
            "idle_hop": min(narrower, key=shown_bps.__getitem__, default=None),
        }

    def headroom(self) -> Iterator[pa.Table]:
        """Yield the rows for each set of traffic that is taken away, and each share of late packets."""
        if not self._shown:
            return
        hops, tight_rows, idle_rooms = self._hops, self._tight_rows(), self._idle_rooms()
        transits_ns = [self._transit_ns(hop) for hop in hops]
        lost_share = sum(map(self._stray_loss, hops))
        common = {"queue": self._label, "trusted": all(map(_is_trusted, hops))} | {
            name: max(pc.max(rows[name]).as_py() or 0 for rows in self._headroom.values())
            for name in ("packet_bytes", "packet_fixed_share")
        }
        for case in tight_rows.group_by(["without", "epsilon"], use_threads=False).aggregate([]).to_pylist():
            without, epsilon = case["without"], case["epsilon"]
            if lost_share > max(epsilon, DEFAULT_EPSILON):
                continue
            rooms = [
                room._replace(delay_ns=room.delay_ns + idle_delay_ns(hop, epsilon))
                if (room := idle_rooms.get(hop))
                else self._room(hop, without, epsilon if hop is self._tight else _SMALLER_SHARE.get(epsilon, 0))
                for hop in hops
            ]
            whole = in_series(rooms, transits_ns, hops.index(self._tight))
            whole = whole._replace(delay_ns=np.maximum(whole.delay_ns + self._shift_ns, 0))
            first = rows_beside(tight_rows, self._queue["queue"], without, epsilon).slice(0, 1).to_pylist()[0]
            yield rows_like(first | common, whole, sum(transits_ns) + self._shift_ns, tight_rows.schema)

    def _tight_rows(self) -> pa.Table:
        rows = self._headroom[self._tight]
        return rows.filter(pc.equal(rows["queue"], self._queue["queue"]))

    def _idle_rooms(self) -> dict[Hop, Room]:
        idle = [hop for hop in self._hops if not hop.modelled]
        if self._stated_for_all and self._queue["link_rate_stated"]:
            return dict.fromkeys(idle, free_room(self._most_bps))
        return {hop: idle_room(hop, self._tight, self._queue, self._most_bps) for hop in idle}

    def _room(self, hop: Hop, without: str | None, epsilon: float) -> Room:
        rows = (rows_beside(self._headroom[hop], queue["queue"], without, epsilon) for queue in self._met[hop])
        return worst_of([Room.of(each) for each in rows])[0]

    def _transit_ns(self, hop: Hop) -> int:
        return min(queue["transit_ns"] for queue in self._met[hop]) if hop.modelled else hop.transit_ns

    def _stray_loss(self, hop: Hop) -> float:
        return max((queue["stray_loss"] or 0.0 for queue in self._met[hop]), default=0.0)


def _fullest(queues: list[Row]) -> Row:
    return min((row for row in queues if row["free_rate_bps"] is not None), key=lambda row: row["free_rate_bps"])


def _is_trusted(hop: Hop) -> bool:
    """Return whether the hop's rows of `headroom` are trusted, or would be if it had any."""
    trial = pa.table({"direction": [hop.direction]})
    if hop.tables.provenance.command == "chain":  # its aggregates do not show the outages of its own hops
        return "trusted" in (rows := hop.table("headroom")).column_names and bool(pc.all(rows["trusted"]).as_py())
    return bool(with_trust(trial, hop.tables.aggregates, hop.tables.provenance.warnings)["trusted"][0].as_py())


def _notation(hops: Sequence[Hop], shift_ns: int) -> str | None:
    """Return the hops as `simulate --hop` takes them. An idle hop is only its delay, and so is what clocks hide."""
    parts = [
        hop.table("path").to_pylist()[0].get("hops") if hop.modelled else format_path([Delay(hop.transit_ns)])
        for hop in hops
    ]
    parts += [format_path([Delay(shift_ns)])] if shift_ns > 0 else []
    return " + ".join(parts) if all(parts) else None


def _with_text(schema: pa.Schema, *names: str) -> pa.Schema:
    return pa.schema([*schema, *((name, pa.string()) for name in names if name not in schema.names)])
