"""Reports: a stored result as an HTML page, as a PNG or SVG picture, or as a notebook shows it.

In come a result's tables, and never its packets. Out goes a report that starts with what happened on the path, and
then says what the path guarantees. The content is made once, so that the three forms cannot disagree:

1. `findings` boils the windows down to one line for each aggregate and direction. `courses` gives each direction's
   traffic over time, `room` the delay that an added flow would see, and `subjects` the busiest aggregates' curves.
2. `outline` turns these into sections of plain text, with `listings` for the tables and `words` for the sentences.
   Some sections appear only where the result has something to say: limits, percentiles, causes of loss and rewrites
   (`levels`), several points (`hops`), a path over many days (`archive`), and before and after (`prediction`).
   Where `decisions` or `results` has a sentence for something, the report uses that one.
3. `charts/` draws the figures that belong to each section, as Vega-Lite. Only this step needs the extra `report`.
4. `page`, `picture` and `notebook` lay the outline out. `write` chooses between the first two by the file's suffix.
   In a page, `page.js` sorts and searches the tables, and `charts.js` draws the charts and follows the keyboard.

A result may lack any table but its aggregates and curves: chains and batch summaries store few, and results of
release 1.0 have no path, overview, episodes or flows. A section without its data is left out.

Labels and file names are the user's text. They reach HTML only through `markup.element`, which escapes them.

Terms: a **finding** is the figures of one aggregate and direction, over all its windows. A **subject** is a finding
that gets charts of its own. A **course** is the traffic of one direction over time, in **steps**. A **listing** is a
table for reading, whose cells are text.
"""
