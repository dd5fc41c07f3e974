"""What a row's packets show directly: counts, delays and backlogged periods."""

import numpy as np
from numpy.typing import NDArray

from pcapmp.estimation.search import DIGITS, LARGEST, Integers, first_after, ranked_difference
from pcapmp.estimation.series.cumulative import Cumulative
from pcapmp.estimation.series.rows import Rows
from pcapmp.losses.causes import Cause, Causes
from pcapmp.matching.traces import FATES, Traces, Unmatched
from pcapmp.runtime.compiled import kernel
from pcapmp.runtime.intrinsics import local_zeros, unsigned

_QUEUE = int(Cause.QUEUE)
LONG_PERIOD = 32  # packets; jitter can make a few packets look backlogged, but not this many in a row

# The parts of `lost` that are counted by their cause
LOST_TO = {
    "lost_blocked": Cause.BLOCKED,
    "lost_capture": Cause.CAPTURE,
    "lost_filtered": Cause.ACK_FILTER,
    "lost_oversize": Cause.SIZE,
    "lost_policed": Cause.POLICER,
    "lost_random": Cause.RANDOM,
    "lost_in_flight": Cause.IN_FLIGHT,
    "lost_outage": Cause.OUTAGE,
}
_THOUSANDTHS = (500, 950, 990, 999)  # the percentiles of delay
_MOST_CANDIDATES = 1 << 19  # packets near a percentile. A row of 100 million seldom has more

_COUNTS = (
    "packets",
    "bytes",
    "reordered",  # left before a packet that arrived earlier
    "packet_max_bytes",
    "delay_min_ns",
    "delay_p50_ns",
    "delay_p95_ns",
    "delay_p99_ns",
    "delay_p999_ns",
    "delay_max_ns",
    "allowed_late",  # packets that may miss the guarantee
    "evidence_ns",  # the longest backlogged period
    "evidence_start",  # the positions of that period's packets
    "evidence_stop",
    "long_periods",  # backlogged periods of `LONG_PERIOD` packets or more
    "backlogged",  # packets that arrived while the one before was waiting
    "overflows",  # packets lost to a queue in which others of their group were waiting
    "span_ns",  # how long the row's traffic was watched
    *FATES,
    *LOST_TO,
    "loss_run_max",
)
_RATES = ("mean_rate_bps", "policer_bps")  # `policer_bps` is infinite where there is no policer
FIGURES = np.dtype([*((name, np.int64) for name in _COUNTS), *((name, np.float64) for name in _RATES)])
Figures = NDArray[np.void]


def row_figures(traces: Traces, curves: Cumulative, rows: Rows, epsilon: float, window_ns: int | None) -> Figures:
    """Return the figures of each row's matched packets. Those of a row without any mean nothing."""
    figures = np.zeros(len(rows), FIGURES)
    figures["packets"], figures["policer_bps"] = rows["stop"] - rows["start"], np.inf
    figures["bytes"] = curves.arrived[rows["stop"]] - curves.arrived[rows["start"]]
    figures["allowed_late"] = np.minimum(figures["packets"] * epsilon, np.maximum(figures["packets"] - 1, 0))
    _extremes(curves, traces.departure_ns, rows, figures)
    _percentiles(curves, traces.departure_ns, rows, figures, np.empty((4, _MOST_CANDIDATES), np.int64))
    _backlogged_periods(curves, rows, figures)
    _mean_rates(curves, rows, figures, window_ns)
    return figures


