"""Writes a report in the format that the file's suffix names."""

import importlib
import os
from collections.abc import Sequence
from pathlib import Path

from pcapmp.decisions.limits import Limit
from pcapmp.errors import InputError, require_extra
from pcapmp.io.files import StrPath, atomic_file
from pcapmp.report.narrowing import only_path
from pcapmp.report.outline import Outline, outline
from pcapmp.results.tables import ResultTables

_PAGE_SUFFIXES, _PICTURE_SUFFIXES = (".html", ".htm"), (".png", ".svg")


def write_report(
    tables: ResultTables,
    path: StrPath,
    *,
    aggregate: str | None = None,
    limits: Sequence[Limit] = (),
    same_path: str | None = None,
) -> None:
    """Write a page or a picture, whole or not at all, that says whether the `limits` were kept.

    With `aggregate` it is of that one alone, and with `same_path` of the pairs of an archive that have that value.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in _PAGE_SUFFIXES + _PICTURE_SUFFIXES:
        raise InputError(f"{path}: a report's name must end in .html, .png or .svg")
    require_extra("report", "altair", "vl_convert")
    report = outline(tables if same_path is None else only_path(tables, same_path), aggregate, limits)
    with atomic_file(path) as file:
        file.write_bytes(_content(report, suffix))


def _import_altair() -> None:
    """Import Altair, which fails for a user who has neither HOME nor a passwd entry, as in some containers.

    It only names a folder for data sets that a report never loads, so any home will do while it is imported.
    """
    try:
        Path.home()
    except RuntimeError:
        os.environ["HOME"] = os.devnull
        try:
            importlib.import_module("altair")
        finally:
            del os.environ["HOME"]


def _content(report: Outline, suffix: str) -> bytes:
    _import_altair()
    import vl_convert
    from altair.utils.schemapi import debug_mode

    from pcapmp.report.page import page
    from pcapmp.report.picture import picture
    from pcapmp.report.raster import png

    with debug_mode(False):  # checking each part of each chart against the schema would take most of the time
        if suffix in _PAGE_SUFFIXES:
            return page(report).encode()
        svg = vl_convert.vegalite_to_svg(picture(report), allowed_base_urls=[])
    return svg.encode() if suffix == ".svg" else png(svg)
