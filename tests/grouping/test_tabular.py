"""Tables of packets that are already matched."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from pcapmp.errors import InputError
from pcapmp.grouping.tabular import match_table
from pcapmp.options import MatchOptions
from pcapmp.runtime.workspace import Workspace
from tests.matching.scenes import Seen
from tests.support.captures import EPOCH_NS

COLUMNS = {"arrival_ns": [5, 1, 3, 4], "departure_ns": [9, None, 4, 6], "size": [10, 20, 30, 40], "kind": list("abab")}


def see(table, **options):
    return Seen(match_table(table, MatchOptions(**options), Workspace()))


def categorical(columns):
    return pl.DataFrame(columns, schema_overrides={"kind": pl.Categorical})


@pytest.mark.parametrize(
    "library", [dict, pa.table, pa.record_batch, pl.DataFrame, pl.LazyFrame, categorical, pd.DataFrame]
)
def test_every_library(library):
    seen = see(library(COLUMNS), by=("kind",))
    assert (seen.delays_ns("kind=a"), seen.sizes("kind=a")) == ([1, 4], [30, 10])
    assert seen.counts("kind=b") == {"packets": 1, "lost": 1}
    assert seen.matched.unmatched.entered.all()


def test_the_table_is_left_as_it_was():
    table = pa.table(COLUMNS | {"departure_ns": [9, 2, 4, 6]})
    see(table)
    assert table["arrival_ns"].to_pylist() == [5, 1, 3, 4]


def test_where_direction_and_key_functions():
    table = COLUMNS | {"direction": ["reverse", "forward", "forward", "forward"]}
    seen = see(table, where="size <> 20", by=("big",), keys={"big": lambda rows: rows["size"] > 35})
    assert seen.labels == [("big=False", "forward"), ("big=False", "reverse"), ("big=True", "forward")]
    assert seen.matched.skipped == {"left out by --where": 1}


def test_timestamps_keep_their_nanoseconds():
    times = {"arrival_ns": pd.to_datetime([EPOCH_NS + 1] * 2), "departure_ns": pd.to_datetime([EPOCH_NS + 8, None])}
    assert see(pd.DataFrame(times | {"size": [1, 1]})).delays_ns() == [7]


def test_labels_of_different_keys_differ():
    seen = see(COLUMNS | {"kind": ["none", None, "a,b=c", "a"]}, by=("kind",))
    assert [label for label, _ in seen.labels] == ["kind=a", 'kind="a,b=c"', 'kind="none"', "kind=none"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"arrival_ns": [5, None, 3, 4]}, "first in row 1, arrival_ns is missing"),
        ({"departure_ns": [9, 9, 2, 9]}, "first in row 2, departure_ns is before"),
        ({"departure_ns": [None] * 4}, "every packet in it was lost"),
        ({"departure_ns": [9, 2**63 - 1, 9, 9]}, "mark a lost packet with a null"),
        ({"departure_ns": [float(EPOCH_NS)] * 4}, "too large for a float"),
        ({"departure_ns": [9, float("inf"), 9, 9]}, "too large for a float"),
        ({"arrival_ns": [0.5, 1, 2, 3]}, "not a whole number"),
        ({"arrival_ns": list("1234")}, "holds string values"),
        ({"size": [1, 0, 1, 1]}, "size is not a number of bytes"),
        ({"size": pa.array([2**63] * 4, pa.uint64())}, "does not fit"),
        ({"direction": ["forward", "up", None, "reverse"]}, "in 2 of the table's rows"),
    ],
)
def test_bad_values(change, cause):
    with pytest.raises(InputError, match=cause):
        see(COLUMNS | change)


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        ([1, 2], {}, "it is a list"),
        ({"arrival_ns": [1]}, {}, "no columns named 'departure_ns'; it has arrival_ns"),
        (pa.table(COLUMNS).slice(0, 0), {}, "no rows"),
        (COLUMNS, {"by": ("colour",)}, "no key 'colour'; the keys are .*kind"),
        (COLUMNS | {"kind": [[1]] * 4}, {"by": ("kind",)}, "wanted numbers or text"),
        (COLUMNS, {"overhead_bytes": 38}, "captures only"),
    ],
)
def test_bad_tables(table, options, cause):
    with pytest.raises(InputError, match=cause):
        see(table, **options)
