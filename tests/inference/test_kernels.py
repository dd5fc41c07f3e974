"""The kernels of the check and of the scan against slow twins, and the margin for other days."""

import numpy as np
import pytest

from pcapmp.inference.check import _follow
from pcapmp.inference.days import PARTS, READINGS, Days, trusted_share
from pcapmp.inference.scan import NOTHING, RATES, Scan, Steps, _scan, fair_service_ns, reading_times_ns

SHARES = np.array([0, 0.001, 0.01, 0.1])


def slow_follow(arrival_ns, done_ns, work_ns, bucket_ns, peak_share, lead_ns, band_ns):
    """Each packet's departure by the definition: the latest that any earlier arrival and the work since allow."""
    late_ns, lost_ns = np.zeros((2, len(work_ns)))
    for j in range(len(work_ns)):
        free_ns = max(arrival_ns[k] + work_ns[k : j + 1].sum() + lost_ns[k:j].sum() for k in range(j + 1))
        peak_ns = max(arrival_ns[k] + peak_share * work_ns[k : j + 1].sum() for k in range(j + 1))
        late = done_ns[j] - max(free_ns - bucket_ns, peak_ns - lead_ns, arrival_ns[j])
        # The link is moved until the packet is at the edge of the band, but never to before the packet came.
        if late > band_ns:
            lost_ns[j] = done_ns[j] - band_ns - (free_ns - bucket_ns)
        elif late < -band_ns:
            lost_ns[j] = min(max(done_ns[j] + band_ns - (free_ns - bucket_ns), arrival_ns[j] - free_ns), 0)
        late_ns[j] = min(late, band_ns)
    return late_ns, lost_ns


@pytest.mark.parametrize("seed", range(12))
def test_the_check_follows_the_link_across_pieces(seed):
    random = np.random.default_rng(seed)
    arrival_ns, work_ns = np.cumsum(random.exponential(100, 60)), random.uniform(10, 150, 60)
    done_ns = np.maximum.accumulate(arrival_ns + random.exponential(200, 60))
    line = ((0.0, 0.0, 0.0), (300.0, 0.25, 20.0))[seed % 2] + ((0.0, 50.0, np.inf)[seed % 3],)
    state, (late_ns, lost_ns), misses = np.full(2, -np.inf), np.empty((2, 60)), 0
    for own in slice(25), slice(25, 60):
        misses += _follow(arrival_ns[own], done_ns[own], work_ns[own], line, state, late_ns[own], lost_ns[own])
    wanted = slow_follow(arrival_ns, done_ns, work_ns, *line)
    assert np.allclose((late_ns, lost_ns), wanted)
    assert np.count_nonzero(lost_ns) <= misses <= np.count_nonzero((late_ns == line[3]) | (late_ns < -line[3]))


def slow_backlogs(steps, loads, at_ns):
    """The backlog just before a time: the most by which the work since any earlier moment exceeds the service."""
    time_ns, work_ns, found_ns, flowing_ns = steps
    starts_ns = np.r_[0, time_ns[time_ns < at_ns], at_ns]
    flowed_ns = np.interp(starts_ns, np.r_[0, time_ns], np.r_[0, np.cumsum(flowing_ns)])
    came_ns = np.array([(work_ns + found_ns)[(start <= time_ns) & (time_ns < at_ns)].sum() for start in starts_ns])
    return ((came_ns + flowed_ns[-1] - flowed_ns)[:, None] - np.outer(at_ns - starts_ns, 1 - loads)).max(axis=0)


