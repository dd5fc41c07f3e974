"""What a path is, and the engine that runs traffic through one. It knows nothing of captures or of fitting.

A **path** is a sequence of **hops** (`hops`): queues, delays, policers, random loss, and routes side by side. Hops and
**sources** of traffic (`sources`, `probes`) are frozen dataclasses. `settings` checks their fields, and `notation`
reads and writes them as text. The simulator, a fitted model and a prediction all use these same objects.

    engine      runs packets with fixed arrival times, which needs no event loop: all take one hop, and then the next
    network     runs TCP transfers (`tcp`) beside such packets. They react to the path, which takes `events`

Both are built from the same compiled parts, which keep their state in the records of `state`:

    line        when a packet's last bit has left: its cost on the wire, token buckets, a rate that changes
    schedulers  which lane is served next: priority, classes or fair
    droppers    which packets CoDel, RED and PIE drop, and which a policer does
    queues      a whole queue, made of those three
    in_order    a shortcut for the commonest queue, FIFO with tail drop, which is quicker to compile and to run
    layout      fills the records from the hops

Terms: a **lane** is one FIFO list of packets within a queue: a priority level, a class, or under fair queueing a flow.
**Cross traffic** shares one queue with the given traffic, and is not reported. Times count from about 0, not from the
epoch, because the engine keeps them as float64.
"""
