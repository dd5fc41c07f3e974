"""Arrivals and departures to curves."""
