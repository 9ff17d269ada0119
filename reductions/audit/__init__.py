"""Evaluating the user's own problem at a point. Nothing here is shared with recognition."""
