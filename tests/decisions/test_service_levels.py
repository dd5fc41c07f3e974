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
from pcapmp.decisions.limits import Limit, read_limits
from pcapmp.decisions.service_levels import check_tables
from pcapmp.errors import InputError, Notice
from pcapmp.results import store
from pcapmp.results.provenance import Provenance
from tests.support.made_results import MS, made_result, row
from tests.support.samples import ROOT


@functools.cache
def measured(**options):
    """A call of 5 ms that loses 1 %, and data that takes 30 ms in its last third."""
    call = [(n * 20 * MS, None if n % 100 == 50 else 5 * MS, "call") for n in range(3000)]
    data = [(n * 20 * MS + 1, (30 if n >= 2000 else 10) * MS, "data") for n in range(3000)]
    rows = [{"arrival_ns": t, "departure_ns": d and t + d, "size": 214, "kind": kind} for t, d, kind in call + data]
    return tables_of(pcapmp.analyze_table(pa.Table.from_pylist(rows), by="kind", **options))


def outcome(tables, *maxima, **chosen):
    return check_tables(tables, read_limits(maxima), **chosen).outcome


@pytest.mark.parametrize(
    ("maxima", "wanted"),
    [
        (["delay_p99=30ms", "loss=1%", "loss_run_max=1", "reordering=0", "outage=0", "jitter=0"], "kept"),
        (["delay_p999_ns=29999999"], "broken"),
        (["delay_p99=30ms", "loss=0.99%"], "broken"),
        (["lost=29"], "broken"),
        (["kind=call:delay_max=5ms", "kind=data:loss=0"], "kept"),
        (["kind=video:delay_max=5ms", "loss=2%"], "unknown"),
        (["kind=video:delay_max=5ms", "loss=0"], "broken"),
    ],
)
def test_every_row_must_keep_every_limit(maxima, wanted):
    assert outcome(measured(), *maxima) == wanted


def test_rows_can_be_chosen():
    assert outcome(measured(), "delay_p99=5ms", "kind=data:delay_p99=1ms", aggregate="kind=call") == "kept"
    assert outcome(measured(), "loss=5%", direction="reverse") == "unknown"
    with pytest.raises(InputError, match="the result has 'kind=call', 'kind=data'"):
        outcome(measured(), "loss=5%", aggregate=["kind=cal"])


def test_each_window_is_held_to_the_limit():
    check = check_tables(measured(window_ns="20s"), read_limits({"delay_p50": 20 * MS, "loss": 0.01}))
    broken = [(each["aggregate"], each["window_start_ns"]) for each in check.rows if each["outcome"] == "broken"]
    assert (bool(check), broken, len(check.rows)) == (False, [("kind=data", 40_000 * MS)], 12)


@pytest.mark.parametrize(
    "text", ["delay_p99=6", "loss=0.1", "loss=101%", "speed=5ms", "delay_p99", "lost=1%", "a=b:loss"]
)
def test_a_bad_limit_gets_the_names(text):
    with pytest.raises(InputError, match=r"The names are delay_min, .* loss_run_max"):
        read_limits([text])


def test_what_the_trace_cannot_tell():
    relative = tables_of(made_result(row(delay_p99_ns=5 * MS, latency_relative=True)))
    assert [outcome(relative, f"delay_p99={limit}ms") for limit in (4, 6)] == ["broken", "unknown"]
    dropping = tables_of(made_result(row(lost=50), warnings=[Notice("dropped", "")]))
    assert [outcome(dropping, f"loss={limit}%") for limit in (1, 6)] == ["unknown", "kept"]
    old = store.load(ROOT / "tests/results/format_1")
    assert [outcome(old, limit) for limit in ("delay_p99=1h", "delay_p95=1h", "ipdv_p99=1h")] == [
        "kept",
        "unknown",
        "unknown",
    ]


def test_the_captures_own_loss_is_not_charged():
    rows = measured().aggregates
    rows = rows.set_column(rows.column_names.index("lost_capture"), "lost_capture", rows["lost"])
    assert outcome(dataclasses.replace(measured(), aggregates=rows), "loss=0") == "kept"


def test_an_archive_names_the_pair_and_does_not_pass_over_a_failed_one():
    pairs = [Pair(name, "in", "out") for name in ("mon", "tue")]
    archive = summarize(pairs, [Outcome.of("analyzed", measured()), Outcome.failure("no file")], Provenance("batch"))
    assert "In mon, kind=data" in check_tables(archive, read_limits(["delay_max=6ms"])).reason
    assert "In tue, its analysis failed: no file" in check_tables(archive, read_limits(["delay_max=1s"])).reason


def test_a_file_of_limits(tmp_path):
    file = tmp_path / "agreed.csv"
    file.write_text(
        "Agreed in May\n\nAggregate;Direction;Delay p99 (ms);Loss (%);Jitter\nkind=call;forward;5,5;0,1;\n*;;;2;3 ms\n"
    )
    assert read_limits(file=file) == (
        Limit("delay_p99", 5_500_000, "kind=call", "forward"),
        Limit("loss", 0.001, "kind=call", "forward"),
        Limit("ipdv_p99", 3 * MS),
        Limit("loss", 0.02),
    )
    for text, cause in (
        ("aggregate,loss\nall,1\n", "line 2: the limit on loss: '1' has no unit"),
        ("aggregate,loss,dealy_p99\nall,1%,5ms\n", "dealy_p99"),
        ("aggregate,loss\n,1%\n", "aggregate is missing"),
        ("aggregate,loss\nall,\n", "has no limit"),
    ):
        file.write_text(text)
        with pytest.raises(InputError, match=cause):
            read_limits(file=file)


def test_the_command(tmp_path, capsys):
    store.save(measured(), tmp_path)
    assert [run(["check", str(tmp_path), *words]) for words in ([], ["--max", "a:loss=1%"], ["--max", "loss=1%"])] == [
        2,
        3,
        0,
    ]
    assert "kept: All 2 checks were kept." in capsys.readouterr().out
    assert run(["check", str(tmp_path), "--max", "delay_p95=6ms", "--json"]) == 1
    assert json.loads(capsys.readouterr().out)["rows"][0]["value"] == 30 * MS
