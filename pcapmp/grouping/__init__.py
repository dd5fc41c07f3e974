"""Sorts packets whose fate is known into the groups that get curves, and leaves out those the user did not ask about.

In come `Packets`: the pairs (seen at both points) and the strays (seen at one), in any order, each with the number of
its flow. Out go `Traces` and `Unmatched`, sorted by group and then by time, and the totals of each flow.

    flow        The packets of one direction that agree in every built-in key: addresses, protocol, ports, DSCP, VLAN.
    key         A property of a flow, such as `dst_port`. Users may add their own.
    aggregate   The flows that agree in the keys that --by names.
    group       One direction of one aggregate.

Nearly every choice is made once for each flow, and not for each packet, so it costs little however it is written:

1. `keys` turns the flows' headers into columns, with the user's own from `plugins`.
2. `where` (SQL) and `filters` (tcpdump's syntax) say which flows count. `aggregates` numbers and labels the rest.
3. `periods` leaves out the packets that arrived before --start or from --end on. Only this step looks at packets.
4. `groups` adds up each flow's packets, and then moves every packet to its group.

All of this happens after matching, so the packets that are left out still help to settle directions and clocks.
`captures` runs both for two captures, and `tabular` takes a table that is matched already. `flows` gives flows their
names. The modules that parse what a user typed import nothing heavy, so that a mistake is refused at once.
"""
