"""A result's curves as the JSON of Nancy, a library of network calculus that computes with exact fractions.

Nancy describes a curve by points and the open segments between them, up to the end of a *period* that then repeats
for ever. Each curve here is an object that its `Curve.FromJson` reads. Times are in seconds, and data in bytes.
"""

import json
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

from pcapmp.estimation.estimates import KINDS
from pcapmp.minplus.curve import Curve, pieces_of
from pcapmp.results.schema import ROW_COLUMNS
from pcapmp.results.tables import ResultTables

_NS_PER_SECOND = 10**9
_PERIOD_SECONDS = Fraction(1)  # any length would do, since the last segment is straight


def write_curves(tables: ResultTables, path: Path) -> None:
    """Write one object, whose list `curves` has a line for each stored curve, with the labels of its row."""
    with path.open("w", encoding="utf-8") as file:
        file.write('{"time_unit": "s", "data_unit": "B", "curves": [')
        for number, entry in enumerate(_entries(tables)):
            file.write(("," if number else "") + "\n" + json.dumps(entry))
        file.write("\n]}\n")


def _entries(tables: ResultTables) -> Iterator[dict[str, Any]]:
    for row in (row for labels in tables.labels() for row in tables.select(*labels)):
        labels = {name: row[name] for name in (*ROW_COLUMNS, "latency_relative")}
        for kind in KINDS:
            if (curve := tables.curve(row, kind)) is not None:
                yield labels | {"kind": kind, "curve": _curve(curve)}


def _curve(curve: Curve) -> dict[str, Any]:
    """Describe a finite curve. At a jump it takes the lower value, as network calculus does."""
    pieces = pieces_of(curve)
    times = [Fraction(t_ns) / _NS_PER_SECOND for t_ns in pieces.t_ns.tolist()]
    values = [Fraction(size_bytes) for size_bytes in pieces.bytes.tolist()]
    slopes = [Fraction(rate_bps) / 8 for rate_bps in pieces.rate_bps.tolist()]
    # The last corner may be a jump, which must not repeat, so the period starts later on the last segment.
    for _ in range(2):
        times.append(times[-1] + _PERIOD_SECONDS)
        values.append(values[-1] + slopes[-1] * _PERIOD_SECONDS)
        slopes.append(slopes[-1])
    elements, reached = [], Fraction(0)
    for start, end, value, following, slope in zip(times, times[1:], values, values[1:], slopes, strict=False):
        # Corners are stored in whole bytes and nanoseconds, so a segment may end a fraction above the next. Nancy
        # refuses to bound a delay with a curve that falls at all, so such a segment is aimed at the next corner.
        value = max(value, reached)
        slope = min(slope, max(following - value, Fraction(0)) / (end - start))
        elements.append(_object("point", time=start, value=reached))
        elements.append(_object("segment", startTime=start, endTime=end, rightLimitAtStartTime=value, slope=slope))
        reached = value + slope * (end - start)
    height = slope * _PERIOD_SECONDS
    period = _object("curve", pseudoPeriodStart=start, pseudoPeriodLength=_PERIOD_SECONDS, pseudoPeriodHeight=height)
    return period | {"baseSequence": {"elements": elements}}


def _object(kind: str, **numbers: Fraction) -> dict[str, Any]:
    return {"type": kind} | {name: _rational(number) for name, number in numbers.items()}


def _rational(number: Fraction) -> int | dict[str, int | str]:
    """Write a fraction as Nancy reads it: a bare integer of up to 32 bits, or two parts, as text if beyond 64 bits."""
    if number.denominator == 1 and number < 2**31:
        return int(number)
    parts = {"num": number.numerator, "den": number.denominator}
    return {name: part if part < 2**63 else str(part) for name, part in parts.items()}
