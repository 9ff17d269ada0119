"""Reading objectives and constraints as terms of the normal form."""
