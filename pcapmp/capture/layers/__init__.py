"""Follows the headers of each frame to its innermost network packet.

In come a batch of frames and the bytes that they point into. Out go a packet or a reason for each frame, and new rows
in the table of flows. Up to three kernels see a batch, and numba compiles each only when a capture first needs it:

1. `links.unwrap` passes the link header, unless the capture is plain Ethernet.
2. `plain.decode_plain` takes the ordinary TCP and UDP packets, which is nearly all.
3. `decode.decode` takes the rest. It comes in a small version, and a full one that also opens tunnels and carriers.

`decode` is a loop over steps. A step reads one header at the **cursor** (`tables`), fills in what it learns of the flow
and the packet, moves the cursor on, and returns the next **layer** (`frames`). The steps are in `ethernet`, `carriers`,
`ip` and `tunnels`. At the innermost packet, `identity` makes the digest and `flows` looks up the flow. `places`
adds the packet's interface and frame number.

If what a tunnel holds cannot be decoded, the frame is decoded again with that tunnel left closed. So a wrong guess that
some packet is a tunnel costs nothing.
"""
