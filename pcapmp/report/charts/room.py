"""The delay that an added flow would see, against its rate."""

from pcapmp.io.text import printable
from pcapmp.report.charts.axes import Axis
from pcapmp.report.charts.drawing import BLUE, GREEN, ORANGE, WIDE, Figure, Plot
from pcapmp.report.room import Room
from pcapmp.results.path import DEFAULT_EPSILON

_COLOURS = (BLUE, ORANGE, GREEN)


def room_figure(room: Room) -> Figure:
    """Draw a line for each choice of the traffic that stays, with the first on top."""
    lines = {printable(name): line for name, line in room.lines.items()}
    fastest_bps, longest_ns = (max(line[name][-1] for line in lines.values()) for name in ("rate_bps", "delay_ns"))
    colours = dict(zip(lines, _COLOURS[room.full :], strict=False))  # blue is kept for the traffic as it was measured
    x, y = Axis("Rate added", "bit/s", 1.05 * fastest_bps), Axis("Delay", "s", 1.15 * longest_ns / 1e9)
    plot = Plot(x, y, dict(reversed(colours.items())))
    layers = []
    for name, line in reversed(lines.items()):
        rates_bps, delays_s = line["rate_bps"].to_numpy(), line["delay_ns"].to_numpy() / 1e9
        layers += [*plot.traced(name, rates_bps, delays_s), plot.points(name, rates_bps[-1:], delays_s[-1:])]
    caption = (
        f"The delay that {100 * (1 - DEFAULT_EPSILON):g} % of the packets of one more flow would keep to, if it sent "
        "evenly. A line ends at the highest rate that fits. For a flow with bursts, ask 'pcapmp admit'."
    )
    if room.full:
        caption += " None is admitted beside all the measured traffic, so that has no line."
    return Figure(f"Delay against added rate, {room.where}", caption, plot.chart(*layers, width=WIDE), wide=True)
