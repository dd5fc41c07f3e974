"""CSV as spreadsheets save it, and as they should open it."""

import codecs
import contextlib
import csv
import io
import itertools
import logging
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from pcapmp.errors import InputError
from pcapmp.io.files import StrPath, read_bounded
from pcapmp.io.guard import note_input

Columns = Iterable[str] | Mapping[str, Iterable[str]]
"""Column names, or each name with its aliases."""

_SEPARATORS = ",;\t|"
_HEADER_WITHIN_ROWS = 50  # room for any title and notes above the header, without parsing a wrong file to its end
_LARGEST_BYTES = 16 << 20  # some hundred thousand rows, which is more than anyone keeps in such a list
# A number, perhaps with a unit or a word: "500", "1e-6", "0,1 %", "20ms", "500 calls", "x3". Not a date or an address.
_AMOUNT = re.compile(r"[-+x×~<>≤≥]? ?(\d+([\s'’,.]\d{3})*([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?\s*(%|[^\W\d]+(/s)?)?")
_REMARK = re.compile(r"(notes?|comments?|remarks?|description)([\W_].*)?")
_ROW_NUMBER = ("", "no", "no.", "nr", "nr.", "row", "line", "index")
_END = "\uffff"  # Unicode keeps this code point out of text, so it can mark the end of a file
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_UNIT_IN_HEADER = re.compile(
    r"(?P<name>.+?)(?:\s*[(\[](?P<enclosed>[^)\]]+)[)\]]"
    r"|[ _](?:in )?(?P<suffix>(?i:[kmgt]?i?(?:b|bits?|bytes?)(?:ps|/s)?|[nuµμm]?s)))"
)


@dataclass(frozen=True)
class Row:
    """One row under the header. An optional column that the file lacks has an empty cell."""

    line: int
    cells: dict[str, str]
    units: dict[str, str]  # where the header gives one, as in "rate (Mbit/s)" or "rate_mbps"
    separator: str = ","
    further: dict[str, str] = field(default_factory=dict)  # the cells of columns that were not asked for


def read_rows(path: StrPath, required: Columns, optional: Columns = (), *, refuse_numbers: bool = False) -> list[Row]:
    """Return the rows of a local CSV file, as `parse_rows` finds them."""
    note_input(path, str(path))
    return parse_rows(read_bounded(path, _LARGEST_BYTES), str(path), required, optional, refuse_numbers=refuse_numbers)


def parse_rows(
    content: bytes,
    name: str,
    required: Columns,
    optional: Columns = (),
    *,
    keep_further: bool = False,
    refuse_numbers: bool = False,
) -> list[Row]:
    """Find the encoding, the separator and the header, and return the rows below it that are not empty.

    Other columns may be misspelt optional ones, so they get a warning, unless the caller has a use for them. With
    `refuse_numbers`, one that holds numbers is an error, since whoever wrote it expects them to count.
    """
    needed = _spellings(required)
    known = needed | _spellings(optional)
    text = _decode(content, name)
    for separator in _SEPARATORS:
        records = _records(text, separator)
        for _, (_, header) in zip(range(_HEADER_WITHIN_ROWS), records, strict=False):
            columns = [_column(cell, known) for cell in header]
            if set(needed.values()) <= {column for column, _ in columns}:
                _check_header(columns, name)
                body = [record for record in records if record[1] != header]  # two exports may have been joined
                rows = [replace(row, separator=separator) for row in _rows(body, header, known, name)]
                if refuse_numbers:
                    _refuse_numbers(body, header, known, name)
                if not keep_further:
                    _warn_of_ignored(header, columns, name)
                return rows
    wanted = ", ".join(dict.fromkeys(needed.values()))
    raise InputError(f"{name}: found no header row with the columns {wanted}")


def as_text(cell: str) -> str:
    """Return the cell, marked as text if a spreadsheet would otherwise run it as a formula."""
    return "'" + cell if cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r", "\n")) else cell


def _decode(content: bytes, name: str) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{name}: is a workbook, not CSV; save it as CSV")
    encoding = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:200].rstrip(b"\0").count(0) > 2:  # UTF-16 without its mark, and no stray NUL
        encoding = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{name}: is not valid {encoding} at byte {error.start}") from error
        logging.getLogger("pcapmp").warning(
            "warning: %s is not UTF-8, so it was read as Windows-1252; if names look wrong, save it as CSV UTF-8", name
        )
        text = content.decode("cp1252", errors="replace")
    return text.replace("\ufeff", "").rstrip("\x1a\0")


