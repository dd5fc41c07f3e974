"""Finds each packet in both captures, and so its arrival and its departure.

In come two captures, or one that holds both points. Out goes `match.Accounted`: every packet's two times or its fate.
No packet goes uncounted. `pcapmp.grouping` then sorts them into `traces.Matched`, by aggregate and direction.

1. `reading` opens the two points, finds where they overlap in time, and reads them ahead on threads.
2. `pairing` finds each packet's partner as the captures stream by, and writes pairs and strays into the ledger.
3. `clocks` brings the pairs' two timestamps onto one clock.
4. `fates` says of each stray whether it was lost, unexpected, or outside the captures' overlap.
5. `diagnosis` words the warnings, above all that for traffic which failed to match.

The files before them in this folder are shared: arrays of packets and the hash join (`identity`, `kinds`), looser ways
to recognise a packet (`marks`), what is known of each conversation (`conversations`, `directions`), and sortable
columns (`ordering`).

Terms:

- A **side** is one of the two points of capture: the ingress (0) or the egress (1). Forward packets enter the path at
  the ingress, and reverse packets at the egress. A packet's **way** is the side at which it enters.
- A **conversation** is one direction of the traffic between two addresses and ports, at both points and across NAT.
- A packet's **key** is a hash of its conversation and of all in it that the path leaves alone. Its **partner** is the
  record with the same key in the other capture. The two are a **pair**, and a packet without a partner is a **stray**.
- A pair's **gap** is its egress timestamp less its ingress timestamp. That is the offset between the clocks, plus the
  delay of a forward packet or less that of a reverse one.
- A **kind** is the packets that have one key. A **lane** is any small number by which rows are gathered into groups.
"""
