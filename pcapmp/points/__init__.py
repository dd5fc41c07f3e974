"""One path that was captured at three points or more.

In come the captures, in the order of the path. Out goes the result of the whole path, with tables by hop. A **hop** is
the stretch between two neighbouring points. Each hop is matched as a pair of its own, and so are the two ends. So
clocks, NAT, tunnels and offload may differ at every point, and a packet that an inner capture missed is not lost.

Two neighbouring hops read the same capture between them. A packet's frame number in it says which packet of the one
hop is which of the next.

1. `route` matches the hops, and links each flow to itself in the hop before. The flow then goes by the name that it had
   at the first point that saw it, whatever the path rewrote.
2. `order` notices points that were given in the wrong order, and finds the right one.
3. `sides` takes out the **side traffic**: flows that join or leave the path within a hop, and so do not cross that hop.
4. `shortcut` pieces the two ends together from the hops, where that gives what matching them would.
5. `gaps` finds the packets that only an inner capture lost.
6. `following` calls those in order.
7. `analysis` estimates each hop and the whole, and has `decisions.tandem` join the hops' models. `flows` makes the
   table of flows by hop.

`journeys` follows single packets, for `annotate`.
"""
