"""What the matched packets show of the path.

`Matched` comes in: each packet's arrival and departure, or its fate. `Estimates` goes out: a row of figures for each
aggregate and window, the segments of its curves, and further tables. `passive.py` runs the steps in order.

    series/     what can be counted: arrivals, departures, delays, losses, the estimate and the envelope
    guarantee/  the service curve that every packet of a row received, and the verdict
    lowering    lowers that guarantee where the path's model, from `pcapmp.inference`, leaves less
    probes/     the curves of rate scans and chirps, which take the place of the passive ones
"""