def count_losses(unmatched: Unmatched, causes: Causes, curves: Cumulative, rows: Rows, figures: Figures) -> None:
    """Add the unmatched packets to the figures of consecutive rows, by their fate and by the cause of their loss."""
    if not len(rows) or (own := slice(rows["unmatched_start"][0], rows["unmatched_stop"][-1])).start == own.stop:
        return
    row, cause = np.repeat(np.arange(len(rows)), rows["unmatched_stop"] - rows["unmatched_start"]), causes.cause[own]
    fates = np.bincount(row * len(FATES) + unmatched.fate[own], minlength=len(rows) * len(FATES))
    for fate, name in enumerate(FATES):
        figures[name] = fates[fate :: len(FATES)]
    counts = np.bincount(row * len(Cause) + cause, minlength=len(rows) * len(Cause))
    for name, each in LOST_TO.items():
        figures[name] = counts[each :: len(Cause)]
    longest = np.zeros(len(rows), np.int32)
    np.maximum.at(longest, row, causes.in_a_row[own])  # RFC 3357, section 6.2: the length of a loss period
    figures["loss_run_max"] = longest
    if counts[Cause.QUEUE :: len(Cause)].any():
        _count_overflows(curves, unmatched.time_ns, causes.cause, rows, figures)


def _mean_rates(curves: Cumulative, rows: Rows, figures: Figures, window_ns: int | None) -> None:
    """Set each row's mean rate, over the part of its window between the group's first arrival and its last."""
    filled = figures["packets"] > 0
    rows = rows[filled]
    from_ns, until_ns = curves.arrival_ns[rows["start"]], curves.arrival_ns[rows["stop"] - 1]
    goes_on = rows["stop"] < rows["group_stop"]
    if window_ns is not None:
        from_ns = np.where(rows["start"] > rows["group_start"], rows["window_start_ns"], from_ns)
        until_ns = np.where(goes_on, rows["window_start_ns"] + window_ns, until_ns)
    # n packets have only n − 1 gaps between them, so the group's last packet is left out of the bytes that give the
    # mean rate.
    counted_bytes = curves.arrived[rows["stop"] - ~goes_on] - curves.arrived[rows["start"]]
    figures["span_ns"][filled] = until_ns - from_ns
    figures["mean_rate_bps"][filled] = counted_bytes * 8e9 / np.where(until_ns > from_ns, until_ns - from_ns, np.inf)


@kernel
def _extremes(curves: Cumulative, own_departure_ns: Integers, rows: Rows, figures: Figures) -> None:
    """Set each row's smallest and largest delay, its largest packet and its reordered count."""
    for r in range(len(rows)):
        start, stop, found = rows[r]["start"], rows[r]["stop"], figures[r]
        arrival_ns, departure_ns = curves.arrival_ns[start:stop], own_departure_ns[start:stop]
        arrived = curves.arrived[start : stop + 1]
        low, high, largest, reordered, latest_ns = LARGEST, 0, 0, 0, rows[r]["latest_ns"]
        for j in range(len(arrival_ns)):
            delay_ns = departure_ns[j] - arrival_ns[j]
            low, high, largest = min(low, delay_ns), max(high, delay_ns), max(largest, arrived[j + 1] - arrived[j])
            reordered += departure_ns[j] < latest_ns
            latest_ns = max(latest_ns, departure_ns[j])
        found["delay_min_ns"], found["delay_max_ns"] = min(low, high), high
        found["packet_max_bytes"], found["reordered"] = largest, reordered


