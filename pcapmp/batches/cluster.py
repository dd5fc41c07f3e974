"""Runs the pairs on dask.distributed."""

import contextlib
import logging
import multiprocessing.resource_tracker
import signal
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import dask.system
import distributed

from pcapmp.batches.pairs import Pair
from pcapmp.batches.summary import Outcome
from pcapmp.batches.task import Job, analyze_pair
from pcapmp.errors import InputError
from pcapmp.io.urls import shown, without_secrets
from pcapmp.options import Progress

_CORES_PER_PAIR = 2  # one reads each capture
_BYTES_PER_PAIR = 1 << 30  # an analysis spills to disk before it needs more
_CONNECT_SECONDS = 15
_DIED = "the worker died on this pair, and again when the pair ran alone; it may need more memory than a worker has"


@contextlib.contextmanager
def connect(scheduler: str | None, workers: int | None, pair_count: int) -> Iterator[Any]:
    """Yield a client of the scheduler at that address, or of a new cluster that listens on loopback only."""
    if scheduler is not None:
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"--scheduler {shown(scheduler)}: cannot connect ({without_secrets(str(error))})"
            ) from None
        with client:
            if not client.nthreads():
                logging.getLogger("pcapmp").warning("The scheduler has no workers yet; waiting for one.")
            yield client
        return
    with contextlib.ExitStack() as stack:
        with _children_deaf_to_ctrl_c():
            cluster = stack.enter_context(_local_cluster(min(workers or default_workers(), pair_count)))
        yield stack.enter_context(distributed.Client(cluster, set_as_default=False))


def default_workers() -> int:
    """Return how many workers fit the cores and memory that this process may use. dask heeds affinity and cgroups."""
    by_memory = distributed.system.memory_limit() // _BYTES_PER_PAIR
    return max(int(min(dask.system.cpu_count() // _CORES_PER_PAIR, by_memory)), 1)


def run_pairs(client: Any, pairs: Sequence[Pair], job: Job, progress: Progress) -> list[Outcome]:
    """Return each pair's outcome, in order."""
    outcomes = {number: Outcome.failure(pair.fault) for number, pair in enumerate(pairs) if pair.fault}

    def run_together(numbers: list[int]) -> list[int]:
        """Record the outcomes of these pairs. Return the numbers of those that have none, as their worker died."""
        futures = client.map(analyze_pair, [pairs[number] for number in numbers], job=job, pure=False)
        number_of = dict(zip(futures, numbers, strict=True))
        for future in distributed.as_completed(futures, loop=client.loop):
            if outcome := _outcome(future):
                outcomes[number_of[future]] = outcome
                progress("Analysing pairs", len(outcomes), len(pairs))
            future.release()
        return [number for number in numbers if number not in outcomes]

    progress("Analysing pairs", len(outcomes), len(pairs))
    # When a worker dies, dask blames every pair that it had given to that worker, also those that were only waiting.
    # Each suspect therefore runs once more with no other pair about, and fails only if its worker dies then too.
    for suspect in run_together([number for number in range(len(pairs)) if number not in outcomes]):
        if run_together([suspect]):
            outcomes[suspect] = Outcome.failure(_DIED)
            progress("Analysing pairs", len(outcomes), len(pairs))
    return [outcomes[number] for number in range(len(pairs))]


def _outcome(future: Any) -> Outcome | None:
    """Return the outcome, or None if the pair's worker died."""
    try:
        outcome: Outcome = future.result()
    except distributed.KilledWorker:
        return None
    except Exception as error:  # the task catches its own, so this is dask's: a worker that lacks pcapmp, say
        return Outcome.failure(without_secrets(f"{type(error).__name__}: {error}"))
    return outcome


def _local_cluster(workers: int) -> Any:
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False, "allowed_failures": 0},  # run_pairs does the retrying
        memory_limit=0,  # an analysis bounds its own memory; dask would count the mapped spill files too
        silence_logs=logging.CRITICAL,
    )


@contextlib.contextmanager
def _children_deaf_to_ctrl_c() -> Iterator[None]:
    """Block SIGINT in the threads that start within the block, and in every process that those threads ever start.

    A terminal sends Ctrl-C to the workers as well as to the client, and each worker would print a traceback. The
    client alone should hear it, and then close the cluster. Windows has no way to block a signal.
    """
    if sys.platform == "win32":
        yield
        return
    multiprocessing.resource_tracker.ensure_running()  # its first start unblocks SIGINT, so get that over with
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
