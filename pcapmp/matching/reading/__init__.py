"""From the files that the user named to two streams of packets that can be read side by side.

A **point** is a place where packets were captured: usually a whole capture, and sometimes a few of its interfaces.

1. `opening` opens the captures, and settles how much payload both keep, so that their digests agree. A pipe is decoded
   into temporary files (`spool`), because the steps below read the start of a point more than once.
2. `splitting` finds the two points in a single file. `narrowing` does the opposite, for a file that was given as one
   point and holds several.
3. `survey` finds the offset between the two clocks, and from when on both captures ran. It compares stretches of a few
   ten thousand packets (`comparison`), beginning with each point's first, its **head**. The offset is rough, and serves
   only to read both captures in step. Timestamps are corrected later, from all pairs.
4. `feed` reads a point ahead on its own thread, and keeps track of how far it has come. `selection` does the same for a
   point that is part of a capture.

Packets travel in batches (`batch`). Out go two feeds and the `Survey`, and once the feeds have ended, the
`Coverage`: what each capture saw, and when.
"""
