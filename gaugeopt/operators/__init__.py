"""Linear maps that act on factors, and the implicit matrices that their adjoints give."""
