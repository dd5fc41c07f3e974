"""Analyses an archive of capture pairs on a dask cluster, into one dataset that can be queried.

In comes a *manifest* (a CSV that names each pair's two captures), or a folder and two patterns. Out goes a folder or a
URL that holds each pair's own result under `pairs/`, and beside them the *summary*: the rows of all pairs in one set
of tables. The *client* is the process that the user started. The *workers* are dask's processes, here or elsewhere.

1. `pairs` turns the manifest or the patterns into a list of `Pair`s, whose locations mean the same on every machine.
2. `earlier` reads what the last run left. A pair keeps its rows of that summary if it has the same *fingerprint*
   (`fingerprints`): a hash of the release, the options, and the names, sizes and times of the files.
3. `cluster` starts local workers or connects to a scheduler, if any pair is left.
4. `output` checks the destination, keeps other runs out, and withdraws the summary that is about to be out of date.
5. `task` runs on a worker, once for each of the other pairs. It reads the captures and writes the pair's result itself,
   so no packet passes through the client.
6. `summary` joins the small tables that the workers send back, each an `Outcome`, and `output` writes them.
7. `pooling` makes one result of the pairs that measure the same path, from the summary alone.

`run` calls these in order. One rule holds throughout: whatever goes wrong with one pair, even the death of its worker,
becomes that pair's row in the summary, and the other pairs go on.
"""
