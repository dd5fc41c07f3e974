"""A few pieces of work at once. That saves time only where they release the GIL, as kernels and Arrow do."""

import contextlib
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from threading import Thread
from typing import TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# After one item has failed, the others get this long to end, so that the same input nearly always gives the same error.
_GRACE_S = 1


def in_parallel(work: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
    """Do the work for each item on a thread of its own. Raise the error of the first item that fails.

    The threads are daemons, so that one which waits for a silent pipe holds up neither that error nor Ctrl-C.
    """
    if len(items) == 1:
        return [work(items[0])]

    def run(item: Item, future: Future[Outcome]) -> None:
        try:
            future.set_result(work(item))
        except BaseException as error:
            future.set_exception(error)

    futures: list[Future[Outcome]] = [Future() for _ in items]
    for item, future in zip(items, futures, strict=True):
        Thread(target=run, args=(item, future), daemon=True).start()
    wait(futures, return_when=FIRST_EXCEPTION)
    ended = wait(futures, _GRACE_S).done
    return [future.result() for future in futures if future in ended]


def wake_politely() -> None:
    """Keep the calling thread from pushing another off its core when it wakes. Its share of the cores stays the same.

    Linux otherwise lets a thread that works ahead displace the one that woke it, for which all the others wait. On two
    cores, this takes 7 % off the time of pairing.
    """
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            if os.sched_getscheduler(0) == os.SCHED_OTHER:  # any other policy is the user's choice
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
