"""Losses and constraint sets: values, conjugates, and gradients or proximal maps."""
