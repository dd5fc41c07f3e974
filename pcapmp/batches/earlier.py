"""What the last run left in the output, so that this one works only on what is new.

The *index* is a small file beside the summary. It lists every pair that has ever had a result here, with its
fingerprint and the state of its result's files. Unlike the summary it is never withdrawn, so `--keep` still knows a
pair after a run that was killed, or that was made without `--keep`.
"""

import contextlib
import dataclasses
import json
import posixpath
from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa

from pcapmp.batches.fingerprints import Fingerprinter, state_of_result
from pcapmp.batches.pairs import Pair
from pcapmp.batches.summary import GATHERED_DETAILS, Outcome, manifest_columns, positions
from pcapmp.errors import InputError, Notice
from pcapmp.io.files import atomic_file
from pcapmp.io.remote import MissingError, resolve, storage_errors
from pcapmp.io.urls import is_url, local_path, name_of
from pcapmp.results import store
from pcapmp.results.tables import ResultTables

_INDEX = ".pcapmp-index.json"
_NAMED_PAIRS = 3
_REQUESTS_AT_ONCE = 32  # each look at object storage waits tens of milliseconds, and does nothing meanwhile


@dataclasses.dataclass(frozen=True)
class _Entry:
    """One pair of the index."""

    ingress: str  # as it may be shown, so without a URL's signature
    egress: str | None
    further: dict[str, str]
    fingerprint: str | None
    state: str | None  # of its result's files


class Earlier:
    """The index and the summary of the last run. Either may be missing or damaged, and then nothing is reused."""

    def __init__(self, output: str, fingerprinter: Fingerprinter) -> None:
        self._output, self._fingerprinter = output, fingerprinter
        self._index: dict[str, _Entry] = {}
        self._summary: ResultTables | None = None
        self._status: dict[str, str] = {}  # of each pair that has rows in the summary
        file_system, path = resolve(output)
        with storage_errors(output, "read it"), contextlib.suppress(FileNotFoundError, ValueError, TypeError):
            stored = dict(json.loads(file_system.cat_file(posixpath.join(path, _INDEX))))
            self._index = {name: _Entry(**entry) for name, entry in stored.items()}
        with contextlib.suppress(InputError):
            self._summary = store.load(output)
            columns = manifest_columns(self._summary)
            for row in self._summary.details["pairs"].to_pylist():
                if row["result"]:
                    self._status[row["name"]] = row["status"]
                    if row["name"] not in self._index:  # a release that kept no index left only the summary
                        further = {name.removeprefix("manifest_"): row[name] or "" for name in columns}
                        self._index[row["name"]] = _Entry(row["ingress"], row["egress"], further, None, None)

    def unlisted(self, pairs: Sequence[Pair]) -> list[Pair]:
        """Return the pairs that have a result here, and are not among those that are listed now."""
        listed = {pair.name for pair in pairs}
        unlisted = [
            Pair(name, entry.ingress, entry.egress, further=entry.further, listed=False)
            for name, entry in self._index.items()
            if name not in listed
        ]
        return [pair for pair in unlisted if state_of_result(self._output, pair)]

    def dropped(self, pairs: Sequence[Pair]) -> tuple[Notice, ...]:
        """Return a warning if the last summary had pairs that are no longer listed."""
        names = sorted(self._status.keys() - {pair.name for pair in pairs})
        if not names:
            return ()
        more = f" and {len(names) - _NAMED_PAIRS:,} more" if len(names) > _NAMED_PAIRS else ""
        said = f"no longer listed, and so left out of the summary: {', '.join(names[:_NAMED_PAIRS])}{more}"
        return (Notice("pairs_dropped", f"{said}; run again with --keep to have them back"),)

    def reusable(self, pairs: Sequence[Pair], keep: bool) -> dict[str, Outcome]:
        """Return, by name, the outcomes of the pairs whose rows in the last summary still hold. They have no tables."""
        if self._summary is None or self._fingerprinter.other_options(self._summary.provenance.options):
            return {}
        known = [pair for pair in pairs if pair.name in self._status and not pair.fault]
        if any(is_url(location) for pair in known for location in (self._output, pair.ingress)):
            with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
                statuses = list(pool.map(lambda pair: self._status_now(pair, keep), known))
        else:
            statuses = [self._status_now(pair, keep) for pair in known]
        warnings: dict[str, tuple[Notice, ...]] = {}
        for row in self._summary.details["warnings"].select(["name", "code", "message"]).to_pylist():
            warnings[row["name"]] = (*warnings.get(row["name"], ()), Notice(row["code"], row["message"]))
        return {
            pair.name: Outcome(
                status, warnings=warnings.get(pair.name, ()), fingerprint=self._index[pair.name].fingerprint
            )
            for pair, status in zip(known, statuses, strict=True)
            if status
        }

    def rows_of(self, names: Collection[str]) -> dict[str, pa.Table]:
        """Return these pairs' rows of the last summary, by table, without the manifest's columns."""
        if self._summary is None or not names:
            return {}
        summary, wanted = self._summary, pa.array(list(names), pa.string())
        tables = {name: summary.details[name] for name in GATHERED_DETAILS if name in summary.details}
        tables = {"aggregates": summary.aggregates} | tables
        tables = {name: table.drop_columns(manifest_columns(summary)) for name, table in tables.items()}
        rows = {}
        for name, table in (tables | {"curves": summary.curves}).items():
            own = positions(table["name"], wanted) >= 0
            rows[name] = table if own.all() else table.filter(own)
        return rows

    def record(self, pairs: Sequence[Pair], outcomes: Sequence[Outcome]) -> None:
        """Write the index, with the pairs of this run."""
        for pair, outcome in zip(pairs, outcomes, strict=True):
            if outcome.status != "failed":
                state = state_of_result(self._output, pair) if outcome.tables else self._index[pair.name].state
                ingress, egress = name_of(pair.ingress), pair.egress and name_of(pair.egress)
                self._index[pair.name] = _Entry(ingress, egress, pair.further, outcome.fingerprint, state)
        content = json.dumps({name: vars(entry) for name, entry in self._index.items()}).encode()
        location = posixpath.join(self._output, _INDEX)
        if (file := local_path(location)) is None:
            file_system, path = resolve(location)
            with storage_errors(location, "write there"):
                file_system.pipe_file(path, content)
        else:
            with atomic_file(file) as staged:
                staged.write_bytes(content)

    def _status_now(self, pair: Pair, keep: bool) -> str | None:
        """Return `unchanged` or `kept`, or None if a worker must look at the pair."""
        entry = self._index[pair.name]
        if entry.state is None or state_of_result(self._output, pair) != entry.state:
            return None
        if not pair.listed:
            return "kept"
        try:
            return "unchanged" if entry.fingerprint and self._fingerprinter.of(pair) == entry.fingerprint else None
        except MissingError:  # workers may see files that the client does not, so one of them must have agreed
            return "kept" if keep and self._status[pair.name] == "kept" else None
        except InputError:
            return None
