import json

import numpy as np
import pytest

import pcapmp
from pcapmp import InputError, Notice
from pcapmp.cli.main import run
from pcapmp.decisions.chaining import _convolved
from pcapmp.minplus import Curve, convolve, rate_latency, token_bucket
from tests.support.made_results import MS, made_result, row, thin_row
from tests.support.samples import analyzed

FAST = rate_latency("80Mbps", "3ms")


def chained(*rows, **options):
    """Hops that share their captures."""
    return pcapmp.chain(
        *(made_result(each, inputs=(f"{n}.pcap", f"{n + 1}.pcap"), **options) for n, each in enumerate(rows))
    )


def only_row(result):
    (found,) = result.aggregates.to_pylist()
    return found


def ask(result, burst="5kB", delay="1s", **more):
    return result.admit(rate_bps="1Mbps", burst_bytes=burst, delay_ns=delay, **more)


def test_latencies_add_and_the_burst_is_paid_once():
    path = chained(row(guarantee=FAST), row(), row(guarantee=FAST))
    assert [only_row(path)[name] for name in ("rate_bps", "latency_ns", "tight_hop")] == [8e6, 8 * MS, "hop 2"]
    assert ask(path).delay_bound_ns == 23 * MS
    assert not path.warnings


@pytest.mark.parametrize(
    ("tight", "other", "wanted"),
    [
        ("linear", "linear", "linear"),
        ("linear", "unsaturated", "linear"),
        ("linear", "nonlinear", "nonlinear"),
        ("unsaturated", "nonlinear", "unsaturated"),
    ],
)
def test_verdicts(tight, other, wanted):
    assert only_row(chained(row(verdict=tight), row(guarantee=FAST, verdict=other)))["verdict"] == wanted


def test_a_hop_without_a_guarantee_leaves_none():
    path = chained(row(), thin_row())
    assert (only_row(path)["verdict"], len(path.curves), ask(path).decision) == ("insufficient", 0, "unknown")


def test_one_relative_latency_makes_the_path_relative():
    path = chained(row(delay_min_ns=MS), row(guarantee=FAST, latency_relative=True))
    assert ask(path).decision == "unknown"
    assert ask(path, base_delay_ns="11ms").delay_bound_ns == 30 * MS


def test_the_smallest_buffer_counts_however_long_the_other_hops():
    far = row(guarantee=rate_latency("80Mbps", "50ms"), delay_min_ns=50 * MS)
    path = chained(far, row(buffer_bytes=10_000, lost=1, packets=999))
    assert [ask(path, burst, alone=True).decision for burst in (9750, 9751)] == ["admit", "reject"]


def test_other_traffic_at_a_later_hop_counts():
    path = chained(row(), row(guarantee=FAST, packets=5000, envelope=token_bucket("5Mbps", "30kB")))
    assert (ask(path).delay_bound_ns, ask(path).max_rate_bps) == (50 * MS, 3e6)
    assert [warning.code for warning in path.warnings] == ["hop_traffic"]


def test_the_reverse_direction_enters_at_the_last_hop():
    path = chained(row(direction="reverse"), row(direction="reverse", envelope=token_bucket("2Mbps", "3kB")))
    assert path.curve("envelope", direction="reverse")(0) == 3000


def test_the_worst_window_of_a_hop_counts():
    windows = made_result(row(window_start_ns=0), row(window_start_ns=9, guarantee=rate_latency("4Mbps", "1ms")))
    path = pcapmp.chain(windows, made_result(row(guarantee=FAST)))
    assert (only_row(path)["rate_bps"], only_row(path)["latency_ns"]) == (4e6, 5 * MS)
    outage = made_result(row(window_start_ns=0), thin_row(window_start_ns=9, lost=500))
    assert ask(pcapmp.chain(outage, made_result())).decision == "unknown"


def test_epsilons_add_and_warnings_travel():
    path = chained(row(), row(), epsilon=0.01, warnings=[Notice("clock", "corrected")])
    assert ask(path).epsilon == 0.02
    assert [warning.message for warning in path.warnings] == ["hop 1: corrected", "hop 2: corrected"]


def test_says_what_the_hops_do_not_share():
    path = pcapmp.chain(made_result(row(), row(aggregate="b")), made_result(overhead_bytes=38))
    assert only_row(path)["aggregate"] == "all"
    assert {"partial", "hop_options"} <= {warning.code for warning in path.warnings}
    with pytest.raises(InputError, match="no aggregate in common"):
        pcapmp.chain(made_result(), made_result(row(aggregate="b")))
    with pytest.raises(InputError, match="two results"):
        pcapmp.chain(made_result())


def test_stored_curves_stay_under_the_exact_convolution():
    hops = analyzed("shaper"), analyzed("tcp"), analyzed("fifo")
    path, t_ns = pcapmp.chain(*hops), np.geomspace(1e3, 1e10, 3000)
    exact = convolve(*(hop.curve() for hop in hops))
    assert np.all((exact(t_ns) - 20 <= path.curve()(t_ns)) & (path.curve()(t_ns) <= exact(t_ns) + 1e-3))
    assert np.all(path.curve("estimate")(t_ns) <= hops[0].curve("estimate")(t_ns))
    assert len(path.curve("estimate").t_ns) <= 512


@pytest.mark.parametrize("seed", range(20))
def test_concave_guarantees_convolve_as_any_do(seed):
    random = np.random.default_rng(seed)

    def guarantee():
        t_ns, rates_bps = np.sort(random.uniform(0, 50 * MS, 3)), np.sort(random.uniform(1e6, 1e8, 3))[::-1]
        rises = np.diff(t_ns) * rates_bps[:-1] / 8e9 + (seed % 4 == 0) * 5000
        return Curve(t_ns, np.cumsum([seed % 2 * 3000, *rises]), rates_bps)

    curves, t_ns = [guarantee() for _ in range(3)], np.linspace(0, 300 * MS, 500)
    assert _convolved(curves)(t_ns) == pytest.approx(convolve(*curves)(t_ns))


def test_keys_and_chains_of_chains():
    classes = analyzed("classes", by="dscp")
    path = pcapmp.chain(pcapmp.chain(classes, classes), classes)
    assert path.aggregates["dscp"] == classes.aggregates["dscp"]
    assert path.aggregates["latency_ns"].to_pylist() == [3 * ns for ns in classes.aggregates["latency_ns"].to_pylist()]


def test_the_command(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made_result(row(guarantee=Curve([MS], [5000], [2e7]))).save("access")
    made_result().save("core")
    assert run(["chain", "access", "core", "-o", "path"]) == 0
    assert "the tight hop is core" in capsys.readouterr().out
    assert run(["chain", "access", "core", "-o", "path", "--json"]) == 0
    said = json.loads(capsys.readouterr().out)
    assert (said["aggregates"][0]["latency_ns"], [hop["hop"] for hop in said["hops"]]) == (3 * MS, ["access", "core"])
    assert ask(pcapmp.load("path"))
    assert run(["chain", "access", "core", "-o", "./core/"]) == 2
    assert pcapmp.load("core").metadata["command"] == "analyze"