@pytest.mark.parametrize("seed", range(6))
def test_the_scan_reads_each_queue_across_pieces(seed):
    random, count, hidden = np.random.default_rng(seed), 150, seed % 2
    time_ns = np.r_[np.sort(random.uniform(0, 1e6, count - 1)), 1e6]
    sometimes = hidden * (random.random(count) < 0.2)
    flowing_ns = hidden * np.diff(time_ns, prepend=0) * random.uniform(0, 0.4, count)
    steps = Steps(time_ns, random.exponential(2000, count), sometimes * random.exponential(2000, count), flowing_ns)
    loads, times_ns, state = np.linspace(0, 0.6, RATES), reading_times_ns(1e6), np.zeros(RATES + 2)
    out = readings, peaks, parts = (
        np.zeros((len(times_ns), RATES), np.float32),
        np.zeros((PARTS, RATES)),
        np.zeros(PARTS),
    )
    for own in slice(70), slice(70, count):
        piece = [each[own] for each in steps]
        _scan(*(piece if hidden else [*piece[:2], NOTHING, NOTHING]), loads, times_ns, state, out)

    for reading in random.integers(len(times_ns), size=30):
        to_be_found_ns = steps.found_ns[np.searchsorted(time_ns, times_ns[reading])]
        assert np.allclose(
            readings[reading], slow_backlogs(steps, loads, times_ns[reading]) + to_be_found_ns, atol=0.01
        )
    arriving_ns = steps.work_ns + steps.found_ns
    after_ns = np.array([slow_backlogs(steps, loads, each) for each in time_ns]) + arriving_ns[:, None]
    assert np.allclose(peaks.max(axis=0), after_ns.max(axis=0))
    part = np.minimum(np.searchsorted(times_ns, time_ns) // READINGS, PARTS - 1)
    assert (peaks[part] >= after_ns - 0.01).all()
    assert parts.sum() == pytest.approx(arriving_ns.sum() + flowing_ns.sum())
    assert hidden or np.allclose(parts, np.bincount(part, arriving_ns, PARTS))


def slow_fair_service(clock_ns, work_ns, flow):
    """The link is shared equally by the endless flow and those with work, until one of those runs out."""
    left, served_ns, found = {}, 0.0, []
    for span_ns, work, own in zip(np.diff(clock_ns, prepend=clock_ns[0]), work_ns, flow, strict=True):
        while span_ns > 1e-9:
            each_ns = min([span_ns / (len(left) + 1), *left.values()])
            span_ns, served_ns = span_ns - each_ns * (len(left) + 1), served_ns + each_ns
            left = {name: rest - each_ns for name, rest in left.items() if rest > each_ns}
        left[own] = left.get(own, 0) + work
        found.append(served_ns)
    return found


@pytest.mark.parametrize("seed", range(12))
def test_a_fair_share_is_that_of_processor_sharing(seed):
    random = np.random.default_rng(seed)
    clock_ns = np.cumsum(random.exponential(100, 200) * (random.random(200) < 0.7))
    work_ns = random.exponential(10 + 8 * seed, 200) * (random.random(200) < 0.9)
    flow = random.integers(1 + seed, size=200)
    assert np.allclose(fair_service_ns(clock_ns, work_ns, flow), slow_fair_service(clock_ns, work_ns, flow))


def scanned(time_ns, work_ns, duration_ns):
    scan = Scan(reading_times_ns(duration_ns), duration_ns, np.linspace(0, 0.7, RATES))
    scan.feed(Steps(time_ns, np.full(len(time_ns), work_ns)))
    return scan.finish(SHARES)


def test_periodic_traffic_gets_no_margin():
    found = scanned(np.arange(3200) * 1e7 + 5e6, 2e6, 32e9)
    assert (found.free, found.loads[-1]) == pytest.approx((0.8, 0.7))
    assert found.backlogs_ns[0] == pytest.approx(2e6)
    assert 1e6 <= found.backlogs_ns[3, 0] <= 1.3e6  # half a burst is left for a tenth of the time; ranks round up


def test_the_margin_shrinks_as_the_trace_grows():
    def admitted_share(seconds):
        time_ns = np.sort(np.random.default_rng(0).uniform(0, seconds * 1e9, 10 * seconds))
        found = scanned(time_ns, 30e6, seconds * 1e9)
        return found.loads[-1] / found.free

    short, longer, longest = map(admitted_share, (10, 100, 1000))
    assert short < longer < longest < 1
    assert 1 - longest < (1 - short) / 4


def test_parts_that_are_like_their_neighbours_widen_the_margin():
    drifting = np.linspace(0.2, 0.6, PARTS)
    assert Days(drifting).load_margin > 1.5 * Days(np.random.default_rng(1).permutation(drifting)).load_margin > 0


def test_a_level_is_never_below_todays_and_a_lone_episode_raises_it_most():
    readings = np.random.default_rng(0).exponential(1, (PARTS * READINGS, 2)).astype(np.float32)
    readings[:40, 1] += 20
    levels = Days(np.full(PARTS, 0.5)).levels(readings, readings.reshape(PARTS, -1, 2).max(axis=1), SHARES)
    raised = levels / np.quantile(readings, 1 - SHARES, axis=0)
    assert (raised >= 1).all()
    assert raised[1, 0] < 1.2 < raised[1, 1]


def test_a_link_wanders_only_if_its_slowest_moments_differ():
    swinging = np.tile([1.0, 0.4], (PARTS, 4))
    assert trusted_share(swinging) == 1 > trusted_share(swinging * np.linspace(0.3, 1, PARTS)[:, None])
