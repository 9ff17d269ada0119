"""From tables with labels to models, and from solved models back to labels."""

# Pickles from the first release name these in this module.
from gaugeopt.tables.observed import Observations
from gaugeopt.tables.reading import observations

__all__ = ["Observations", "observations"]
