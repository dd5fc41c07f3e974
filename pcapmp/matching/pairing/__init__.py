"""Finds each packet's partner in the other capture, in one pass and with little memory.

In come two feeds of packets. Out goes the **ledger**: a row for each pair and for each stray, with the timestamps as
the captures have them, and totals for each conversation. Beside it, `headers` counts what the path rewrote, and
`sequences` keeps the bytes of each TCP stream that got through.

`stream` reads both feeds in step, and keeps only the packets that still wait for a partner. Each time it has read some
more, it works through all that wait: the **block**. That is one **round** (`rounds`), and these are its steps:

1. A hash join pairs the packets whose key shows once in each capture. On a clean path, no other step has work to do.
2. `duplicates` sets aside the copies that one capture made of a packet.
3. `lookalikes` pairs packets that share a key by their timing (`rhythm`, `alignment`).
4. `rewriting` learns from the packets that are left what the path changes in their conversations. If it learns
   anything, the keys change, and the round starts again.
5. `ranges` pairs by byte range the packets that offload or fragmentation cut differently at the two points.

Records yet to be read could change a decision, so a packet passes through three states:

- At first it is *in flight*, and nothing about it is written down.
- It is **settled** once both captures have been read past the time at which its partner and its copies should show. A
  pair of settled packets is final. A settled packet without a partner is **overdue**, and goes on waiting.
- It is **due** when it has been overdue for a minute, or the captures have ended. It then becomes a stray.
"""
