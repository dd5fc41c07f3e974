import pytest

from pcapmp import InputError
from pcapmp.io.spreadsheet import as_text, parse_rows, read_rows
from pcapmp.units import parse_rate

PLAIN = "name,rate\nZürich,5\nBern,7\n"


def cells(content):
    return [row.cells for row in parse_rows(content, "list.csv", ("name", "rate"))]


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(PLAIN.replace(",", separator).encode() for separator in (";", "\t", "|", ", ")),
        *(PLAIN.replace("\n", ending).encode() for ending in ("\r\n", "\r", "\n\n", ",,\n,,,\n")),
        ("sep=;\n" + PLAIN.replace(",", ";")).encode(),
        ("Links, March\n\n" + PLAIN).encode(),
        PLAIN.replace("name,rate", " Name ,RATE").encode(),
        'rate,note,name\n5,"a, b","Zürich"\n7,,Bern'.encode(),
        "name,rate\nZürich,5\nname,rate\nBern,7\n".encode(),
    ],
)
def test_every_way_of_saving_gives_the_same_rows(content):
    assert cells(content) == [{"name": "Zürich", "rate": "5"}, {"name": "Bern", "rate": "7"}]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "no header row"),
        (b"name,speed\na,5\n", "no header row with the columns name, rate"),
        (b"name,rate,Rate\na,5,6\n", "more than one column"),
        (b"name,rate\na,2,5\n", "line 2: has more cells"),
        (b'name,rate\n"a,5\nb,6\n', "closing quote"),
        (b'name,rate,note\na,5,"open\nb,6,x\n', "line 2: .*closing quote"),
        (b"name,rate\na\0,2,5\n", "line 2: has more cells"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_what_cannot_be_read_safely_is_refused(content, cause):
    with pytest.raises(InputError, match=f"list.csv.*{cause}"):
        cells(content)


@pytest.mark.parametrize(
    ("header", "unit"), [("Rate (Mbit/s)", "Mbit/s"), ("rate_mbps", "mbps"), ("rate [k]", "k"), ("rate（M）", "M")]
)
def test_a_unit_in_the_header(header, unit):
    (row,) = parse_rows(f"{header}\n5\n".encode(), "list.csv", ("rate",), ("peak",))
    assert (row.line, row.cells, row.units) == (2, {"rate": "5", "peak": ""}, {"rate": unit})


def test_further_columns_are_kept_under_plain_names(caplog):
    content = b'Site Code,name,,NOTE,note\nBE,a,,"two\nlines"\n'
    (row,) = parse_rows(content, "list.csv", ("name",), keep_further=True)
    assert row.further == {"site_code": "BE", "note": "two\nlines", "note_2": ""}
    assert not caplog.text


def test_a_header_in_capitals_gives_bits():
    (row,) = parse_rows(b"RATE_MBPS\n5\n", "list.csv", ("rate",))
    assert parse_rate(row.cells["rate"] + row.units["rate"]) == 5e6


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"gone\.csv: No such file"):
        read_rows(tmp_path / "gone.csv", ("name",))


def test_formulas_stay_text():
    assert [as_text(cell) for cell in ("=1+1", " @x", "dscp=46")] == ["'=1+1", "' @x", "dscp=46"]
