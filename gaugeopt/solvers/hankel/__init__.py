"""Splitting steps for the nuclear norm of a Hankel matrix, which is never formed."""
