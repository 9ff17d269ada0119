"""General minimisers, which know nothing of gauges."""
