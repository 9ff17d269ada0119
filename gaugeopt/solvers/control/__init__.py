"""The decisions around a main loop: what to solve next, how hard, and when to stop."""
