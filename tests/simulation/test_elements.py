"""The elements give the service that they claim, and not much more."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from pcapmp.errors import InputError
from pcapmp.minplus import delay_bound, rate_latency, token_bucket
from pcapmp.simulation import (
    DeficitRoundRobin,
    Delay,
    Fifo,
    Greedy,
    Link,
    Pareto,
    Poisson,
    Queue,
    Replay,
    Shaper,
    Steady,
    simulate,
)

rates = st.integers(10, 100).map(lambda mbps: mbps * 1e6)
sizes = st.integers(60, 1514)
buffers = st.none() | st.integers(3000, 30_000)
bounded_cross = st.one_of(
    st.builds(Steady, st.floats(1e6, 9e6), size_bytes=sizes),
    st.builds(Greedy, st.floats(1e6, 9e6), st.integers(1514, 20_000), start_ns=st.integers(0, 10**7), size_bytes=sizes),
)
links = st.builds(Link, rates, buffer_bytes=buffers)
shapers = st.builds(Shaper, rates, st.integers(1514, 20_000), st.none() | st.just(2e8), buffer_bytes=buffers)
delays = st.builds(Delay, st.integers(0, 10**7))
costly = st.builds(
    Queue, rates, overhead_bytes=st.integers(0, 50), cells=st.booleans(), packet_ns=st.integers(0, 10**5)
)
fifos = st.builds(Fifo, rates, bounded_cross, buffer_bytes=buffers)
round_robins = st.builds(
    DeficitRoundRobin,
    rates,
    bounded_cross | st.builds(Poisson, st.floats(5e7, 2e8), size_bytes=sizes),
    st.integers(200, 5000),
    buffer_bytes=buffers,
)


@st.composite
def traffic(draw):
    random = np.random.default_rng(draw(st.integers(0, 1000)))
    gaps_ns = random.exponential(draw(st.sampled_from([1e4, 3e5, 3e6])), 200) * (random.random(200) < 0.3)
    return Replay(np.cumsum(gaps_ns), random.choice(draw(st.lists(sizes, min_size=1, max_size=3)), 200))


def delivered(simulation):
    table = simulation.table.drop_null()
    return (table[name].to_numpy() for name in ("arrival_ns", "departure_ns", "size"))


def late_packets(simulation, curve, rounding_ns):
    """Those just before whose departure D is below A ⊗ curve."""
    arrival_ns, departure_ns, size = delivered(simulation)
    before = np.cumsum(size) - size
    return [
        packet
        for packet, leaves_ns in enumerate(departure_ns - rounding_ns)
        if np.min(before[: packet + 1] + curve(leaves_ns - arrival_ns[: packet + 1])) > before[packet]
    ]


@pytest.mark.parametrize(
    "elements",
    [links, shapers, delays, fifos, round_robins, costly],
    ids=["link", "shaper", "delay", "fifo", "drr", "costly"],
)
@given(source=traffic(), data=st.data())
def test_the_true_curve_of_an_element_holds_on_every_packet(elements, source, data):
    simulation = simulate(source, data.draw(elements))
    assert simulation.is_bound
    assert late_packets(simulation, simulation.service_curve, rounding_ns=2) == []


@given(traffic(), st.lists(links | shapers | delays | fifos | round_robins, min_size=2, max_size=4))
def test_the_true_curve_of_a_path_holds_on_every_packet(source, path):
    simulation = simulate(source, path)
    assume(simulation.is_bound)
    assert late_packets(simulation, simulation.service_curve, rounding_ns=2 * len(path)) == []


def test_loss_after_a_queue_voids_the_bound():
    path = [Link("10Mbps"), Link("5Mbps", buffer_bytes=3000)]
    simulation = simulate(Steady("20Mbps"), path, duration_ns="100ms")
    assert not simulation.is_bound
    assert simulation.between(1, 2).is_bound


def test_a_curve_that_is_too_good_is_caught():
    simulation = simulate(Steady("20Mbps"), Link("10Mbps"), duration_ns="100ms")
    assert late_packets(simulation, rate_latency("10.1Mbps", "1ms"), rounding_ns=2)


@given(traffic(), st.lists(links | shapers | delays, min_size=1, max_size=3))
def test_a_linear_path_never_serves_more_than_its_fluid_curve_and_a_packet(source, path):
    simulation = simulate(source, path)
    arrival_ns, departure_ns, size = delivered(simulation)
    for first in range(0, len(size), 10):
        allowed = simulation.fluid_curve(departure_ns[first:] - arrival_ns[first] + float(len(path)))
        assert np.all(np.cumsum(size[first:]) <= allowed + 1e-6)


@pytest.mark.parametrize(
    "element", [Link("25Mbps"), Shaper("25Mbps", "15kB"), Fifo("50Mbps", Greedy("25Mbps", "30kB"))], ids=repr
)
def test_a_greedy_flow_comes_close_to_the_delay_bound(element):
    simulation = simulate(Greedy("25Mbps", "150kB"), element, duration_ns="1s")
    arrival_ns, departure_ns, _ = delivered(simulation)
    bound_ns = delay_bound(token_bucket("25Mbps", "150kB"), simulation.service_curve)
    share = 0.5 if isinstance(element, Fifo) else 0.98  # a burst gets all of a FIFO link, not just what is unused
    assert share * bound_ns <= (departure_ns - arrival_ns).max() <= bound_ns + 1


@pytest.mark.parametrize(
    ("element", "share_bps"),
    [
        (Fifo("50Mbps", Steady("25Mbps")), 50e6 * 75 / (75 + 25)),
        (DeficitRoundRobin("50Mbps", Steady("40Mbps", size_bytes=300)), 25e6),
        (DeficitRoundRobin("50Mbps", Poisson("10Mbps")), 40e6),
    ],
)
def test_an_overloaded_link_is_shared_as_its_scheduler_says(element, share_bps):
    _, departure_ns, size = delivered(simulate(Steady("75Mbps"), element, duration_ns="2s"))
    assert size.sum() * 8e9 / departure_ns[-1] == pytest.approx(share_bps, rel=0.01)


def test_a_full_buffer_drops_the_tail_of_a_burst():
    simulation = simulate(Replay([0] * 5, 1000), [Link("8Mbps", buffer_bytes=3000), Delay("1ms")])
    assert simulation.table["departure_ns"].to_pylist() == [2_000_000, 3_000_000, 4_000_000, None, None]


def test_a_path_may_lose_everything():
    simulation = simulate(Replay([0, 1]), [Link("8Mbps", buffer_bytes=100), Shaper("1Mbps", "2kB", "2Mbps")])
    assert simulation.table["departure_ns"].null_count == 2


def test_random_cross_traffic_gives_a_mean_and_no_bound():
    simulation = simulate(Steady("1Mbps"), [Link("1Gbps"), Fifo("50Mbps", Pareto("20Mbps"))], duration_ns="100ms")
    assert not simulation.is_bound
    assert simulation.between(0, 1).is_bound
    assert simulation.service_curve.rate_bps[-1] == pytest.approx(30e6)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Link(0), "Link, rate: 0 is not above zero"),
        (lambda: Link("25"), "has no unit"),
        (lambda: Shaper("25Mbps", "15kB", "10Mbps"), "the peak is below the rate"),
        (lambda: Fifo("25Mbps", Steady("25Mbps")), "leaves nothing"),
        (lambda: Fifo("25Mbps", "5Mbps"), "wanted a source"),
        (lambda: simulate(Steady("1Mbps"), Shaper("1Mbps", 100)), "holds no packet of 1250 bytes"),
    ],
)
def test_impossible_elements_are_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_a_seed_gives_the_packets_that_it_gave_in_the_first_release():
    path = [Shaper("15Mbps", "9kB", "70Mbps"), Fifo("30Mbps", Poisson("11Mbps"), buffer_bytes=9000)]
    path.append(DeficitRoundRobin("25Mbps", Pareto("20Mbps"), 700, buffer_bytes=30_000))
    arrival_ns, departure_ns, _ = delivered(simulate(Poisson("13Mbps"), path, duration_ns="1s", seed=4))
    assert (len(arrival_ns), int(arrival_ns.sum()), int(departure_ns.sum())) == (1232, 603714770307, 615397364256)
