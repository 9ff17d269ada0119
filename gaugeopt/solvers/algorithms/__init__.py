"""The main loops. Each is made of shared steps, and none builds on another's state."""
