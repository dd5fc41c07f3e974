"""Seeded traffic through paths whose true service curve is known. docs/simulation.md is the manual."""

from pcapmp.simulation.elements import DeficitRoundRobin, Delay, Element, Fifo, Link, Shaper
from pcapmp.simulation.probes import Chirp, Scan
from pcapmp.simulation.run import Simulation, simulate
from pcapmp.simulation.sources import Greedy, OnOff, Pareto, Poisson, Replay, Steady, Video
from pcapmp.simulation.traffic import Source

__all__ = [
    "Chirp",
    "DeficitRoundRobin",
    "Delay",
    "Element",
    "Fifo",
    "Greedy",
    "Link",
    "OnOff",
    "Pareto",
    "Poisson",
    "Replay",
    "Scan",
    "Shaper",
    "Simulation",
    "Source",
    "Steady",
    "Video",
    "simulate",
]
