"""Writes a stored result in the formats of other tools. Nothing is measured or decided here.

In come a result's tables, and out goes one file, whole or not at all.

- `formats` chooses the format, and writes CSV and JSON. It takes a table in pieces, because the table of packets may be
  larger than memory. Labels come from captures, so in CSV they are marked as text where they look like a formula.
- `saihu` writes the input of Saihu, a tool that bounds delays in a network of *servers* (output ports) and *flows*.
  Each aggregate's guarantee becomes a server, and its envelope becomes a flow through that server. Saihu takes only
  convex service curves and concave arrival curves, so each conversion rounds to the safe side: less service, and more
  traffic.
- `nancy` writes the stored curves for Nancy, a library of network calculus that takes curves of any shape.
- `tc` writes a shell script that builds the fitted path on a Linux interface, for a lab.
- `comments` and `pcapng` write a capture again, with each packet's fate as its comment.
"""
