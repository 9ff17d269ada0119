"""Rewriting a problem with complex variables or data as a real one."""
