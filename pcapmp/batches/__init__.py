"""Many pairs of captures, on many machines."""
