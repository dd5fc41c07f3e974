"""Runs the pairs on dask.distributed."""

import contextlib
import logging
import os
from collections.abc import Iterator, Sequence
from typing import Any

import distributed

from pcapmp.batches.pairs import Pair
from pcapmp.batches.task import Job, Outcome, analyze_pair
from pcapmp.errors import InputError
from pcapmp.options import Progress

_THREADS_PER_PAIR = 2  # one reads each capture
_CONNECT_SECONDS = 15


@contextlib.contextmanager
def connect(scheduler: str | None, workers: int | None, pair_count: int) -> Iterator[Any]:
    """A client of the scheduler at that address, or of a new cluster that listens on loopback only."""
    if scheduler is not None:
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler {scheduler}: cannot connect ({error})") from error
        with client:
            if not client.nthreads():
                logging.getLogger("pcapmp").warning("The scheduler has no workers yet; waiting for one.")
            yield client
        return
    cluster = distributed.LocalCluster(
        n_workers=min(workers or max((os.cpu_count() or 1) // _THREADS_PER_PAIR, 1), pair_count),
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,  # an analysis bounds its own memory; dask would count the mapped spill files too
        silence_logs=logging.CRITICAL,
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


def run_pairs(client: Any, pairs: Sequence[Pair], job: Job, progress: Progress) -> list[Outcome]:
    """Each pair's outcome, in order. The scheduler gives the pair of a worker that died to another."""
    outcomes = {number: Outcome("failed", pair.fault) for number, pair in enumerate(pairs) if pair.fault}
    waiting = [number for number in range(len(pairs)) if number not in outcomes]
    futures = client.map(analyze_pair, [pairs[number] for number in waiting], job=job, pure=False)
    numbers = dict(zip(futures, waiting, strict=True))
    progress("Analysing pairs", len(outcomes), len(pairs))
    for future in distributed.as_completed(futures, loop=client.loop):
        outcomes[numbers[future]] = _outcome(future)
        future.release()
        progress("Analysing pairs", len(outcomes), len(pairs))
    return [outcomes[number] for number in range(len(pairs))]


def _outcome(future: Any) -> Outcome:
    try:
        outcome: Outcome = future.result()
    except InputError as error:
        return Outcome("failed", str(error))
    except distributed.KilledWorker:
        return Outcome("failed", "every worker that tried this pair died; it may need more memory than they have")
    except Exception as error:  # whatever one pair's storage or key function raises, the others go on
        return Outcome("failed", f"{type(error).__name__}: {error}")
    return outcome
