"""Axes that spell their units, and the axis of time, which tells the same clock as the report's text."""

import bisect
import itertools
import math
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pcapmp.report.words import has_clock

_SHORTEST_CALENDAR_NS = 10**10  # Vega draws at most one tick in each second of a calendar, too few for a shorter span
_DAY_S = 86_400


@dataclass(frozen=True)
class Axis:
    """A quantity in its base unit (`s`, `B`, `bit/s`, `%`, or none for a count), and the range shown at first."""

    title: str | None
    unit: str
    high: float
    low: float = 0.0
    log: bool = False
    ticks: int = 6

    @property
    def name(self) -> str:
        """Return what a tooltip calls the quantity."""
        return self.title or "At"

    @property
    def domain(self) -> tuple[float, float]:
        """Return the range shown at first, which is never empty."""
        return self.low, self.high if self.high > self.low else self.low + 1

    def text(self, value: str, digits: int = 4) -> str:
        """Return a Vega expression that spells out `value`, itself an expression."""
        if not self.unit:
            return f"format({value}, ',')"
        if self.unit == "%":
            return f"format({value}, '.{digits}~r') + ' %'"
        spelt = f"replace(format({value}, '.{digits}~s'), /([a-zA-Zµ]?)$/, ' $1') + '{self.unit}'"
        # "2 ks" is correct, and nobody says it.
        return f"({value} >= 1000 ? format({value}, ',.0f') + ' s' : {spelt})" if self.unit == "s" else spelt

    def encoding(self, field: str) -> dict[str, Any]:
        """Return the arguments of Altair's X or Y."""
        scale = {"domain": list(self.domain), "type": "log" if self.log else "linear", "nice": False}
        blank = "datum.label == ''" if self.unit else "datum.value % 1"  # a count has no halves
        label = f"{blank} ? '' : {self.text('datum.value', 7)}"
        axis = {"title": self.title, "labelExpr": label, "tickCount": self.ticks}
        return {"field": field, "type": "quantitative", "scale": scale, "axis": axis}


@dataclass(frozen=True)
class _Seconds(Axis):
    """Time in seconds: a simulator's own, or those since `minute_ms`, which are spelt as a time of day."""

    minute_ms: int | None = None

    @property
    def name(self) -> str:
        return "At"

    def text(self, value: str, digits: int = 4) -> str:
        if self.minute_ms is None:
            return f"format({value}, '.7~f') + ' s'"
        micro = f"round({value} * 1e6)"
        second = f"floor({micro} / 1e6)"
        fraction = f"slice(format({micro} / 1e6 - {second}, '.6~f'), 1)"
        return f"utcFormat({self.minute_ms} + 1000 * {second}, '%H:%M:%S') + {fraction}"


@dataclass(frozen=True)
class _Calendar(Axis):
    """Milliseconds since 1970, on the local clock as it was set at the start."""

    # Where summer time begins or ends, and how far the clock moves. The axis runs on evenly, and only its text moves.
    changes_ms: tuple[tuple[int, int], ...] = ()

    @property
    def name(self) -> str:
        return "At"

    def text(self, value: str, digits: int = 4) -> str:
        return f"utcFormat({self._local(value)}, '%Y-%m-%d %H:%M:%S.%L')"

    def encoding(self, field: str) -> dict[str, Any]:
        low, high = self.domain
        scale = {"domain": [_date(math.floor(low)), _date(math.ceil(high))], "type": "utc", "nice": False}
        label = (  # as many fields as the tick needs
            f"utcFormat(time(datum.value) % {1000 * _DAY_S} ? {self._local('datum.value')} : datum.value, "
            "utcmilliseconds(datum.value) ? '%H:%M:%S.%L' : utcseconds(datum.value) ? '%H:%M:%S' : "
            "utchours(datum.value) + utcminutes(datum.value) ? '%H:%M' : '%b %d')"
        )
        axis = {"title": self.title, "labelExpr": label, "tickCount": self.ticks}
        return {"field": field, "type": "temporal", "scale": scale, "axis": axis}

    def _local(self, value: str) -> str:
        return f"time({value})" + "".join(f" + (time({value}) >= {at} ? {by} : 0)" for at, by in self.changes_ms)


class TimeScale(NamedTuple):
    """An axis of time, and where instants lie on it."""

    axis: Axis
    zero_ns: int
    unit_ns: float

    def place(self, times_ns: ArrayLike) -> NDArray[np.float64]:
        """Return the instants' values on the axis."""
        return (np.asarray(times_ns, np.int64) - self.zero_ns) / self.unit_ns


def time_scale(first_ns: int, last_ns: int, padding: float = 0.0) -> TimeScale:
    """Return an axis of the writer's local time of day, or of a simulator's seconds, as the tables have them."""
    span_ns = max(last_ns - first_ns, 1)

    def ends(zero_ns: int, unit_ns: float) -> tuple[float, float]:
        return (last_ns - zero_ns + padding * span_ns) / unit_ns, (first_ns - zero_ns - padding * span_ns) / unit_ns

    if not has_clock(first_ns):
        return TimeScale(_Seconds("Time t", "s", *ends(0, 1e9)), 0, 1e9)
    # Vega knows only UTC and the viewer's zone. The text is in the writer's zone, so the times are shifted into that.
    first_s = first_ns // 10**9
    title, ahead_s = time.strftime("Time of day, from %Y-%m-%d (%z)", time.localtime(first_s)), _ahead_s(first_s)
    if span_ns < _SHORTEST_CALENDAR_NS:
        minute_s = first_s - first_s % 60
        axis = _Seconds(title, "s", *ends(minute_s * 10**9, 1e9), minute_ms=1000 * (minute_s + ahead_s))
        return TimeScale(axis, minute_s * 10**9, 1e9)
    changes_ms = tuple((1000 * (at_s + ahead_s), 1000 * by_s) for at_s, by_s in _changes(first_s, last_ns // 10**9))
    zero_ns = -ahead_s * 10**9
    return TimeScale(_Calendar(title, "ms", *ends(zero_ns, 1e6), ticks=9, changes_ms=changes_ms), zero_ns, 1e6)


def _ahead_s(time_s: int) -> int:
    """Return how far the local clock was ahead of UTC."""
    return time.localtime(time_s).tm_gmtoff


def _changes(first_s: int, last_s: int) -> list[tuple[int, int]]:
    """Return when the local clock was moved, and by how many seconds."""

    def change_in(day: range) -> int:
        return day[bisect.bisect(day, False, key=lambda time_s: _ahead_s(time_s) != _ahead_s(day.start))]

    days = itertools.pairwise([*range(first_s, last_s, _DAY_S), last_s])
    moves = ((range(start_s, end_s + 1), _ahead_s(end_s) - _ahead_s(start_s)) for start_s, end_s in days)
    return [(change_in(day), moved_s) for day, moved_s in moves if moved_s]


def _date(time_ms: int) -> dict[str, Any]:
    """Return Vega-Lite's form of an instant. In a scale's domain it would take a plain number for a year."""
    fields = time.gmtime(time_ms // 1000)[:6]
    names = ("year", "month", "date", "hours", "minutes", "seconds")
    return dict(zip(names, fields, strict=True)) | {"milliseconds": time_ms % 1000, "utc": True}
