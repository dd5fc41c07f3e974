"""Admission control: whether one more flow meets its delay target. It loads no compiler, and takes under a millisecond.

A request comes in, as a token bucket with a target, and a `Decision` goes out. There is one rule: **a flow is admitted
if a row of `headroom` covers its rate, its burst and its target, and no veto applies.** To follow a decision, read:

    judge         runs the steps
    by_model      turns the fit in each queue that the flow may join into an outcome
    rows          fits a load to the rows of `headroom`, the rate scan that `pcapmp.inference` ran on the path's model
    protection    gives the delay that the running traffic would then have, for the limits of --protect
    vetoes        has every reason to answer `unknown`
    reasons       puts the outcome in words, and `advice` names the next step

A result with no model, such as that of probes or of traffic that never queued, has no rows. There `by_guarantee` takes
the place of `by_model`: it bounds the delay by min-plus algebra (`bounds`), from the aggregate's own curves.

`reservations` keeps the flows that were admitted, so that each counts against the next. `offers` words the room that
is left, by asking the judge.

Terms:

    held     admitted before, and not released
    load     the sum of the held flows and the new ones
    running  in the captures, and taken to stay
    cost     how many bytes each byte of a flow counts for, since small packets take longer per byte
    room     one queue's rows of `headroom`
"""
