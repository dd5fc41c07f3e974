import dataclasses

import pyarrow as pa

from pcapmp.api.result import Result, tables_of
from pcapmp.batches.pairs import Pair
from pcapmp.batches.summary import Outcome, summarize
from pcapmp.results.provenance import Provenance
from tests.support.made_results import made_result


def outcome(**details):
    tables = dataclasses.replace(tables_of(made_result()), details={k: pa.table(v) for k, v in details.items()})
    return Outcome.of("analyzed", tables)


def summary(further, outcomes):
    pairs = [Pair(name, "in", "out", further=cells) for name, cells in further.items()]
    return Result(summarize(pairs, outcomes, Provenance("batch")))


def test_paths_are_gathered_from_the_pairs_that_have_one():
    further = {"a": {"site": "Bern"}, "b": {"site": "Chur"}, "c": {"site": "Sion"}}
    both_ways = {"direction": ["forward", "reverse"], "link_rate_bps": [1e7, None]}
    found = summary(further, [outcome(), outcome(path=both_ways, timeline={"lost": [1]}), Outcome.failure("gone")])
    assert found.details["path"].to_pylist() == [
        {"name": "b", "direction": "forward", "link_rate_bps": 1e7, "site": "Chur"},
        {"name": "b", "direction": "reverse", "link_rate_bps": None, "site": "Chur"},
    ]
    assert set(found.details) == {"pairs", "warnings", "path", "totals"}
    assert found.details["warnings"].to_pylist() == [
        {"name": "c", "code": "pair_failed", "message": "gone", "site": "Sion"}
    ]


def test_a_manifest_column_never_hides_one_of_ours():
    found = summary({"a": {"status": "live", "rate_bps": "5", "manifest_status": "x"}}, [outcome()])
    (listed,), (row,) = found.details["pairs"].to_pylist(), found.aggregates.to_pylist()
    assert (listed["status"], listed["manifest_status"], row["manifest_status"]) == ("analyzed", "live", "live")
    assert (row["rate_bps"], row["manifest_rate_bps"]) == (made_result().aggregates["rate_bps"][0].as_py(), "5")
    assert row["manifest_manifest_status"] == "x"
