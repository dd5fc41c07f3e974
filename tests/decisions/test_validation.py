import json

import pytest

import pcapmp
from pcapmp import InputError
from pcapmp.cli.main import run
from pcapmp.minplus import rate_latency
from pcapmp.simulation import Delay, Link, OnOff, Replay, Steady, simulate
from tests.support.captures import EPOCH_NS, ethernet, pcap, udp
from tests.support.made_results import MS, made_result, row, thin_row
from tests.support.samples import analyzed, pair


@pytest.fixture(scope="module")
def captures(tmp_path_factory):
    """100 packets to port 9000 and 200 to port 9001, each 3 ms on the way."""
    sources = [Steady("800kbps", size_bytes=1000), Steady("800kbps", size_bytes=500)]
    return simulate(sources, Delay("3ms"), duration_ns="1s").write(tmp_path_factory.mktemp("captures"))


def promise(latency="3ms", **changes):
    return row(guarantee=rate_latency("8Gbps", latency), **changes)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("shaper", {}),
        ("tcp", {}),
        ("classes", {"by": "dscp", "overhead_bytes": 38}),
        ("fifo", {"where": "dst_port = 9000"}),
        ("tcp", {"window_ns": "500ms"}),
        ("fifo", {"epsilon": 0.01}),
    ],
)
def test_a_guarantee_holds_on_its_own_captures(name, arguments):
    result = analyzed(name, **arguments)
    validation = result.validate(*pair(name))
    assert validation.outcome == "holds"
    assert validation.packets + validation.unchecked == sum(result.aggregates["packets"].to_pylist())
    assert bool(validation.late) == ("epsilon" in arguments)


def test_counts_packets_that_are_later_than_the_timestamps_can_be_wrong(captures):
    assert made_result(promise()).validate(*captures)
    assert made_result(promise(3 * MS - 85)).validate(*captures)
    validation = made_result(promise(3 * MS - 5000)).validate(*captures)
    assert (validation.outcome, validation.packets, validation.late) == ("violated", 300, 300)
    assert validation.worst_excess_ns == 5000


def test_each_aggregate_has_its_own_allowance(captures):
    rows = promise("1ms", aggregate="dst_port=9000"), promise(aggregate="dst_port=9001")
    validation = made_result(*rows, by=["dst_port"], epsilon=0.5).validate(*captures)
    assert (validation.outcome, validation.late, validation.allowed_late) == ("violated", 100, 150)
    assert "dst_port=9000" in validation.reason


def test_never_passes_on_what_it_did_not_check(captures):
    with pytest.raises(InputError, match="nothing to check"):
        made_result(promise(aggregate="dst_port=1"), by=["dst_port"]).validate(*captures)
    with pytest.raises(InputError, match="no guarantee to check"):
        made_result(thin_row()).validate(*captures)
    validation = made_result(promise(aggregate="dst_port=9000"), by=["dst_port"]).validate(*captures)
    assert (validation.outcome, validation.packets, validation.unchecked) == ("unknown", 100, 200)


def test_a_path_that_drops_most_packets_does_not_pass(tmp_path):
    captures = simulate(Steady("8Mbps"), Link("1Mbps", buffer_bytes=3000), duration_ns="1s").write(tmp_path / "pair")
    validation = made_result(promise("1s")).validate(*captures)
    assert (validation.outcome, validation.late) == ("unknown", 0)


def test_nor_does_one_that_drops_a_fifth(tmp_path):
    captures = simulate(Steady("10Mbps"), Link("8Mbps", buffer_bytes=3000), duration_ns="1s").write(tmp_path / "pair")
    assert made_result(row(guarantee=rate_latency("7Mbps", "1s"))).validate(*captures).outcome == "unknown"


def test_a_relative_promise_is_checked_above_the_smallest_delay(captures):
    validation = made_result(promise("1us", latency_relative=True)).validate(*captures)
    assert (validation.outcome, [warning.code for warning in validation.warnings]) == ("holds", ["relative"])


def test_captures_without_a_common_clock_cannot_confirm_a_latency(tmp_path):
    times_ns = [n * MS + n * n % 7 * 1000 for n in range(500)]
    early, late = (
        simulate(Replay([start + t for t in times_ns]), Delay("1ms"), duration_ns="2h").write(tmp_path / str(start))
        for start in (0, 3600 * 10**9)
    )
    assert made_result(promise()).validate(late[0], early[1]).outcome == "unknown"


def test_a_chain_holds_from_end_to_end(tmp_path):
    path = [Link("40Mbps"), Delay("2ms"), Link("25Mbps")]
    ends = simulate(OnOff("60Mbps"), path, duration_ns="2s").write(tmp_path / "pair", every_point=True)
    middle = tmp_path / "pair" / "point2.pcap"
    chained = pcapmp.chain(pcapmp.analyze(ends[0], middle), pcapmp.analyze(middle, ends[1]))
    assert not chained.warnings
    assert chained.validate(*ends)


