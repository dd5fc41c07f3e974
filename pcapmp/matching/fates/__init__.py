"""Decides what became of each packet.

In comes the ledger, with timestamps on two clocks and no directions. Out goes an `Outcome`: pairs as arrival and
departure on the ingress clock, and a fate for each stray.

`assignment` first gives each conversation its direction and has the clocks corrected. It then judges each stray:

- A **duplicate** is a further copy of a packet in one capture. Pairing has marked those already.
- A packet is **outside** if the other capture may not have been running when it should have shown there.
- Otherwise it is **lost** if it was seen to enter the path, and **unexpected** if it was seen to leave.
- A **local** packet gets no fate and joins no aggregate. It is bound to its link, as ARP is, or its conversation is
  answered on the same side and never shows on the other.

Two of these rest on a guess, so each has a check. A path that was down looks like a capture that was not running, and
`silences` warns of that. Traffic that failed to match looks local, so `census` adds up each conversation's unmatched
bytes, for `diagnosis` to judge.

Last, `receipts` finds the lost segments that their receiver acknowledged, and `changes` what the path rewrote.
"""
