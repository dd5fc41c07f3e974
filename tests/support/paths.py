"""Traffic of several flows through queues that share no code with the package's engine, a packet at a time."""

import collections
import functools

import numpy as np
import pyarrow as pa

import pcapmp

MS, S = 10**6, 10**9


def flow(name, arrival_ns, size=1250, dscp=0, proto=17):
    return [(int(each), name, size, dscp, proto) for each in arrival_ns]


def steady(rate_bps, seconds=10, size=1250, start_ns=0):
    return np.arange(start_ns, seconds * S, size * 8e9 / rate_bps)


def poisson(rate_bps, seconds=10, size=1250, seed=0):
    gaps_ns = np.random.default_rng(seed).exponential(size * 8e9 / rate_bps, int(seconds * rate_bps / 8 / size))
    return np.cumsum(gaps_ns)


def bursts(packets, period_ms, seconds=10, seed=0, gap_ns=100_000):
    """Each has up to that many packets, and starts at a random time in the first half of its period."""
    random = np.random.default_rng(seed)
    starts_ns = (
        np.arange(seconds * 1000 // period_ms) + random.uniform(0, 0.5, seconds * 1000 // period_ms)
    ) * period_ms
    return np.concatenate(
        [each * MS + np.arange(random.integers(packets // 2, packets)) * gap_ns for each in starts_ns]
    )


def serve(packets, rate_bps=10e6, scheduler="fifo", buffer_bytes=np.inf, cost_ns=lambda: 0, drop=lambda wait_ns: False):
    """A table of the packets. `scheduler` is fifo, priority (the highest DSCP first) or fair (flows take turns).

    `cost_ns` gives each packet's further time on the link, and `drop` says whether one that waited so long is dropped.
    """
    packets = sorted(packets)
    lane_of = {"fifo": lambda packet: 0, "priority": lambda packet: packet[3], "fair": lambda packet: packet[1]}
    lanes, held_bytes = collections.OrderedDict(), collections.Counter()
    departure_ns, now_ns, entered = [None] * len(packets), 0.0, 0
    while entered < len(packets) or lanes:
        now_ns = now_ns if lanes else max(now_ns, packets[entered][0])
        while entered < len(packets) and packets[entered][0] <= now_ns:
            lane = lane_of[scheduler](packets[entered])
            if held_bytes[lane] + packets[entered][2] <= buffer_bytes:
                held_bytes[lane] += packets[entered][2]
                lanes.setdefault(lane, collections.deque()).append(entered)
            entered += 1
        lane = max(lanes) if scheduler == "priority" else next(iter(lanes))
        number = lanes[lane].popleft()
        held_bytes[lane] -= packets[number][2]
        lanes.move_to_end(lane) if lanes[lane] else lanes.pop(lane)
        if not drop(now_ns - packets[number][0]):
            now_ns += packets[number][2] * 8e9 / rate_bps + cost_ns()
            departure_ns[number] = round(now_ns) + MS
    columns = dict(zip(("arrival_ns", "name", "size", "dscp", "proto"), zip(*packets, strict=True), strict=True))
    return pa.table(columns | {"departure_ns": pa.array(departure_ns, pa.int64())})


def hiding(table, *names):
    return table.filter(~np.isin(table["name"].to_numpy(zero_copy_only=False), names))


def analysed(table, **options):
    return pcapmp.analyze_table(table, by="name", **options)


def web_and_calls(seed=0):
    return flow("web", bursts(40, 200, seed=seed)) + flow("calls", steady(1e6, size=250, start_ns=seed), 250, dscp=46)


@functools.cache
def shared_link(scheduler):
    """The result of `web_and_calls` on 10 Mbit/s. For a fair scheduler to show, two flows have to queue at once."""
    more = flow("mail", bursts(40, 200, gap_ns=250_000) + 1) if scheduler == "fair" else []
    result = analysed(serve(web_and_calls() + more, scheduler=scheduler))
    assert forward_path(result)["scheduler"] == scheduler
    return result


def forward_path(result):
    return result.path.to_pylist()[0]


def greedy(rate_bps, burst_bytes, seconds=10, size=1250, dscp=0):
    """The flow `new`: every second a whole burst, then the full rate, then a pause that refills the bucket."""
    gap_ns, count = size * 8e9 / rate_bps, burst_bytes // size
    one_ns = np.r_[np.zeros(count), np.arange(gap_ns, S - count * gap_ns, gap_ns)]
    return flow("new", (np.arange(seconds)[:, None] * S + one_ns + 7).ravel(), size, dscp)


def failing_share(table, target_ns, name="new"):
    """The share of a flow's packets that are late or lost."""
    new = table.filter(pa.compute.equal(table["name"], name))
    delay_ns = new["departure_ns"].to_numpy() - new["arrival_ns"].to_numpy()
    return float(np.mean(~(delay_ns <= target_ns)))