def test_the_command(captures, tmp_path, capsys):
    words = ["validate", str(tmp_path), *map(str, captures)]
    made_result(promise()).save(tmp_path)
    assert run(words) == 0
    assert capsys.readouterr().out.startswith("holds: All 300 packets")
    made_result(promise("1ms")).save(tmp_path)
    assert run([*words, "--json"]) == 1
    said = json.loads(capsys.readouterr().out)
    assert (said["packets"], said["late"], said["worst_excess_ns"]) == (300, 300, 2 * MS)


@pytest.mark.parametrize(
    ("later", "outcome"),
    [
        ([Link(20e6), Delay("2ms")], "holds"),
        ([Link(20e6), Delay("5ms")], "violated"),
        ([Link(18e6), Delay("2ms")], "violated"),
    ],
)
def test_the_model_is_tested_whatever_the_traffic_has_become(tmp_path, later, outcome):
    measured = simulate(OnOff(80e6, on_to_off=0.02), [Link(20e6), Delay("2ms")], duration_ns="2s")
    result = pcapmp.analyze(*measured.write(tmp_path / "measured"))
    validation = result.validate(
        *simulate(OnOff(60e6, on_to_off=0.005), later, duration_ns="2s", seed=1).write(tmp_path / "later")
    )
    (queue,) = validation.model
    assert (validation.outcome, queue["packets"]) == (outcome, validation.packets)
    assert queue["late"] == 0 if outcome == "holds" else queue["late"] > queue["packets"] / 4


def written(folder, packets):
    """Captures of (arrival, departure or None, size) on one flow."""
    folder.mkdir()

    def frame(n, size, ttl):
        return ethernet(udp(n.to_bytes(4).ljust(size - 42, b"\0"), ip_id=n, ttl=ttl))

    before = [(EPOCH_NS + a, frame(n, size, 64)) for n, (a, _, size) in enumerate(packets)]
    after = [(EPOCH_NS + d, frame(n, size, 63)) for n, (_, d, size) in enumerate(packets) if d]
    for name, records in (("in", before), ("out", after)):
        (folder / name).write_bytes(pcap(records, snap=96))
    return folder / "in", folder / "out"


def call(is_lost, sizes=(214,)):
    sent = [(n * 20 * MS + n * n % 977, sizes[n % len(sizes)]) for n in range(3000)]
    return [(t, None if is_lost(n) else t + MS + n % 7 * 100, size) for n, (t, size) in enumerate(sent)]


@pytest.mark.parametrize(
    ("later", "fault"),
    [
        (call(lambda n: n * n % 101 == 36), None),
        (call(lambda n: 900 <= n < 930), "had an outage"),
        (call(lambda n: n * n % 101 < 9), "no full queue"),
        (call(lambda n: n % 200 == 199, [214] * 199 + [1514]), "loses large packets"),
    ],
)
def test_loss_that_the_result_did_not_know_of_is_a_violation(tmp_path, later, fault):
    result = pcapmp.analyze(*written(tmp_path / "measured", call(lambda n: n * n % 101 == 49)))
    validation = result.validate(*written(tmp_path / "later", later))
    assert validation.outcome == ("violated" if fault else "holds")
    assert (fault or "in time") in validation.reason


def window_limited(rate_bps, window):
    """A sender that keeps `window` packets in flight, and so never waits longer, however slow the link."""
    packets, free_ns = [], 0
    for n in range(3000):
        arrival_ns = packets[n - window][1] + 2 * MS if n >= window else n * 20_000
        free_ns = max(free_ns, arrival_ns) + round(1000 * 8e9 / rate_bps)
        packets.append((arrival_ns, free_ns + 2 * MS, 1000))
    return packets


def test_a_slower_link_shows_though_the_sender_slowed_down_with_it(tmp_path):
    later = written(tmp_path / "later", window_limited(4e6, 20))
    validation = made_result(row(guarantee=rate_latency("7.6Mbps", "200ms"))).validate(*later)
    assert (validation.outcome, validation.late) == ("violated", 0)
    assert "carries only 4 Mbit/s" in validation.reason
    assert made_result(row(guarantee=rate_latency("3.9Mbps", "200ms"))).validate(*later)


@pytest.mark.parametrize(
    "packets",
    [
        call(lambda n: 900 <= n < 1500),
        call(lambda n: n * n % 101 < 30),
        [(a, max(d, 300 * MS + n * 1000), size) for n, (a, d, size) in enumerate(window_limited(4e6, 20))],
    ],
)
def test_a_result_holds_on_its_own_captures_however_bad(tmp_path, packets):
    own = written(tmp_path / "own", packets)
    assert pcapmp.analyze(*own).validate(*own)
