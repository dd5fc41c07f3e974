"""Seeded traffic through paths whose true service curve is known. docs/simulation.md is the manual.

This is the public face of `pcapmp.model`, whose sources and hops it offers under the same names. In come sources and a
path. Out goes a `Simulation`: every packet's times, as a table or as pcap files, and the true curves to compare an
estimate with.

1. `run` has each source make its packets, and has the model's engine take them through the hops.
2. `truth` states each hop's curves. The path's are their convolution.
3. `frames` writes the packets as captures.

Terms: the **measured** traffic is what the captures hold. **Cross traffic** shares one hop with it, and is in no
capture. The **fluid curve** treats data as endlessly divisible, as the theory does. The **service curve** also allows
for a packet counting as departed only when its last bit has left.
"""

from pcapmp.model.hops import Delay, Element, Loss, Observer, Parallel, Policer, Queue
from pcapmp.model.probes import Chirp, Scan
from pcapmp.model.shorthands import DeficitRoundRobin, Fifo, Link, Shaper
from pcapmp.model.sources import Greedy, OnOff, Pareto, Poisson, Replay, Steady, Tcp, Video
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
    "Loss",
    "Observer",
    "OnOff",
    "Parallel",
    "Pareto",
    "Poisson",
    "Policer",
    "Queue",
    "Replay",
    "Scan",
    "Shaper",
    "Simulation",
    "Source",
    "Steady",
    "Tcp",
    "Video",
    "simulate",
]
