"""DOLFINx helpers that know nothing of waves: fields, points, quadrature and files."""