def _records(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row that is not empty, with its line number. One that cannot be parsed is the single cell "\\n"."""
    # A quote that is never closed swallows the rest of the file, and with it the line that we add here.
    reader = csv.reader(io.StringIO(f"{text}\n{_END}", newline=""), delimiter=separator, skipinitialspace=True)
    last_line = 0
    with contextlib.suppress(csv.Error):  # a cell past the parser's size limit
        for record in reader:
            if record == [_END]:
                return
            if record and record[-1].endswith(_END):
                break
            last_line = reader.line_num
            cells = [cell.strip().strip("\u200b") for cell in record]
            if any(cells):
                yield last_line, cells
    yield last_line + 1, ["\n"]


def _rows(records: list[tuple[int, list[str]]], header: list[str], known: dict[str, str], name: str) -> Iterator[Row]:
    columns = [_column(cell, known) for cell in header]
    units = {column: unit for column, unit in columns if column and unit}
    width = max(position for position, cell in enumerate(header) if cell) + 1
    further_names = _further_names(header, columns)
    for line, cells in records:
        if any(cells[width:]):
            raise InputError(f"{name}, line {line}: has more cells than the header; quote cells that hold a separator")
        found = {column: cell for (column, _), cell in zip(columns, cells, strict=False) if column}
        if cells == ["\n"] or any("\n" in cell or "\r" in cell for cell in found.values()):
            raise InputError(f"{name}, line {line}: a cell runs over several lines; is a closing quote missing?")
        further = {column: cells[at] if at < len(cells) else "" for column, at in further_names.items()}
        yield Row(line, dict.fromkeys(known.values(), "") | found, units, further=further)


def _further_names(header: list[str], columns: list[tuple[str, str]]) -> dict[str, int]:
    """Return the position of each further column, by its name in lower case. Repeated names are numbered."""
    positions: dict[str, int] = {}
    for position, (cell, (column, _)) in enumerate(zip(header, columns, strict=True)):
        if cell and not column:
            plain = _normal(cell) or cell
            names = (plain if count == 1 else f"{plain}_{count}" for count in itertools.count(1))
            positions[next(name for name in names if name not in positions)] = position
    return positions


def _check_header(columns: list[tuple[str, str]], name: str) -> None:
    found = [column for column, _ in columns if column]
    for column in found:
        if found.count(column) > 1:
            raise InputError(f"{name}: has more than one column for '{column}'")


def _refuse_numbers(records: list[tuple[int, list[str]]], header: list[str], known: dict[str, str], name: str) -> None:
    """Refuse an unknown column that is mostly numbers, unless it holds remarks or merely numbers the rows."""
    for position, title in enumerate(header):
        if _column(title, known)[0] or _REMARK.fullmatch(_normal(title)):
            continue
        cells = [cells[position] for _, cells in records if any(map(str.isalnum, "".join(cells[position:][:1])))]
        numbers = [cell for cell in cells if _AMOUNT.fullmatch(cell[:100])]
        counts_rows = any(numbers == [str(first + row) for row in range(len(numbers))] for first in (0, 1))
        if numbers and 2 * len(numbers) >= len(cells) and not (counts_rows and _normal(title) in _ROW_NUMBER):
            raise InputError(
                f"{name}: the column {repr(title) if title else position + 1} holds numbers, such as {numbers[0]!r}, "
                f"and is not understood. Name it as one of {', '.join(dict.fromkeys(known.values()))}; or if it is "
                "not to count, start its name with 'note'"
            )


def _warn_of_ignored(header: list[str], columns: list[tuple[str, str]], name: str) -> None:
    unknown = [cell for cell, (column, _) in zip(header, columns, strict=True) if cell and not column]
    ignored = [cell for cell in unknown if not _REMARK.fullmatch(_normal(cell))]
    if ignored:
        logging.getLogger("pcapmp").warning("warning: %s: ignoring the columns %s", name, ", ".join(map(repr, ignored)))


def _column(cell: str, known: dict[str, str]) -> tuple[str, str]:
    """Return the column that a header cell names and the unit that it gives, each "" for none."""
    with_unit = _UNIT_IN_HEADER.fullmatch(unicodedata.normalize("NFKC", cell))  # East Asian brackets, for one
    if with_unit and _normal(with_unit["name"]) in known:
        return known[_normal(with_unit["name"])], (with_unit["enclosed"] or with_unit["suffix"]).strip()
    return known.get(_normal(cell), ""), ""


def _spellings(columns: Columns) -> dict[str, str]:
    aliases = columns if isinstance(columns, Mapping) else dict.fromkeys(columns, ())
    return {_normal(spelling): name for name, others in aliases.items() for spelling in (name, *others)}


def _normal(header: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", header).lstrip("#").strip().casefold())
