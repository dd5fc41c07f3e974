"""A batch, from its list of pairs to its summary."""

import contextlib
import os
from collections.abc import Sequence
from typing import Unpack

from pcapmp.api.arguments import AnalysisArguments, recorded_options, stage_options
from pcapmp.api.result import Result
from pcapmp.batches.earlier import Earlier
from pcapmp.batches.fingerprints import Fingerprinter
from pcapmp.batches.output import check_output, locked, publish, unfinished
from pcapmp.batches.pairs import absolute, find_pairs, read_manifest
from pcapmp.batches.pooling.archive import path_column, with_paths
from pcapmp.batches.summary import check_keys, summarize
from pcapmp.errors import InputError, require_extra
from pcapmp.io.files import StrPath
from pcapmp.io.urls import name_of
from pcapmp.results.provenance import Provenance


def batch(
    manifest: StrPath,
    output: StrPath,
    *,
    ingress: str | None = None,
    egress: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    via: Sequence[str] = (),
    same_path: str | None = None,
    keep: bool = False,
    **arguments: Unpack[AnalysisArguments],
) -> Result:
    """Analyse every pair of a CSV manifest, or of a folder with the patterns `ingress` and `egress`, into `output`.

    `via` has patterns for points on the way. Pairs with one value in the column `same_path` are pooled, as one path at
    different times. With `keep`, a pair whose captures are gone stays in the summary.

    A bad pair raises nothing: `details["pairs"]` of the summary lists it with its cause. Needs the extra `batch`.
    """
    require_extra("batch", "distributed", "fsspec")
    from pcapmp.batches.cluster import connect, run_pairs
    from pcapmp.batches.task import Job

    matching, estimation = stage_options(arguments)
    check_keys(matching.by)
    if workers is not None and (workers < 1 or scheduler is not None):
        raise InputError("--workers is the size of a local cluster: wanted 1 or more, and no --scheduler")
    if ingress is None and egress is not None:
        raise InputError("--egress needs --ingress, the pattern of the captures before the path")
    via = [via] if isinstance(via, str) else via
    if via and egress is None:
        raise InputError("--via needs --ingress and --egress; in a manifest, use the columns via1, via2 and so on")
    manifest, output = os.fspath(manifest), absolute(os.fspath(output))
    pairs = read_manifest(manifest) if ingress is None else find_pairs(manifest, ingress, egress, via)
    column = None if same_path is None else path_column(same_path, pairs)
    check_output(output)

    progress = arguments.pop("progress", None) or (lambda stage, done, total: None)
    if spill_dir := arguments.get("spill_dir"):
        arguments["spill_dir"] = absolute(os.fspath(spill_dir))
    options = recorded_options(matching, estimation) | ({"same_path": column} if column else {})
    with locked(output), contextlib.ExitStack() as stack:
        earlier = Earlier(output, Fingerprinter(arguments))
        warnings = () if keep else earlier.dropped(pairs)
        pairs = earlier.unlisted(pairs) + pairs if keep else pairs
        reused = {} if force else earlier.reusable(pairs, keep)
        waiting = [pair for pair in pairs if pair.fault or pair.name not in reused]
        client = stack.enter_context(connect(scheduler, workers, len(waiting))) if waiting else None
        claim = stack.enter_context(unfinished(output))
        fresh = iter(run_pairs(client, waiting, Job(claim, arguments, force, keep), progress) if waiting else ())
        outcomes = [next(fresh) if pair.fault or pair.name not in reused else reused[pair.name] for pair in pairs]
        provenance = Provenance("batch", (name_of(manifest),), options, warnings=warnings)
        tables = summarize(pairs, outcomes, provenance, earlier.rows_of(reused))
        if column:
            tables = with_paths(tables, pairs, column, claim.save)
        claim.check()
        publish(tables, output)
        earlier.record(pairs, outcomes)
    return Result(tables)
