"""Choosing a route for a problem, and running it."""
