"""Makes one result of the pairs that measure the same path at different times, from the summary alone.

A busy hour shows the link, and a quiet one does not. But every pair has the table `backlogs`, which describes its
traffic whatever the link. So each pair's traffic can be put on the link as it is now, and no capture is read again.

1. `history` holds one direction of one path: its pairs in order of time, and each one's rows of the summary.
2. `changes` finds when the path changed. The pairs between two changes are an **era**, and the last era is **now**.
3. `headroom` finds the flows that fit beside the traffic of every pair, on the link as it is now.
4. `result` makes an ordinary result of that, on which `admit` decides as on any other.
5. `archive` does so for each path, and adds the tables `paths`, `course`, `changes` and `pooled_headroom`.
"""
