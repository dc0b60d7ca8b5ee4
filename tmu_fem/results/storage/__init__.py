"""`sol.save` and `read_solution`. docs/saved-solutions.md is the format's definition."""
