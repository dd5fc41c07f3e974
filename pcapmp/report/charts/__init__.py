"""The charts, as Vega-Lite through Altair. Labels enter a chart only as data or titles, never in an expression."""
