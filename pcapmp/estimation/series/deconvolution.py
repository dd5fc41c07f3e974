"""The estimate D ⊘ A, exact at each lag t: max(0, max_i [D(a_i + t) − A(before a_i)]).

Trying every arrival a_i at every lag would take hundreds of passes over the trace, so the search is a branch and bound.
It takes a *stretch* of 4096 arrivals, and splits it into eight *blocks*, and those again, down to single arrivals. A
block is skipped if a bound shows that none of its arrivals can beat the best value so far. There are two bounds:

- No arrival from i to k gives more than D(a_k + t) − A(before a_i).
- On steady traffic all arrivals give nearly the same value, and the first bound is too loose to skip any. So the
  departures' usual rate (the *trend*) is subtracted from both A and D, and the peaks of what is left bound a block.

A bound for one lag also holds for every shorter one. So the lags are taken from the longest down, and each block keeps
its lowest bound so far (its *ceiling*). Most blocks are then skipped for many lags without a look at D,
which takes 40 % off the search of a short row with many lags.

To read D quickly, time is cut into equal *slots*, and an index holds how many departures precede each. All lags search
one stretch before the next is begun, so that it stays in the processor's cache.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcapmp.estimation.search import LARGEST, Floats, Integers, first_after
from pcapmp.estimation.series.cumulative import Cumulative
from pcapmp.estimation.series.rows import BATCH_PACKETS, Rows
from pcapmp.runtime.compiled import kernel, step, subroutine
from pcapmp.runtime.intrinsics import prefetch, signed, unsigned
from pcapmp.runtime.threads import in_parallel
from pcapmp.runtime.workspace import Workspace

# These values change only the speed of the search, never its result.
_STRETCH_BITS = 12  # 4096 arrivals: a power of eight whose times and totals (128 kB) fit in a second-level cache
_TREND_BITS, _TREND_SIZES = 6, 3  # blocks of 64, 512 and 4096 arrivals have peaks, and steady traffic needs all
_CROWDED_SLOT = 16  # departures; a slot with more bounds D too loosely, so D is searched for exactly
_LAGS_AHEAD = 4  # how early a read of D is begun: about as long as main memory takes to answer
_TREND_SAMPLES = 33  # parts of a row whose rates are sampled. The trend is their upper quartile, which ignores pauses
# A part's rate is that of its first few packets, which mostly lie within one busy period. With the mean rate of whole
# parts, the evenly spaced acknowledgements of a busy link take twenty times as long.
_SAMPLE_PACKETS = 128
_MOST_TREND_BLOCKS = 4  # departures spread over more blocks than this give too loose a bound to be worth reading
_RELATIVE_ROUNDING = 1e-14  # some 50 times float64's precision, added so that rounding never makes a bound too low

_LAYOUT = np.dtype(
    [
        ("start", np.int64),  # the row's arrivals
        ("stop", np.int64),
        ("first_departure", np.int64),  # the earliest that can give a positive value
        ("slot_start", np.int64),
        ("slot_count", np.int64),
        ("slot_bits", np.int64),  # a slot lasts 2 ** slot_bits nanoseconds
        ("block_start", np.int64),
        ("block_count", np.int64),
        ("grain_bytes", np.int64),  # divides every packet size, and so every value
        ("trend", np.float64),  # bytes per nanosecond
    ]
)


class _Index(NamedTuple):
    """What the bounds are read from, for all rows end to end."""

    slots: NDArray[np.uint32]  # how many departures precede each slot of time
    arrival_peaks: Floats  # for each size and block, the largest trend · a − A(before a)
    departure_peaks: Floats  # likewise, the largest D(d) − trend · d


class _Tree(NamedTuple):
    """Working space for the blocks of one stretch. The stretch is block 1, and block n splits into 8n to 8n + 7."""

    ceilings: Integers  # for each block
    parents: Integers  # the blocks of one size that must be split,
    blocks: Integers  # and those of their parts that must be looked at


class _Row(NamedTuple):
    """One row's part of A, of D and of the index."""

    arrival_ns: Integers
    arrived: Integers
    departure_ns: Integers
    departed: Integers
    slots: NDArray[np.uint32]
    slot_bits: int
    zero_ns: int  # the first departure, from which the slots count
    layout: np.void
    peaks: _Index


