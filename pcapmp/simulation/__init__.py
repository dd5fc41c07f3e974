"""Seeded traffic through paths whose true service curve is known. docs/simulation.md is the manual.

In come sources and a path. Out goes a `Simulation`: every packet's times, as a table or as pcap files, and the true
curves to compare an estimate with. Nothing reacts to delay or loss, so there is no event loop. `run` takes all the
packets through one element, and then through the next:

1. Each **source** makes its packets' times and sizes (`sources`, `probes`), and they are merged (`traffic`).
2. Each **element**, which is one hop of the path, turns arrival times into departure times (`elements`). The loops
   over packets are the kernels in `queues`. An element also states its own true curves.
3. The path's curves are the convolution of its elements'. `frames` writes the packets as captures.

Sources and elements are frozen dataclasses. `settings` checks their fields, and `notation` reads them from the
command line.

Terms: the **measured** traffic is what the captures hold. **Cross traffic** shares one element with it, and is in no
capture. The **fluid curve** treats data as endlessly divisible, as the theory does. The **service curve** also allows
for a packet counting as departed only when its last bit has left.
"""

from pcapmp.model.hops import Delay, Element
from pcapmp.model.probes import Chirp, Scan
from pcapmp.model.shorthands import DeficitRoundRobin, Fifo, Link, Shaper
from pcapmp.model.sources import Greedy, OnOff, Pareto, Poisson, Replay, Steady, Video
from pcapmp.model.traffic import Source
from pcapmp.simulation.run import Simulation, simulate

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
