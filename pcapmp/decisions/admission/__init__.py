"""Admission control: whether one more flow meets its delay target. It loads no compiler, and takes under a millisecond.

A request comes in, as a token bucket with a target, and a `Decision` goes out. There is one rule: **a flow is admitted
if a row of `headroom` covers its rate, its burst and its target, and no veto applies.** To follow a decision, read:

    judge         runs the steps
    by_model      filters the rows of `headroom`, the rate scan that `pcapmp.inference` ran on the path's model
    vetoes        every reason to answer `unknown`
    protection    the delay that the running traffic would then have, and the limits of --protect
    reasons       puts the outcome in words, and `advice` names the next step

A result with no model, such as that of probes or of traffic that never queued, has no rows. There `by_guarantee` takes
their place: it bounds the delay by min-plus algebra (`bounds`), from the aggregate's own curves.

`reservations` keeps the flows that were admitted, so that each counts against the next. The *load* is the sum of those
flows and the new one. `offers` words the room that is left, by asking the judge.
"""
