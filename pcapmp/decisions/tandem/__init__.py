"""One model and one decision for hops in series, which network calculus calls a *tandem*.

In come the results of the hops, from `chain` or from an analysis at many points. Out go the tables that any result
has, `path`, `queues` and `headroom`, so a decision needs no code of its own for a path of many hops.

1. `hop` reads what one hop's result says of a direction.
2. `idle` works out what a hop that never queued was shown to carry.
3. `rooms` is the arithmetic on rows of `headroom`: in series, and for the worst of several.
4. `model` joins the hops' tables with those.
5. `listing` makes the table `hops`, and `blame` words it.
6. `advice` says what would let such a result show a limit.

Terms:

- A hop is **modelled** if its trace shows its link, and **idle** if its delay hardly varied.
- The **tight** hop is the one with the least room. An idle hop is never the tight one: it showed no limit.
"""