@kernel
def _percentiles(curves: Cumulative, own_departure_ns: Integers, rows: Rows, figures: Figures, space: Integers) -> None:
    """Set each row's percentiles of delay. `space` has four lines of `DIGITS` or more to work in.

    One pass makes a histogram, which shows the bin of each percentile. A second copies the packets of those bins (the
    *candidates*), and the percentiles are then selected among these few.
    """
    histogram, counts = space[0], space[1]
    bins, ranks, delays_ns = local_zeros(4, np.int64), local_zeros(4, np.int64), local_zeros(4, np.int64)
    for r in range(len(rows)):
        start, stop, found = rows[r]["start"], rows[r]["stop"], figures[r]
        if start == stop:
            continue
        arrival_ns, departure_ns = curves.arrival_ns[start:stop], own_departure_ns[start:stop]
        low, high = found["delay_min_ns"], found["delay_max_ns"]
        digits, shift = min(stop - start + 2, DIGITS), 0
        while (high - low) >> shift >= digits:
            shift += 1
        for digit in range(digits):
            histogram[digit] = 0
        for j in range(len(arrival_ns)):
            histogram[unsigned((departure_ns[j] - arrival_ns[j] - low) >> shift)] += 1
        digit = below = candidates = 0
        for each in range(len(_THOUSANDTHS)):
            rank = (_THOUSANDTHS[each] * (stop - start) - 1) // 1000
            while below + histogram[digit] <= rank:
                below += histogram[digit]
                digit += 1
            bins[each], ranks[each], candidates = digit, rank - below, candidates + histogram[digit]
        if shift > 0 and candidates <= space.shape[1]:
            candidates = 0
            for j in range(len(arrival_ns)):
                digit = (departure_ns[j] - arrival_ns[j] - low) >> shift
                if (digit == bins[0]) | (digit == bins[1]) | (digit == bins[2]) | (digit == bins[3]):
                    space[2, candidates], space[3, candidates] = arrival_ns[j], departure_ns[j]
                    candidates += 1
            arrival_ns, departure_ns = space[2, :candidates], space[3, :candidates]
        for each in range(len(_THOUSANDTHS)):
            limits = low + (bins[each] << shift), min(high, low + (bins[each] + 1 << shift) - 1)
            delays_ns[each] = ranked_difference(departure_ns, arrival_ns, ranks[each], limits, counts)
        found["delay_p50_ns"], found["delay_p95_ns"] = delays_ns[0], delays_ns[1]
        found["delay_p99_ns"], found["delay_p999_ns"] = delays_ns[2], delays_ns[3]


@kernel
def _backlogged_periods(curves: Cumulative, rows: Rows, figures: Figures) -> None:
    """Find each row's longest backlogged period, and count its long periods and the packets that had to wait."""
    for r in range(len(rows)):
        start, stop, base_ns = rows[r]["start"], rows[r]["stop"], rows[r]["base_delay_ns"]
        arrival_ns, departure_ns = curves.arrival_ns[start:stop], curves.departure_ns[start:stop]
        began, began_ns, served_ns = 0, 0, -LARGEST
        longest_ns, longest_start, longest_stop, backlogged, long_periods = 0, 0, 0, 0, 0
        for j in range(len(arrival_ns)):
            if arrival_ns[j] < served_ns:
                backlogged += 1
                long_periods += j - began == LONG_PERIOD - 1
            else:
                began, began_ns = j, max(arrival_ns[j], rows[r]["origin_ns"])
            served_ns = departure_ns[j] - base_ns
            if served_ns - began_ns > longest_ns:
                longest_ns, longest_start, longest_stop = served_ns - began_ns, began, j + 1
        found = figures[r]
        found["evidence_ns"], found["backlogged"], found["long_periods"] = longest_ns, backlogged, long_periods
        found["evidence_start"], found["evidence_stop"] = start + longest_start, start + longest_stop


@kernel
def _count_overflows(
    curves: Cumulative, time_ns: Integers, cause: NDArray[np.uint8], rows: Rows, figures: Figures
) -> None:
    """Count each row's losses to a queue in which packets of its own group were waiting."""
    for r in range(len(rows)):
        row = rows[r]
        arrivals = row["start"]
        for k in range(row["unmatched_start"], row["unmatched_stop"]):
            if cause[k] == _QUEUE:
                arrivals = first_after(curves.arrival_ns, time_ns[k], arrivals, row["stop"])
                # Ask whether the last but one arrival was still waiting. The last alone could look so through jitter.
                if arrivals - 2 >= row["group_start"]:
                    figures[r]["overflows"] += curves.departure_ns[arrivals - 2] - row["base_delay_ns"] > time_ns[k]
