import dataclasses
import functools
import json

import pyarrow as pa
import pytest

import pcapmp
from pcapmp.api.result import tables_of
from pcapmp.batches.pairs import Pair
from pcapmp.batches.summary import Outcome, summarize
from pcapmp.cli.main import run
from pcapmp.decisions.comparison_words import FIGURES, headline
from pcapmp.errors import InputError
from pcapmp.results import store
from pcapmp.results.provenance import Provenance
from tests.support import office
from tests.support.office import BLOCKED, CALL, MS
from tests.support.samples import ROOT


@functools.cache
def day(seed=0, slower_ns=0, backup=True, without=None, blocking=None, by="kind", **options):
    packets = [each for each in office.packets(seed, slower_ns, backup) if each.port != without]
    table = {
        "arrival_ns": [each.arrival_ns for each in packets],
        "departure_ns": [None if each.port == blocking else each.departure_ns for each in packets],
        "size": [each.size for each in packets],
        "kind": [{CALL: "call", BLOCKED: "<b>blocked"}.get(each.port, "data") for each in packets],
    }
    return pcapmp.analyze_table(table, by=by, **options)


def call(before, after):
    return next(row for row in pcapmp.compare(before, after).aggregates if row["aggregate"] == "kind=call")


def changed(result, **fields):
    return pcapmp.Result(dataclasses.replace(tables_of(result), **fields))


@pytest.mark.parametrize("backup", [False, True])
def test_other_draws_of_the_same_traffic_are_the_same(backup):
    assert {pcapmp.compare(day(0, 0, backup), day(seed, 0, backup)).change for seed in range(5)} == {"same"}


@pytest.mark.parametrize("options", [{}, {"window_ns": 5000 * MS}])
def test_three_milliseconds_show_beside_a_congested_episode(options):
    row = call(day(**options), day(1, 3 * MS, **options))
    assert (row["change"], row["worse"], row["delay_p50_change_ns"]) == ("worse", ["delay_min", "delay_p50"], 3 * MS)
    assert call(day(1, 3 * MS, **options), day(**options))["better"] == row["worse"]


def test_a_few_microseconds_do_not():
    assert call(day(), day(0, 20_000))["change"] == "same"


def test_a_new_episode_does_not_excuse_itself():
    assert call(day(backup=False), day())["worse"] == ["loss", "delay_p99", "delay_p999", "loss_run"]


def test_a_flow_that_is_newly_blocked():
    row = call(day(), day(blocking=CALL))
    assert (row["worse"], row["loss_after"], row["delay_p50_change_ns"]) == (["loss", "loss_run"], 1, None)


def test_aggregates_of_one_result_are_listed():
    comparison = pcapmp.compare(day(), day(without=CALL))
    assert (comparison.only_before, comparison.only_after) == (
        ({"aggregate": "kind=call", "direction": "forward"},),
        (),
    )


def test_relative_delays_are_compared_above_their_lowest():
    rows = day(0, 3 * MS).aggregates
    rows = rows.set_column(rows.column_names.index("latency_relative"), "latency_relative", pa.repeat(True, len(rows)))
    comparison = pcapmp.compare(day(), changed(day(0, 3 * MS), aggregates=rows))
    assert comparison.change == "same"
    assert "relative" in [warning.code for warning in comparison.warnings]


def test_results_of_release_1(capsys):
    old = str(ROOT / "tests/results/format_1")
    assert run(["compare", old, old]) == 0
    assert "no_parts" in capsys.readouterr().err
    assert call(changed(day(), details={}), changed(day(0, 3 * MS), details={}))["worse"] == ["delay_min"]


def test_mismatched_results_are_refused():
    for other, cause in (
        (day(by=None), "has --by kind, and the later result has no --by"),
        (day(window_ns=5000 * MS), "differ in --window"),
        (day(where="kind = 'data'"), "no aggregate in common"),
        (pcapmp.chain(*[day(where="kind = 'call'")] * 2), "is a chain"),
    ):
        with pytest.raises(InputError, match=cause):
            pcapmp.compare(day(where="kind = 'call'"), other)


