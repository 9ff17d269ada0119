"""From tables with labels to models, and from solved models back to labels."""
