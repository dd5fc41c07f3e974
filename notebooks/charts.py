"""The notebooks' one kind of chart: named lines, in panels."""

from collections.abc import Mapping, Sequence

import altair as alt
import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from pcapmp import Curve

# The first line of a chart is the truth, or what the others are compared with.
_COLOURS = ["#c62828", "#1565c0", "#2e7d32", "#ef6c00", "#6a1b9a", "#00838f"]

Lines = Mapping[str, ArrayLike]


def lines(x: ArrayLike, named: Lines, title: str, axes: tuple[str, str], bands: Lines | None = None) -> alt.LayerChart:
    """Each name has one line, or a row for each of several. A band is the half width of an interval around a line."""
    parts = [
        pl.DataFrame({"x": np.asarray(x, float), "y": y, "name": name, "run": run}).with_columns(
            half=pl.Series(np.broadcast_to((bands or {}).get(name, 0.0), len(y))), many=np.ndim(rows) > 1
        )
        for name, rows in named.items()
        for run, y in enumerate(np.atleast_2d(np.asarray(rows, float)))
    ]
    values = pl.concat(parts).with_columns(low=pl.col("y") - pl.col("half"), high=pl.col("y") + pl.col("half"))
    colours = alt.Scale(domain=list(named), range=_COLOURS[: len(named)])
    base = alt.Chart(alt.InlineData(values.to_dicts()), title=title, width=300, height=220).encode(
        alt.X("x:Q", title=axes[0]),
        alt.Color("name:N", scale=colours, title=None).legend(labelLimit=300, symbolOpacity=1),
    )
    line = base.mark_line().encode(alt.Y("y:Q", title=axes[1]), detail="run:N")
    return alt.layer(
        base.transform_filter("datum.half > 0").mark_area(opacity=0.25).encode(y="low:Q", y2="high:Q"),
        line.transform_filter("datum.many").mark_line(strokeWidth=0.7, opacity=0.4),
        line.transform_filter("!datum.many").encode(
            strokeWidth=alt.when(alt.datum.name == next(iter(named))).then(alt.value(4)).otherwise(alt.value(1.5))
        ),
    )


def curves(named: Mapping[str, Curve | Sequence[Curve]], title: str, until_ms: float) -> alt.LayerChart:
    """Service curves, in the paper's units."""
    t_ms = np.linspace(0, until_ms, 101)
    megabits = {
        name: np.array(each(t_ms * 1e6) if isinstance(each, Curve) else [one(t_ms * 1e6) for one in each]) * 8e-6
        for name, each in named.items()
    }
    return lines(t_ms, megabits, title, ("Time (ms)", "Service (Mbit)"))


def derivatives(named: Mapping[str, Sequence[Curve]], title: str, until_ms: float) -> alt.LayerChart:
    """The mean slope of each list of curves, with its 95 % confidence interval."""
    t_ms = np.linspace(0, until_ms, 201)
    slopes = {name: np.diff([one(t_ms * 1e6) for one in each]) * 8e-3 / t_ms[1] for name, each in named.items()}
    bands = {name: 1.96 * s.std(axis=0, ddof=1) / np.sqrt(len(s)) for name, s in slopes.items() if len(s) > 1}
    means = {name: s.mean(axis=0) for name, s in slopes.items()}
    return lines(t_ms[1:], means, title, ("Time (ms)", "Slope (Mbit/s)"), bands)


def panels(charts: Sequence[alt.LayerChart], columns: int = 2) -> alt.ConcatChart:
    """Charts with the same lines share one legend."""
    return alt.concat(*charts, columns=columns).resolve_scale(color="shared")