def test_the_command_and_its_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    path = pa.table({"direction": ["forward"], "link_rate_bps": [1e7], "scheduler": ["fifo"]})
    changed(day(), details=tables_of(day()).details | {"path": path}).save("before")
    changed(day(0, 3 * MS), details={"parts": tables_of(day(0, 3 * MS)).details["parts"]}).save("after")
    assert run(["compare", "after", "before", "--json"]) == 0
    said = json.loads(capsys.readouterr().out)
    assert (said["change"], said["path"][0]["before"], said["path"][0]["after"]["scheduler"]) == (
        "better",
        None,
        "fifo",
    )
    assert run(["compare", "before", "after", "--report", "change.html"]) == 1
    page = (tmp_path / "change.html").read_text("utf-8")
    for text in capsys.readouterr().out, page:
        assert "the lowest delay went from 160 µs to 3.16 ms" in " ".join(text.split())
        assert "10 Mbit/s" in text
    assert "&lt;b&gt;blocked" in page and "<b>blocked" not in page
    assert run(["compare", "before", "after", "--report", "change.png"]) == 2


def test_two_pairs_of_a_batch(tmp_path, capsys):
    pairs = [Pair(name, "in", "out") for name in ("mon/1", "tue", "wed")]
    results = [tables_of(day()), tables_of(day(0, 3 * MS))]
    outcomes = [*(Outcome.of("analyzed", each) for each in results), Outcome.failure("the disk is full")]
    store.save(summarize(pairs, outcomes, Provenance("batch")), tmp_path / "nightly")
    for pair, result in zip(pairs, results, strict=False):
        store.save(result, tmp_path / "nightly" / pair.folder)
    batch = str(tmp_path / "nightly")
    assert run(["compare", "--batch", batch, "mon/1", "tue"]) == 1
    for words, cause in (
        (["--batch", batch, "tue", "wed"], "the disk is full"),
        (["--batch", batch, "tue", "thu"], "it has 'mon/1', 'tue', 'wed'"),
        ([batch, batch], "is a whole batch"),
    ):
        assert run(["compare", *words]) == 2
        assert cause in capsys.readouterr().err


def steady(delays_ns):
    arrival_ns = [n * 20 * MS for n in range(len(delays_ns))]
    departure_ns = [delay and t + delay for t, delay in zip(arrival_ns, delays_ns, strict=True)]
    return pcapmp.analyze_table(
        pa.table({"arrival_ns": arrival_ns, "departure_ns": departure_ns, "size": [214] * len(delays_ns)})
    )


RAMP = [MS + n * 6000 for n in range(3000)]


@pytest.mark.parametrize(
    ("before", "after", "figure"),
    [
        (RAMP, [RAMP[n * 1237 % 3000] for n in range(3000)], "ipdv_p99"),
        (
            [None if n % 100 == 50 else MS for n in range(3000)],
            [None if 900 <= n < 930 else MS for n in range(3000)],
            "loss_run",
        ),
        ([MS] * 3000, [111 * MS if n % 200 == 7 else MS for n in range(3000)], "reordering"),
    ],
)
def test_the_same_delays_or_losses_in_another_order_can_be_worse(before, after, figure):
    before, after = steady(before), steady(after)
    assert figure in pcapmp.compare(before, after).aggregates[0]["worse"]
    assert figure in pcapmp.compare(after, before).aggregates[0]["better"]
    assert FIGURES[figure] in headline(pcapmp.compare(before, after))


def test_a_slower_link_is_worse_though_no_packet_felt_it():
    def on(**figures):
        path = {"direction": "forward", "link_rate_bps": 1e7, "hidden_rate_bps": 0.0, "buffer_bytes": 1000} | figures
        return changed(day(), details=tables_of(day()).details | {"path": pa.Table.from_pylist([path])})

    comparison = pcapmp.compare(on(), on(link_rate_bps=8e6))
    assert (comparison.change, comparison.path[0]["worse"]) == ("worse", ["link_rate_bps"])
    assert "link rate (forward) went from 10 Mbit/s to 8 Mbit/s" in headline(comparison)
    assert pcapmp.compare(on(hidden_rate_bps=3e6), on()).change == "better"
    comparison = pcapmp.compare(on(), on(link_rate_bps=9.8e6, buffer_bytes=500))
    assert (comparison.change, comparison.path[0]["changed"]) == ("same", ["buffer_bytes"])
