"""Equivalence-preserving changes to a model, each beside its inverse."""