class _Stretch(NamedTuple):
    """The arrivals that are being searched, and how closely. A block at *level* n holds 2 ** n arrivals."""

    first: int  # arrival
    top: int  # the level of the whole stretch
    lowest: int  # the level to which this pass goes down


_Lead = tuple[int, int]  # the best value so far, and the arrival that gave it (the *leader*)


def deconvolve(curves: Cumulative, rows: Rows, lags_ns: Integers, workspace: Workspace) -> Integers:
    """Return the estimate in bytes. `lags_ns` has an ascending line for each row, and no row may be empty.

    A window gets credit only for serving its own packets. A counts from the start of the group, so the departures of
    a backlog from earlier windows cancel out, and D stops at the window's last packet.
    """
    layout = _layout(curves, rows)
    blocks = int(layout["block_count"].sum())
    index = _Index(
        workspace.array(int(layout["slot_count"].sum()), np.uint32),
        *workspace.array(2 * _TREND_SIZES * blocks, np.float64).reshape(2, _TREND_SIZES, blocks),
    )
    _build_index(curves, layout, index)
    longest_ns = curves.departure_ns[rows["stop"] - 1] - curves.arrival_ns[rows["start"]]
    # A longer lag gives the same value, and could overflow.
    lags_ns = np.minimum(lags_ns, longest_ns[:, None], order="C")

    threads = 1 if (rows["stop"] - rows["start"]).max(initial=0) < BATCH_PACKETS else workspace.threads
    values = np.zeros((threads, *lags_ns.shape), np.int64)

    def search(thread: int) -> None:
        _search(curves, layout, index, lags_ns, thread, values, _Tree(*np.empty((3, 2 << _STRETCH_BITS), np.int64)))

    in_parallel(search, range(threads))
    best: Integers = values.max(axis=0)
    return best


