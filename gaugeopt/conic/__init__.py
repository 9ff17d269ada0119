"""Cone programs in standard form, which losses and gauges lift themselves to."""
