"""A curve as a small SVG picture, for notebooks."""

import numpy as np

from pcapmp.minplus.pieces import Pieces
from pcapmp.units import BPS_PER_BYTE_PER_NS, format_duration, format_rate, format_size

_WIDTH, _HEIGHT = 480, 260
_LEFT, _RIGHT, _TOP, _BOTTOM = 72, 450, 24, 230
_TICKS = 4


def svg(pieces: Pieces) -> str:
    """Draw every corner, and some of the endless last segment."""
    span_ns = _round_up(1.5 * pieces.t_ns[-1] or _doubling_ns(pieces))
    t_ns = np.append(np.repeat(pieces.t_ns, 2), span_ns)
    value = np.append(np.column_stack((pieces.before(), pieces.bytes)), pieces.at(np.array([span_ns])))
    finite = np.isfinite(value)
    span_bytes = _round_up(value[finite].max() * (1 if finite.all() else 1.25) or _TICKS)
    drawn = slice(finite.sum() + 1)  # an infinite curve ends where it leaves the picture
    x = _LEFT + (_RIGHT - _LEFT) * t_ns[drawn] / span_ns
    y = _BOTTOM - (_BOTTOM - _TOP) * np.minimum(value[drawn] / span_bytes, 1)
    points = " ".join(dict.fromkeys(f"{across:.1f},{down:.1f}" for across, down in zip(x, y, strict=True)))
    ending = f"in the long run {format_rate(pieces.final_rate_bps)}"
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{_HEIGHT}" viewBox="0 0 {_WIDTH} {_HEIGHT}" '
        f'role="img" font-family="sans-serif" font-size="11" fill="currentColor"><title>Bytes against time</title>'
        f'{_axes(span_ns, span_bytes)}<polyline points="{points}" fill="none" stroke="#2a78d6" stroke-width="2"/>'
        f'<text x="{_RIGHT}" y="{_TOP - 8}" text-anchor="end">{ending}</text></svg>'
    )


def _axes(span_ns: float, span_bytes: float) -> str:
    parts = []
    for share in np.linspace(0, 1, _TICKS + 1):
        x, y = _LEFT + (_RIGHT - _LEFT) * share, _BOTTOM - (_BOTTOM - _TOP) * share
        parts += [
            f'<path d="M{x} {_TOP}V{_BOTTOM}M{_LEFT} {y}H{_RIGHT}" stroke="currentColor" stroke-opacity="0.15"/>',
            f'<text x="{x}" y="{_BOTTOM + 16}" text-anchor="middle">{format_duration(span_ns * share)}</text>',
            f'<text x="{_LEFT - 6}" y="{y + 4}" text-anchor="end">{format_size(span_bytes * share)}</text>',
        ]
    return "".join(parts)


def _doubling_ns(pieces: Pieces) -> float:
    """Return a time scale for a curve with no corner: twice the time of its burst at its rate, or else a second."""
    burst, rate_bps = pieces.bytes[0], pieces.rate_bps[0]
    return float(2 * burst * BPS_PER_BYTE_PER_NS / rate_bps) if burst and rate_bps else 1e9


def _round_up(span: float) -> float:
    """Return the next length whose ticks are round numbers."""
    decade = 10 ** np.floor(np.log10(span))
    return float(decade * next(step for step in (1, 1.2, 1.6, 2, 4, 6, 8, 10, 12) if decade * step >= span))
