"""What a changed path, or changed traffic, would do. It needs a result, and no capture.

    analyze:   traces ─▶ demand.parquet                                                          (`demand`, `sampling`)
    predict:   demand ─▶ packets and transfers ─▶ grown ─▶ run on the changed model ─▶ traces ─▶ an ordinary result
                         (`transfers`)            (`growth`)  (`changes`, `forecast`)  (`traces`)

The **demand** is what the senders wanted to send, as opposed to what this path let them. For UDP that is its packets.
For TCP it is each **transfer**: its start and its bytes, or the time for which it ran. The model's own TCP then decides
when the packets go. The **load** is one direction's demand in that form, ready to run.

A prediction is run several times, and the model is also run unchanged, where the answer is known. `ranges` makes the
range of each figure from the spread of those runs and from the error of that one.
"""
