"""A wave problem as users describe it, and its assembly into matrices and load terms."""
