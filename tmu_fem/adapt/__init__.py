"""`adapt_wave`: estimate the error of V by a richer space, and refine the mesh where it is made."""
