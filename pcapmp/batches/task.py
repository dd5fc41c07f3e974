"""What a worker does with one pair."""

import dataclasses
import posixpath
from dataclasses import dataclass

import distributed

from pcapmp.api.arguments import AnalysisArguments
from pcapmp.api.result import tables_of
from pcapmp.batches.fingerprints import Fingerprinter
from pcapmp.batches.output import Claim
from pcapmp.batches.pairs import Pair
from pcapmp.batches.summary import Outcome
from pcapmp.errors import InputError
from pcapmp.io.remote import MissingError
from pcapmp.io.urls import is_url, without_secrets
from pcapmp.results import store
from pcapmp.results.tables import ResultTables
from pcapmp.runtime.memory import OUT_OF_MEMORY, is_out_of_memory


@dataclass(frozen=True)
class Job:
    """What all pairs of a batch share."""

    claim: Claim
    arguments: AnalysisArguments
    force: bool
    keep: bool


def analyze_pair(pair: Pair, job: Job) -> Outcome:
    """Store the pair's result, unless the stored one is of the same files, options and release.

    Raises nothing: a worker would write the failed task's arguments to its log, and they may hold signed URLs.
    """
    try:
        return _store_result(pair, job)
    except InputError as error:
        return Outcome.failure(str(error))
    except Exception as error:  # whatever one pair's key function or storage raises, the others go on
        cause = OUT_OF_MEMORY if is_out_of_memory(error) else f"{type(error).__name__}: {error}"
        return Outcome.failure(without_secrets(cause))


def _store_result(pair: Pair, job: Job) -> Outcome:
    fingerprinter = Fingerprinter(job.arguments)
    try:
        if not pair.listed:
            raise MissingError("it is no longer listed")
        fingerprint = fingerprinter.of(pair)
    except MissingError as error:
        return _without_captures(pair, job, fingerprinter, str(error))
    stored = _stored(pair, job) if fingerprint and not job.force else None
    if stored and stored.provenance.fingerprint == fingerprint:
        return Outcome.of("unchanged", stored)
    from pcapmp.api.analysis import analyze  # only now, so that a rerun with nothing new does not load the compiler

    tables = tables_of(analyze(*pair.captures, **job.arguments))
    tables = dataclasses.replace(tables, provenance=dataclasses.replace(tables.provenance, fingerprint=fingerprint))
    scratch = None
    if is_url(job.claim.output):
        # dask clears a worker's own folder after it, even after a kill, so nothing is left behind there.
        scratch = str(job.arguments.get("spill_dir") or distributed.get_worker().local_directory)
    job.claim.save(tables, pair.folder, scratch)
    return Outcome.of("analyzed", tables)


def _without_captures(pair: Pair, job: Job, fingerprinter: Fingerprinter, cause: str) -> Outcome:
    """Return the stored result if it may be kept, or else a failure that says why not."""
    if (stored := _stored(pair, job)) is None:
        return Outcome.failure(cause if pair.listed else f"{cause}, and its stored result is missing or damaged")
    if other := fingerprinter.other_options(stored.provenance.options):
        return Outcome.failure(f"{cause}, and its stored result was made with another {other[0]!r}, so it cannot stay")
    return Outcome.of("kept", stored) if job.keep else Outcome.failure(f"{cause}; --keep would keep its stored result")


def _stored(pair: Pair, job: Job) -> ResultTables | None:
    """Return the pair's stored result, or None if it is missing or damaged."""
    try:
        return store.load(posixpath.join(job.claim.output, pair.folder), check_packets=True)
    except InputError:
        return None
