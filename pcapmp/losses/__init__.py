"""Why packets were lost, from what sets them apart from the delivered ones.

In comes `Matched`. Out of `causes.explain_losses` go a cause for each lost packet, the table `losses`, and warnings.

Every cause is found in the same way. It names a set of packets, and is believed only if the losses gather in that set
far more than chance allows (`odds`). The causes are tried in turn, each on the losses that are left:

1. The capture's own: the receiver acknowledged the packet. Matching has found those already.
2. `kinds`: all packets of some flows, all above some size, or TCP acknowledgements that a newer one replaced.
3. `outages`: all packets of some stretch of time.
4. `queueing`: packets that met a long queue.
5. `limits`: packets that found a token bucket empty, or a limit on the packets in flight reached.

What is left is random loss, which may be `uneven`. `surroundings` finds the delivered packets around each lost one, for
all of these steps. `findings` holds what they found, and `words` makes the table and the warnings of that, with any
`doubts` about the capture.

Terms:

- A **run** is lost packets of one direction with no delivered packet between them. Its packets were probably lost for
  one reason, so a run counts as one piece of evidence.
- A packet's **wait** is its delay less the smallest delay of its direction.
- **Surprise** is the natural logarithm of how much likelier the losses are with a cause than without it.
"""
