"""Gauges: their atoms, their polars and their factored forms."""
