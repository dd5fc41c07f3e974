"""The guarantee: for each aggregate and window, a service curve that every one of its packets received.

The rows and their figures come in, and no model of the path. A rate, a latency, perhaps a burst, and a verdict go out.

    queueing   how fast the path served the aggregate while its packets were waiting
    sustained  the rate at which the curve ends: the lower of that and of the longest backlogged period's throughput;
               then the knee of T(R) below it
    curves     adds a shaper's burst, and moves the curve right until no packet is late
    lateness   checks any packets against any curve, for `validate` and the probes

Terms:

    T(R)   the latency that a server of rate R would need in order to explain every departure
    knee   the rate beyond which T(R) climbs, because the path did not keep that rate up
    stall  a rare, long gap in the departures, as when a host is held up. It costs latency, and not rate
    pace   nanoseconds per byte, the inverse of a rate
"""
