"""Min-plus algebra on piecewise-linear curves, exact on their segments. docs/minplus.md is the manual."""

from pcapmp.minplus.curve import Curve, burst_delay, rate_latency, token_bucket
from pcapmp.minplus.operators import (
    backlog_bound,
    convex_hull,
    convolve,
    deconvolve,
    delay_bound,
    legendre_transform,
    minimum,
)

__all__ = [
    "Curve",
    "backlog_bound",
    "burst_delay",
    "convex_hull",
    "convolve",
    "deconvolve",
    "delay_bound",
    "legendre_transform",
    "minimum",
    "rate_latency",
    "token_bucket",
]
