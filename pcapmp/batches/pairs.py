"""The pairs of a batch, from a manifest or from patterns over a folder tree."""

import hashlib
import posixpath
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pcapmp.errors import InputError
from pcapmp.io.remote import resolve, storage_errors
from pcapmp.io.spreadsheet import parse_rows
from pcapmp.io.urls import is_url, is_web, shown, without_query

_FIELD = re.compile(r"\{([A-Za-z_]\w*)\}")
_VIA = re.compile(r"via_?(\d+)")  # a manifest's column for a point between the ingress and the egress
_SLUG_LENGTH = 40  # enough to recognise a pair by, and short enough for the 260 characters of a Windows path


@dataclass(frozen=True)
class Pair:
    """The captures of one measurement. Their locations are absolute, so they mean the same on every worker."""

    name: str
    ingress: str = field(repr=False)  # a URL may hold a signature, and dask logs the arguments of a task
    egress: str | None = field(repr=False)  # None if `ingress` holds both points
    fault: str | None = None  # why it cannot be analysed, where the listing already shows that
    further: dict[str, str] = field(default_factory=dict)  # its cells in the manifest's other columns
    via: tuple[str, ...] = field(default=(), repr=False)  # the points between the two ends, in order
    listed: bool = True  # False for a pair that only an earlier run listed, whose captures are not looked for

    @property
    def captures(self) -> list[str]:
        """The locations, in the order of the path."""
        return [location for location in (self.ingress, *self.via, self.egress) if location is not None]

    @property
    def folder(self) -> str:
        """Where its result goes within the output."""
        return f"pairs/{folder_name(self.name)}"


def folder_name(name: str) -> str:
    """Return the name of a folder for a name that may be any text, such as "../x".

    Only its letters and digits are used. A hash tells apart the names that are alike in those.
    """
    slug = "-".join(re.findall(r"[A-Za-z0-9]+", name))[:_SLUG_LENGTH].rstrip("-") or "pair"
    return f"{slug}-{hashlib.sha256(name.encode()).hexdigest()[:12]}"


def absolute(location: str) -> str:
    """Return a URL as it is, or the whole local path."""
    return location if is_url(location) else Path(location).absolute().as_posix()


def read_manifest(manifest: str) -> list[Pair]:
    """Return the rows of a CSV of name, ingress and egress, and perhaps via1, via2 and so on for the points between.

    An empty egress means that one file holds both points.
    """
    file_system, path = resolve(manifest)
    with storage_errors(manifest, "read the manifest"):
        if not is_web(manifest) and file_system.info(path)["type"] == "directory":
            raise InputError(f"{shown(manifest)}: is a folder; to find the pairs in it, give --ingress and --egress")
        content = file_system.cat_file(path)
    folder = posixpath.dirname(without_query(absolute(manifest)))
    lines: dict[str, int] = {}
    pairs = []
    for row in parse_rows(content, shown(manifest), ("name", "ingress", "egress"), keep_further=True):
        name, ingress, egress = (row.cells[column] for column in ("name", "ingress", "egress"))
        place = f"{shown(manifest)}, line {row.line}"
        if name in lines:
            raise InputError(f"{place}: the name {name!r} is already on line {lines[name]}")
        if name:
            lines[name] = row.line
        fault = None if name and ingress else f"{place}: has no {'ingress' if name else 'name'}"
        numbers = {column: int(found[1]) for column in row.further if (found := _VIA.fullmatch(column))}
        cells = (row.further[column] for column in sorted(numbers, key=numbers.__getitem__))
        via = tuple(_within(folder, cell) for cell in cells if cell)
        if via and not egress:
            fault = fault or f"{place}: has points on the way, and no egress"
        further = {column: cell for column, cell in row.further.items() if column not in numbers}
        locations = _within(folder, ingress), _within(folder, egress) if egress else None
        pairs.append(Pair(name, *locations, fault, further, via))
    if not pairs:
        raise InputError(f"{shown(manifest)}: lists no pairs")
    return pairs


def find_pairs(root: str, ingress: str, egress: str | None, via: Sequence[str] = ()) -> list[Pair]:
    """Pair the files whose paths below `root` fit the patterns with the same text for each field, such as `{name}`.

    A pair's name is its fields, joined by slashes. Each field but `{name}` also becomes a further column.
    """
    patterns = [pattern for pattern in (ingress, *via, egress) if pattern is not None]
    fields = _fields(patterns)
    file_system, path = resolve(root)
    with storage_errors(root, "list it"):
        if not (file_system.isdir(path) if is_web(root) else file_system.info(path)["type"] == "directory"):
            raise InputError(f"{shown(root)}: is not a folder")
        files = [file.removeprefix(path.rstrip("/") + "/") for file in file_system.find(path)]
    found = set().union(*(_fitting(pattern, fields, files) for pattern in patterns))
    if not found:
        raise InputError(f"{shown(root)}: none of its {len(files):,} files fits {' or '.join(map(repr, patterns))}")
    pairs = []
    for values in sorted(found):
        filled = dict(zip(fields, values, strict=True))
        first, *rest = (posixpath.join(absolute(root), _filled(pattern, filled)) for pattern in patterns)
        texts = {name: value.encode(errors="backslashreplace").decode() for name, value in filled.items()}
        further = {name.lower(): text for name, text in texts.items() if name != "name"}
        pairs.append(Pair("/".join(texts.values()), first, rest.pop() if egress else None, None, further, tuple(rest)))
    return pairs


def _fields(patterns: Sequence[str]) -> list[str]:
    """Return the fields, in their order in the first pattern. Every pattern must have them all."""
    fields = list(dict.fromkeys(name for pattern in patterns for name in _FIELD.findall(pattern))) or ["name"]
    for pattern in patterns:
        if missing := [name for name in fields if f"{{{name}}}" not in pattern]:
            raise InputError(
                f"the pattern {pattern!r} has no {{{missing[0]}}}: wanted the same fields in every pattern, as in "
                "'{site}/{name}/in.pcap' and '{site}/{name}/out.pcap'"
            )
    return fields


def _fitting(pattern: str, fields: list[str], files: list[str]) -> set[tuple[str, ...]]:
    """Return the text of the fields in each file that fits the pattern. Only `{name}` may hold a slash."""
    expression, seen = "", set()
    for number, part in enumerate(_FIELD.split(pattern)):
        if number % 2 == 0:
            expression += "[^/]*".join(map(re.escape, part.split("*")))
        else:
            expression += f"(?P={part})" if part in seen else f"(?P<{part}>{'.' if part == 'name' else '[^/]'}+?)"
            seen.add(part)
    fits = map(re.compile(expression, re.DOTALL).fullmatch, files)
    return {tuple(fit[name] for name in fields) for fit in fits if fit}


def _filled(pattern: str, values: dict[str, str]) -> str:
    return _FIELD.sub(lambda found: values[found[1]], pattern)


def _within(folder: str, location: str) -> str:
    """Return a manifest's cell as an absolute location, where `folder` holds the manifest."""
    if is_url(location):
        return location
    if not Path(folder, location).exists():
        location = location.replace("\\", "/")  # a manifest written on Windows
    if Path(location).is_absolute() or not is_url(folder):
        return Path(folder, location).as_posix()
    scheme, _, rest = folder.rpartition("://")
    return f"{scheme}://{posixpath.normpath(f'{rest}/{location}')}"  # object stores do not resolve ".."
