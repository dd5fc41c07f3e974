"""The public face of a result."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from pcapmp.errors import InputError, Notice
from pcapmp.estimation.estimates import KINDS
from pcapmp.io.files import StrPath
from pcapmp.io.urls import name_of
from pcapmp.minplus import Curve
from pcapmp.options import KeyFunction, Progress
from pcapmp.results import store
from pcapmp.results.schema import PACKETS, conform
from pcapmp.results.tables import ResultTables, plain
from pcapmp.units import Quantity

if TYPE_CHECKING:
    from pcapmp.decisions.admission.decision import Decision, Protect
    from pcapmp.decisions.limits import Maxima
    from pcapmp.decisions.service_levels import Check
    from pcapmp.decisions.validation import Validation


class Result:
    """The curves and figures of one measurement. Get one from `analyze`, `scan`, `chirp`, `chain` or `load`."""

    def __init__(self, tables: ResultTables) -> None:
        self._tables = tables

    @property
    def aggregates(self) -> pa.Table:
        """One row per aggregate, direction and window, as in aggregates.parquet."""
        return self._tables.aggregates

    @property
    def path(self) -> pa.Table | None:
        """One row per direction, as in path.parquet; None for a result without a model of the path."""
        return plain(self._tables.details["path"]) if "path" in self._tables.details else None

    @functools.cached_property
    def curves(self) -> pa.Table:
        """One row per segment, as in curves.parquet."""
        return plain(self._tables.curves)

    @functools.cached_property
    def packets(self) -> pa.Table | None:
        """One row per packet that entered, or None unless the analysis had `packets=True`."""
        if self._tables.packets is None:
            return None
        parts = (conform(pa.table(batch), PACKETS).select(PACKETS.names) for batch in self._tables.packets())
        return pa.concat_tables([PACKETS.empty_table(), *parts])

    @functools.cached_property
    def details(self) -> Mapping[str, pa.Table]:
        """The other tables, by the name of their file, such as `timeline` or `trains`."""
        return {name: plain(table) for name, table in self._tables.details.items()}

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """What to know before trusting the figures."""
        return self._tables.provenance.warnings

    @property
    def metadata(self) -> dict[str, Any]:
        """The `command`, `inputs`, `options`, `clock`, `skipped` packets, `warnings` and pcapmp's `version`."""
        return self._tables.provenance.to_json()

    def curve(
        self,
        kind: str = "guarantee",
        *,
        aggregate: str | None = None,
        direction: str = "forward",
        window_start_ns: int | None = None,
    ) -> Curve:
        """Return the `guarantee`, `estimate` or `envelope`; by default of the only aggregate."""
        if kind not in KINDS:
            raise InputError(f"there is no curve {kind!r}: wanted one of {', '.join(KINDS)}")
        rows = self._tables.select(aggregate, direction)
        if window_start_ns is not None:
            rows = [row for row in rows if row["window_start_ns"] == window_start_ns]
        if len(rows) != 1:
            raise InputError(f"window_start_ns is {window_start_ns}: wanted a value from that column of the aggregates")
        curve = self._tables.curve(rows[0], kind)
        if curve is None:
            raise InputError(f"aggregate {rows[0]['aggregate']!r} has no {kind} (its verdict is {rows[0]['verdict']})")
        return curve

    def admit(
        self,
        *,
        rate_bps: Quantity | None = None,
        burst_bytes: Quantity | None = None,
        delay_ns: Quantity,
        peak_bps: Quantity | None = None,
        packet_bytes: Quantity | None = None,
        count: int = 1,
        preset: str | None = None,
        aggregate: str | None = None,
        direction: str | None = None,
        alone: bool = False,
        base_delay_ns: Quantity | None = None,
        window_start_ns: int | None = None,
        epsilon: float | None = None,
        protect: "Protect" = None,
    ) -> "Decision":
        """Decide whether a token-bucket flow keeps its delay beside the measured traffic, or `alone` in its place.

        Nothing is reserved: a `Controller` counts admitted flows against the next.
        """
        from pcapmp.decisions.admission.decision import AdmissionOptions
        from pcapmp.decisions.admission.judge import judge_of
        from pcapmp.decisions.admission.request import parse_request
        from pcapmp.decisions.service import overhead_of

        request = parse_request(
            overhead_of(self._tables),
            rate_bps=rate_bps,
            burst_bytes=burst_bytes,
            delay_ns=delay_ns,
            peak_bps=peak_bps,
            packet_bytes=packet_bytes,
            count=count,
            preset=preset,
        )
        options = AdmissionOptions.parse(alone, base_delay_ns, window_start_ns, epsilon, protect)
        return judge_of(self._tables, aggregate, direction, options).decide(request)

    def admit_all(
        self,
        requests: StrPath | Iterable[Mapping[str, Any]] | Any,
        *,
        aggregate: str | None = None,
        direction: str | None = None,
        alone: bool = False,
        isolated: bool = False,
        base_delay_ns: Quantity | None = None,
        window_start_ns: int | None = None,
        epsilon: float | None = None,
        protect: "Protect" = None,
    ) -> "list[Decision]":
        """Decide flows in order: a CSV file, a DataFrame, or dictionaries. Those admitted count against the next."""
        from pcapmp.decisions.admission.decision import AdmissionOptions
        from pcapmp.decisions.admission.reservations import Defaults, admit_all

        options = AdmissionOptions.parse(alone, base_delay_ns, window_start_ns, epsilon, protect)
        return admit_all(self._tables, requests, Defaults(aggregate, direction), options, isolated)

    def predict(
        self,
        *,
        link_rate_bps: Quantity | None = None,
        buffer: Quantity | None = None,
        queue: str | None = None,
        grow: float = 1.0,
        without: str | Sequence[str] = (),
        hop: int | None = None,
        direction: str = "forward",
    ) -> "Result":
        """Return the result that the measured traffic would give after a change to the path, or to the traffic.

        `buffer` is in bytes, or in packets as in "128p". `queue` is fifo, codel, fq_codel or priority:DSCP[,DSCP].
        """
        from pcapmp.api.prediction import predict_tables
        from pcapmp.prediction.changes import Change

        change = Change.parse(link_rate_bps, buffer, queue, grow, without, hop, direction)
        return Result(predict_tables(self._tables, change))

    def check(
        self,
        maxima: "Maxima" = (),
        *,
        limits: StrPath | None = None,
        aggregate: str | Iterable[str] | None = None,
        direction: str | None = None,
    ) -> "Check":
        """Return whether every chosen row keeps every limit, such as `{"delay_p99": "20ms", "loss": "0.1%"}`.

        `limits` is a CSV file of more.
        """
        from pcapmp.decisions.limits import read_limits
        from pcapmp.decisions.service_levels import check_tables

        return check_tables(self._tables, read_limits(maxima, limits), aggregate, direction)

    def validate(
        self,
        ingress: StrPath,
        egress: StrPath | None = None,
        *,
        keys: Mapping[str, KeyFunction] | None = None,
        progress: Progress | None = None,
    ) -> "Validation":
        """Return whether the decisions made from this result would have held on other captures."""
        from pcapmp.decisions.validation import validate  # loads the compiler, which a decision must not wait for

        return validate(self._tables, ingress, egress, keys=keys, progress=progress)

    def save(self, folder: StrPath) -> None:
        """Write the Parquet files, whole or not at all. Replaces an earlier result, and nothing else."""
        store.save(self._tables, folder)

    def export(self, path: StrPath, format: str | None = None, *, table: str | None = None) -> None:
        """Write `csv`, `json`, `saihu`, `nancy` or `tc`; by default what the suffix says. CSV holds one `table`."""
        from pcapmp.export.formats import export

        export(self._tables, path, format, table)

    def report(
        self,
        path: StrPath,
        *,
        aggregate: str | None = None,
        maxima: "Maxima" = (),
        limits: StrPath | None = None,
        same_path: str | None = None,
    ) -> None:
        """Write an .html page, or a .png or .svg chart. Needs the extra `report`.

        `maxima` and `limits` are as for `check`. `same_path` chooses one path of an archive.
        """
        from pcapmp.decisions.limits import read_limits
        from pcapmp.report.write import write_report

        agreed = read_limits(maxima, limits) if maxima or limits is not None else ()
        write_report(self._tables, path, aggregate=aggregate, limits=agreed, same_path=same_path)

    def __repr__(self) -> str:
        provenance = self._tables.provenance
        return f"<Result of {provenance.command}: {len(self.aggregates)} rows, {len(provenance.warnings)} warnings>"

    def _repr_html_(self) -> str:
        from pcapmp.report.notebook import result_html

        return result_html(self._tables)


def tables_of(result: Result) -> ResultTables:
    """Return the tables, for the package's own use. Their layout in memory is no promise to users."""
    return result._tables


def load(folder: StrPath, *, path: str | None = None) -> Result:
    """Open a result that this or any earlier release stored, or one `path` of an archive, pooled over its pairs."""
    from pcapmp.results.archive import load_path

    tables = store.load(folder) if path is None else load_path(folder, path)
    return Result(dataclasses.replace(tables, location=name_of(folder)))


def chain(*hops: Result | StrPath) -> Result:
    """Return the path through several measured hops, in order, with their curves and their models joined."""
    from pcapmp.decisions.chaining import chain_tables

    tables = [tables_of(hop) if isinstance(hop, Result) else store.load(hop) for hop in hops]
    names = [f"hop {number}" if isinstance(hop, Result) else name_of(hop) for number, hop in enumerate(hops, 1)]
    return Result(chain_tables(tables, names))
