"""The moves that the algorithms share."""
