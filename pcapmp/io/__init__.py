"""Everything that crosses the edge of the process, apart from the formats of captures and results.

These modules know nothing of packets. They take a name that a user gave, and give bytes, rows or a safe place to
write. What goes wrong comes out as an `InputError` that names the file and the cause.

- `files` writes a file or a folder so that it appears whole or not at all. The work is done in a *staging folder*, a
  hidden one beside the target, and is moved into place by a rename.
- `guard` stands before each of those writes, and refuses one that would replace an input or destroy a measurement.
- `locks` keeps two processes from writing one folder, or rewriting one file, at the same time.
- `seal` puts checksums into a Parquet file, so that damage to any byte of it is noticed.
- `urls` tells a URL from a path, and removes its secrets. A *location* is either of the two, as text. Only
  `shown(location)` may be printed or stored, because a URL can hold a password or a signature.
- `remote` lists and reads files at a URL, through the fsspec library. It imports fsspec only when called, so that a
  run on local files neither needs it nor waits for it.
- `spreadsheet` reads CSV in the many forms in which people and spreadsheets save it, and keeps text that we write
  from being run as a formula.
- `text` makes names from a capture or a file system safe to print.
"""
