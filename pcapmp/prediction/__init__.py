"""What a changed path, or changed traffic, would do. It needs a result, and no capture.

    analyze:   traces ─▶ demand.parquet                                                          (`demand`, `sampling`)
    predict:   demand ─▶ packets and transfers ─▶ grown ─▶ run on the changed model ─▶ traces ─▶ an ordinary result
                         (`transfers`)            (`growth`)  (`changes`, `forecast`)  (`traces`)

The **demand** is what the senders wanted to send, as opposed to what this path let them. For UDP that is its packets.
For TCP it is each **transfer**: its start and its bytes, or the time for which it ran. The model's own TCP then decides
when the packets go. The **load** is one direction's demand in that form, ready to run.

`outcome` takes these steps in order. First comes a **rehearsal** on the unchanged model, where the answer is known. The
prediction is then run several times. `ranges` makes each figure's range from the spread of those runs and from the
rehearsal's error, and `doubts` words the warnings.
"""
