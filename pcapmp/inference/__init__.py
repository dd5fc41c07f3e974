"""From traces to a model of the path that can be run, and to the room that it leaves for one more flow.

All matched packets of a direction come in, whatever aggregate they belong to, since every packet that waited is a
sample of the same path. The tables `path`, `queues`, `headroom` and `backlogs` go out. `path.py` runs the steps:

1. **Propose and score,** on a sample of the trace (`packets`). `order` reads who overtakes whom, and `layouts` turns
   that into candidate queues. `proposals` reads candidate links from the `gaps` between departures. `links` and
   `layouts` run each candidate on the arrivals alone, and keep the simplest that gives the departures back.
2. **Check every packet** (`survey`). `check` follows the link through the whole trace, and `others` reads the time that
   it lost as hidden traffic or a slower link. `findings` words what was left over.
3. **Scan.** In the same pass, `scan` runs a steady new flow of 32 rates beside the trace. `days` adds the one margin.
4. `droppers` reads when each queue drops, `transfers` finds the TCP that would give way, and `stated` fills in what
   the trace did not show. `headroom` turns all that into rows that a decision only has to filter. `queues` joins these
   steps for one link, and `tables` and `hops` write the outcome.

Terms:

    work         the time for which traffic occupies the link, in nanoseconds
    load         work over time: a share of the link
    pace         nanoseconds per byte, the inverse of a rate
    busy period  a time in which some captured packet is always waiting
    transit      a packet's delay outside the queue
    wait         a packet's delay, less the smallest delay that a packet of its size had
    hidden       in neither capture
"""
