"""No number in a file of requests is ignored, and no row that is not a flow is decided."""

import pytest

from pcapmp import InputError
from pcapmp.decisions.admission.request_file import read_requests


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "flows.csv").write_text(text, encoding="utf-8")
        return [request for _, request in read_requests(tmp_path / "flows.csv", 14)]

    return read


@pytest.mark.parametrize("title", ["count", "calls", "Qty", "Number of calls", "Count (calls)"])
def test_the_count_has_many_names(read, title):
    assert read(f"preset,delay,{title}\ng711,500ms,500")[0].count == 500


@pytest.mark.parametrize(
    ("cell", "count"),
    [("2.00", 2), ("2,00", 2), ("1 000", 1000), ("1\u202f000", 1000), ("1'000", 1000), ("1E+03", 1000)],
)
def test_counts_as_spreadsheets_write_them(read, cell, count):
    assert read(f"preset;delay;count\ng711;500ms;{cell}")[0].count == count


def test_columns_named_as_in_python(read):
    (flow,) = read("rate_bps,burst_bytes,delay_ns,peak_bps,packet_bytes\n1 000 000,3000,5000000,2000000,200")
    assert (flow.rate_bps, flow.peak_bps, flow.packet_bytes) == (1e6, 2e6, 200)


@pytest.mark.parametrize(
    ("title", "cell", "cause"),
    [
        ("epsilon", "1e-6", "'epsilon' holds numbers"),
        ("Loss", "0.1 %", "'Loss' holds numbers"),
        ("lines", "500 calls", "'lines' holds numbers"),
        ("jitter", "5ms", "'jitter' holds numbers"),
        ("#", "500", "'#' holds numbers"),
        ("", "500", "column 2 holds numbers"),
        ("count", "1.000", "ambiguous"),
        ("count", '"1,000"', "ambiguous"),
        ("count", "2.5", "not a whole number"),
        ("count (thousands)", "2", "unknown unit"),
    ],
)
def test_a_number_that_is_not_understood_is_refused(read, title, cell, cause):
    with pytest.raises(InputError, match=cause):
        read(f"preset,{title},delay\ng711,{cell},500ms")


def test_words_dates_addresses_notes_and_row_numbers_are_passed_over(read):
    text = "#,preset,delay,owner,from,host,note: ticket\n1,g711,1s,Ann,2024-05-01,10.0.0.1,\n2,opus,1s,Bo,,,7"
    assert len(read(text)) == 2


@pytest.mark.parametrize("total", ["Total,3Mbps,4kB,40ms", "Grand total:,3Mbps,4kB,", "SUM,,,"])
def test_a_total_is_no_flow(read, total, caplog):
    flows = read(f"name,rate,burst,delay\na,1Mbps,2kB,20ms\ntotal recall,2Mbps,2kB,20ms\n{total}")
    assert [flow.name for flow in flows] == ["a", "total recall"]
    assert "line 4: passing over" in caplog.text


def test_a_total_that_may_be_a_flow_is_refused(read):
    with pytest.raises(InputError, match="line 3: is called 'total', but is not the sum"):
        read("name,rate,burst,delay\na,1Mbps,2kB,20ms\ntotal,5Mbps,2kB,20ms")


def test_a_huge_file_is_refused(read):
    with pytest.raises(InputError, match="larger than 16 MiB"):
        read("rate,burst,delay\n" + "1Mbps,2kB,1s\n" * 1_300_000)