def _layout(curves: Cumulative, rows: Rows) -> NDArray[np.void]:
    layout = np.zeros(len(rows), _LAYOUT)
    start, stop = rows["start"], rows["stop"]
    # A value is positive once D passes the bytes that arrived before the row. If large packets overtook small ones
    # across the window's edge, D does that at an earlier position than the row's first.
    first = np.minimum(np.searchsorted(curves.departed, curves.arrived[start], side="right") - 1, start)
    layout["start"], layout["stop"], layout["first_departure"] = start, stop, first

    span_ns = curves.departure_ns[stop - 1] - curves.departure_ns[first]
    wanted_slots = np.where(stop - start < BATCH_PACKETS, 4 * (stop - start), (stop - start) // 2)
    layout["slot_bits"] = np.ceil(np.log2(np.maximum(span_ns / wanted_slots, 1)))
    layout["slot_count"] = (span_ns >> layout["slot_bits"]) + 3
    layout["block_count"] = ((stop - first) >> _TREND_BITS) + 1
    for name in ("slot", "block"):
        layout[f"{name}_start"] = np.cumsum(layout[f"{name}_count"]) - layout[f"{name}_count"]

    marks = start[:, None] + (stop - 1 - start)[:, None] * np.arange(_TREND_SAMPLES + 1) // _TREND_SAMPLES
    begins, ends = marks[:, :-1], np.minimum(marks[:, 1:], marks[:, :-1] + _SAMPLE_PACKETS)
    lasted_ns = np.maximum(curves.departure_ns[ends] - curves.departure_ns[begins], 1)
    rates = (curves.departed[ends + 1] - curves.departed[begins + 1]) / lasted_ns
    layout["trend"] = np.sort(rates)[:, 3 * _TREND_SAMPLES // 4]
    return layout


@kernel
def _build_index(curves: Cumulative, layout: NDArray[np.void], index: _Index) -> None:
    """Fill the index, and each row's `grain_bytes`."""
    arrival_ns, departure_ns, arrived, departed = curves
    for r in range(len(layout)):
        row = layout[r]
        start, first, stop, trend = row["start"], row["first_departure"], row["stop"], row["trend"]
        zero_ns, zero_bytes, bits = departure_ns[first], arrived[start], row["slot_bits"]
        slots = index.slots[row["slot_start"] : row["slot_start"] + row["slot_count"]]
        for slot in range(len(slots)):
            slots[slot] = 0
        for block in range(row["block_count"]):
            begin, end = block << _TREND_BITS, block + 1 << _TREND_BITS
            left_ns, left = departure_ns[first:stop][begin:end], departed[first + 1 : stop + 1][begin:end]
            peak = -np.inf
            for j in range(len(left_ns)):
                slots[unsigned(((left_ns[j] - zero_ns) >> bits) + 2)] = begin + j + 1
                peak = max(peak, left[j] - zero_bytes - trend * (left_ns[j] - zero_ns))
            _enter_peak(index.departure_peaks, row["block_start"], block, peak)
            came_ns, came = arrival_ns[start:stop][begin:end], arrived[start:stop][begin:end]
            peak = -np.inf
            for i in range(len(came_ns)):
                peak = max(peak, trend * (came_ns[i] - zero_ns) - (came[i] - zero_bytes))
            _enter_peak(index.arrival_peaks, row["block_start"], block, peak)
        grain = _common_divisor(abs(departed[first] - zero_bytes), arrived[first] - zero_bytes)
        row["grain_bytes"] = _grain(departed[first : stop + 1], _grain(arrived[first : stop + 1], grain)) or 1
        gone = np.uint32(0)
        for slot in range(len(slots)):
            gone = max(gone, slots[slot])
            slots[slot] = gone


@subroutine
def _enter_peak(peaks: Floats, block_start: int, block: int, peak: float) -> None:
    """Enter the peak of one of the smallest blocks, also for the larger ones that hold it. They come in order."""
    for size in range(_TREND_SIZES):
        larger = block >> 3 * size
        is_first = block == larger << 3 * size
        peaks[size, block_start + larger] = peak if is_first else max(peak, peaks[size, block_start + larger])


@subroutine
def _grain(totals: Integers, grain: int) -> int:
    """Return a divisor of `grain` that also divides the size of every packet. Any number divides a `grain` of 0."""
    for j in range(len(totals) - 1):
        size = totals[j + 1] - totals[j]
        if size != grain:  # a division is slow, and a test often has packets of one size
            grain = _common_divisor(grain, size)
            if 0 < grain <= 2:  # mixed sizes: so small a grain tightens no bound, and is not worth the rest of the pass
                return 1
    return grain


@subroutine
def _common_divisor(one: int, other: int) -> int:
    other = abs(other)
    while one:
        one, other = other % one, one
    return other


@kernel
def _search(
    curves: Cumulative,
    layout: NDArray[np.void],
    index: _Index,
    lags_ns: Integers,
    thread: int,
    values: Integers,
    tree: _Tree,
) -> None:
    """Raise `values[thread]` to the best that this thread's stretches give. The threads take the stretches in turn.

    A thread reads the others' values too, so that it can skip what they have beaten. Reading one late costs only time.
    """
    for r in range(len(layout)):
        own = layout[r]
        start, earliest, stop = own["start"], own["first_departure"], own["stop"]
        row = _Row(
            curves.arrival_ns[start:stop],
            curves.arrived[start:stop],
            curves.departure_ns[earliest:stop],
            curves.departed[earliest : stop + 1],
            index.slots[own["slot_start"] : own["slot_start"] + own["slot_count"]],
            own["slot_bits"],
            curves.departure_ns[earliest],
            own,
            index,
        )
        count, top = stop - start, _STRETCH_BITS
        while 1 << top >= 8 * count and top > 3:
            top -= 3
        # Two passes. The first tries only the last arrival of each stretch. That gives the second, which goes down to
        # single arrivals, good values to beat from the start, so that it can skip most blocks.
        for lowest in range(top if count > 1 << top else 0, -1, -top):
            for first in range(thread << top, count, len(values) << top):
                _search_stretch(row, _Stretch(first, top, lowest), tree, lags_ns[r], values[:, r], thread)


@step
def _search_stretch(
    row: _Row, stretch: _Stretch, tree: _Tree, lags_ns: Integers, values: Integers, thread: int
) -> None:
    """Search one stretch at every lag, from the longest down. `values` has a line for each thread."""
    count = len(row.arrival_ns)
    _clear(tree.ceilings, stretch.top, stretch.lowest, count - stretch.first)
    leader, last_ns = unsigned(stretch.first), row.arrival_ns[min(stretch.first + (1 << stretch.top), count) - 1]
    for lag in range(len(lags_ns) - 1, -1, -1):
        if lag + 1 < len(lags_ns) and lags_ns[lag] == lags_ns[lag + 1]:
            values[thread, lag] = values[thread, lag + 1]
            continue
        best = 0
        for each in range(len(values)):
            best = max(best, values[each, lag])
        if count > 1 << stretch.top:
            # In a long row each lag reads D at a distant place, and so from main memory. Fetching ahead takes a third
            # to two thirds off the search of one large row.
            slot = (last_ns + lags_ns[max(lag - 2 * _LAGS_AHEAD, 0)] - row.zero_ns >> row.slot_bits) + 1
            prefetch(row.slots, slot)
            prefetch(row.departed, _between(row, last_ns + lags_ns[max(lag - _LAGS_AHEAD, 0)])[0])
        best, leader = _search_lag(row, stretch, tree, lags_ns[lag], (best, leader))
        if best > values[thread, lag]:
            values[thread, lag] = best


@step
def _search_lag(row: _Row, stretch: _Stretch, tree: _Tree, lag_ns: int, lead: _Lead) -> _Lead:
    """Go down the levels of a stretch, into the blocks that may still beat the lead, and return the new lead."""
    level, parents, tree.parents[0] = stretch.top, int(tree.ceilings[1] > lead[0]), 0
    while level >= max(stretch.lowest, 3) and parents:
        blocks = _split(tree, parents, lead[0])
        for place in range(blocks):
            block = tree.blocks[place]
            begin = stretch.first + (block << level) - (1 << stretch.top)
            ceiling, lead = _bound_block(row, (begin, level), lag_ns, tree.ceilings[unsigned(block)], lead)
            tree.ceilings[unsigned(block)] = ceiling
        _lower_parents(tree, parents)
        parents = _descend(tree, blocks, lead[0])
        if level == stretch.top and parents:  # the arrival that did best at the lag before often does well again
            best, leader = lead
            low, _ = _between(row, row.arrival_ns[leader] + lag_ns)
            lead = max(best, row.departed[unsigned(low)] - row.arrived[leader]), leader
        level -= 3
    if stretch.lowest == 0 and parents:  # what is left are blocks of eight, which split into single arrivals
        for place in range(_split(tree, parents, lead[0])):
            block = tree.blocks[place]
            ceiling, lead = _try_arrival(row, unsigned(stretch.first + block - (1 << stretch.top)), lag_ns, lead)
            tree.ceilings[unsigned(block)] = ceiling
        _lower_parents(tree, parents)
    return lead


@step
def _bound_block(row: _Row, block: tuple[int, int], lag_ns: int, ceiling: int, lead: _Lead) -> tuple[int, _Lead]:
    """Return the new ceiling of a block, given by its first arrival and its level, and the new lead.

    The read of D that bounds the block also gives a value that its last arrival reaches, so that may take the lead.
    """
    (begin, level), (best, leader) = block, lead
    i, k = unsigned(begin), unsigned(min(begin + (1 << level), len(row.arrival_ns)) - 1)
    instant_ns = row.arrival_ns[k] + lag_ns
    low, high = _between(row, instant_ns)
    if high - low > _CROWDED_SLOT and row.departed[unsigned(high)] - row.arrived[i] > best:
        low = high = first_after(row.departure_ns, instant_ns, low, high)
    value = row.departed[unsigned(low)] - row.arrived[k]
    best, leader = max(best, value), k if value > best else leader
    ceiling = min(ceiling, row.departed[unsigned(high)] - row.arrived[i])
    if level >= _TREND_BITS and ceiling > best:
        low, _ = _between(row, row.arrival_ns[i] + lag_ns)
        bound = _trend_bound(row.peaks, row.layout, block, (low, high), lag_ns)
        if bound < best + row.layout["grain_bytes"]:
            ceiling = min(best, int(max(bound, 0.0)))
    return ceiling, (best, leader)


@step
def _try_arrival(row: _Row, i: int, lag_ns: int, lead: _Lead) -> tuple[int, _Lead]:
    """Return one arrival's ceiling, which is its exact value if it may beat the lead, and the new lead."""
    (best, leader), instant_ns = lead, row.arrival_ns[i] + lag_ns
    low, high = _between(row, instant_ns)
    ceiling = row.departed[unsigned(high)] - row.arrived[i]
    if ceiling > best:
        ceiling = row.departed[unsigned(first_after(row.departure_ns, instant_ns, low, high))] - row.arrived[i]
        best, leader = max(best, ceiling), i if ceiling > best else leader
    return ceiling, (best, leader)


@subroutine
def _clear(ceilings: Integers, top: int, lowest: int, count: int) -> None:
    """Begin a stretch of `count` arrivals or more. Its blocks have no bound yet, and any past its end are empty."""
    for block in range(8):  # the stretch stands as the only part of a block 0
        ceilings[block] = -LARGEST
    for level in range(top, lowest - 1, -3):
        own = ceilings[1 << top - level : 2 << top - level]
        for block in range(len(own)):
            own[block] = LARGEST if block << level < count else -LARGEST


# Which blocks pass a test is unpredictable. The next two write every block to their list, and count only those that
# pass, because a branch that is guessed wrong costs more than the whole test. That gains a tenth to a third.


@step
def _split(tree: _Tree, parents: int, best: int) -> int:
    """List those parts of the parents that may beat `best`, and return their number."""
    blocks = 0
    for place in range(parents):
        first = 8 * tree.parents[place]
        for part in range(8):
            block = tree.blocks[unsigned(blocks)] = first + part
            blocks += tree.ceilings[unsigned(block)] > best
    return blocks


@step
def _descend(tree: _Tree, blocks: int, best: int) -> int:
    """List as parents those blocks that may still beat `best`, and return their number."""
    parents = 0
    for place in range(blocks):
        block = tree.parents[unsigned(parents)] = tree.blocks[place]
        parents += tree.ceilings[unsigned(block)] > best
    return parents


@step
def _lower_parents(tree: _Tree, parents: int) -> None:
    """Lower each parent's ceiling to the highest of its parts."""
    for place in range(parents):
        parent, highest = tree.parents[place], -LARGEST
        for part in range(8):
            highest = max(highest, tree.ceilings[unsigned(8 * parent + part)])
        tree.ceilings[unsigned(parent)] = min(tree.ceilings[unsigned(parent)], highest)


@step
def _between(row: _Row, instant_ns: int) -> tuple[int, int]:
    """Return the fewest and the most packets that can have left by that instant."""
    slot = min(max((instant_ns - row.zero_ns >> row.slot_bits) + 1, 0), len(row.slots) - 2)
    return signed(row.slots[unsigned(slot)]), signed(row.slots[unsigned(slot + 1)])


@step
def _trend_bound(
    index: _Index, row: np.void, arrivals: tuple[int, int], departures: tuple[int, int], lag_ns: int
) -> float:
    """Return an upper bound for a block of `arrivals`, which is given by its first arrival and its level.

    `departures` are the fewest and the most packets that can have left, one lag after any arrival of the block.
    """
    arrival, level = arrivals
    first, last = max(departures[0] - 1, 0) >> level, (departures[1] - 1) >> level
    if last - first > _MOST_TREND_BLOCKS:
        return np.inf
    size, peak = unsigned((level - _TREND_BITS) // 3), -np.inf
    for block in range(first, last + 1):
        peak = max(peak, index.departure_peaks[size, unsigned(row["block_start"] + block)])
    own, rise = index.arrival_peaks[size, unsigned(row["block_start"] + (arrival >> level))], row["trend"] * lag_ns
    magnitude = row["trend"] * (row["slot_count"] << row["slot_bits"]) + rise + abs(peak) + abs(own)
    return float(peak + own + rise + _RELATIVE_ROUNDING * magnitude)
